"""The networks' optimiser."""

import pytest
import torch

from torchpmp.training._optimisers import _FilterMuon


@pytest.mark.parametrize("shape", [(4, 3, 3, 3), (12, 5, 1, 1)])
def test_the_steps_are_those_of_torch_but_for_its_rounding(shape):
    torch.manual_seed(0)
    start = torch.randn(shape)
    filters, matrix = (torch.nn.Parameter(x.clone()) for x in (start, start.flatten(1)))
    ours = _FilterMuon([("weight", filters)])
    theirs = torch.optim.Muon([ours.param_groups[0] | {"params": [matrix]}])
    for gradient in torch.randn(4, *shape):
        filters.grad, matrix.grad = gradient.clone(), gradient.flatten(1)
        ours.step()
        theirs.step()
    change = matrix - start.flatten(1)
    assert (filters.flatten(1) - matrix).norm() < 0.03 * change.norm()
