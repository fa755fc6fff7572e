import torch

from torchpmp import functional as F


def test_values_match_torch(device):
    values = torch.randn(100, device=device)
    torch.testing.assert_close(
        F.soft_threshold(values, 0.5), torch.nn.functional.softshrink(values)
    )
    torch.testing.assert_close(
        F.hard_threshold(values, 0.5), torch.nn.functional.hardshrink(values)
    )


def test_hard_threshold_has_the_sigmoids_derivative_for_its_threshold_alone(device):
    values = torch.randn(100, device=device, requires_grad=True)
    threshold = torch.tensor(0.5, device=device, requires_grad=True)
    F.hard_threshold(values, threshold).sum().backward()
    smooth = values.detach() * torch.sigmoid(2 * (values.detach().abs() / threshold).log())
    torch.testing.assert_close(threshold.grad, torch.autograd.grad(smooth.sum(), threshold)[0])
    assert torch.equal(values.grad, (values.abs() >= 0.5).float())
