"""The networks' optimiser."""

import pytest
import torch

from torchpmp.training._optimisers import _FilterMuon, keep_share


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


def test_a_share_of_a_change_is_kept():
    start, trained = (torch.nn.ParameterList([torch.tensor([x, 1.0])]) for x in (2.0, 10.0))
    keep_share(trained, start, 0.25)
    assert (trained[0].tolist(), start[0].tolist()) == ([4, 1], [2, 1])
