"""Hooks, and steps that are random or keep a state, get ordinary gradients."""

import pytest
import torch
from torch import nn

from tests.scenes import shaken
from torchpmp import KernelEstimator, PMPDeblur, functional

SHORT = {"alternations": 2, "penalty_steps": 2, "gradient_growth": None}


@pytest.mark.parametrize(("preset", "size"), [("default", 7), ("fast", 7), ("fast", "auto")])
def test_all_that_a_hook_sees_in_training_mode_carries_its_gradient(device, preset, size):
    layer, seen = PMPDeblur(size, preset, True, **SHORT).to(device), []
    layer.estimator.kernel_step.register_forward_hook(lambda *call: seen.append(call[2]))
    layer(shaken(48, 7, device=device)[0])
    assert all(each.requires_grad for each in seen)
    seen[0].square().sum().backward()
    assert layer.estimator.schedule.kernel_weight.grad.any()


class Drifting(nn.Module):
    """Its result depends on how often it has been called."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, latent):
        return latent * (0.1 * self.calls.add_(1).sin()).exp()


@pytest.mark.parametrize("kind", [lambda: nn.Dropout(0.02), lambda: nn.BatchNorm2d(1), Drifting])
def test_a_random_or_stateful_step_gets_the_gradient_of_the_result(device, kind):
    blurred = shaken(40, 7, device=device)[0].double()
    signs = torch.randn(7, 7, dtype=torch.float64, device=device)

    def projection(gain, **settings):
        torch.manual_seed(1)
        prior = nn.Sequential(kind(), nn.Conv2d(1, 1, 1, bias=False)).double().to(device)
        prior[1].weight.data.fill_(gain)
        estimator = KernelEstimator(7, "fast", prior=prior, **SHORT, **settings)
        value = (estimator(blurred) * signs).sum()
        return value.item(), torch.autograd.grad(value, prior[1].weight)[0].item(), prior

    _, slope, prior = projection(0.9)
    difference = (projection(0.9 + 1e-7)[0] - projection(0.9 - 1e-7)[0]) / 2e-7
    assert slope == pytest.approx(difference, rel=1e-3)
    plain = projection(0.9, checkpoint=False)[2]
    torch.testing.assert_close(prior.state_dict(), plain.state_dict())


@pytest.mark.parametrize("shape", [(8, 8), (7, 9), (32, 32)])
def test_a_transfer_function_has_its_gradient_under_any_loss(device, shape, monkeypatch):
    """A real inverse FFT would drop a part of it, which some FFT libraries happen to keep."""
    monkeypatch.delattr(torch.fft, "irfft2")
    kernel = torch.rand(3, 3, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(lambda k: functional.kernel_to_transfer(k, shape), kernel)
