"""The loss on every iterate, and a coarse level's kernel against the truth."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.scenes import photo, shaken_batch
from torchpmp import Deconvolver, KernelEstimator
from torchpmp.functional._kernels import thinned
from torchpmp.functional._resampling import soften
from torchpmp.training import kernel_loss, sequence_loss, shake_kernels


def streak(scale, size, slope=0.5):
    """A soft, straight shake, drawn at any scale."""
    down, right = (np.indices((size, size)) - size // 2) / scale
    taps = np.exp(-((right / 5) ** 2) / 2 - ((down - slope * right) / 2) ** 2 / 2)
    return torch.from_numpy(taps / taps.sum()).float()[None, None]


@pytest.mark.parametrize(("scale", "size"), [(0.5**0.5, 23), (0.5, 17), (0.5**1.5, 11)])
def test_a_coarse_kernel_is_compared_with_the_truth_at_its_scale(device, scale, size):
    true, right, wrong = (
        each.to(device) for each in (streak(1, 31), streak(scale, size), streak(scale, size, -0.5))
    )
    assert kernel_loss(right, true, scale) < 0.1
    assert kernel_loss(right, true) > 1
    assert kernel_loss(wrong, true, scale) > 2
    assert kernel_loss(right, true[..., 2:-2, :], scale) < 0.1  # the truth need not be square


def test_each_iterate_counts_by_decay_less_than_the_next():
    sharp = photo(32).expand(2, -1, -1, -1)
    offsets = torch.tensor([[0.4, 0.1], [0.2, 0.1], [0.1, 0.3]])
    iterates = [SimpleNamespace(image=sharp + each.view(2, 1, 1, 1)) for each in offsets]
    for decay in (0, 0.5, 1):
        expected = np.average(np.log(offsets.numpy() ** 2), 0, [decay**2, decay, 1])
        assert sequence_loss(iterates, sharp, decay).tolist() == pytest.approx(expected, abs=0.1)


def test_the_truth_at_each_scale_has_the_least_loss():
    sizes = {0.5: 17, 1: 31}

    def loss(*slopes):
        iterates = [
            SimpleNamespace(scale=scale, kernel=streak(scale, size, slope), latent=photo(32))
            for (scale, size), slope in zip(sizes.items(), slopes)
        ]
        return sequence_loss(iterates, streak(1, 31)).item()

    assert loss(0.5, 0.5) + 0.5 < loss(-0.5, 0.5) < loss(0.5, -0.5)


def test_a_path_that_is_too_wide_costs_more_than_one_as_far_too_thin():
    true = soften(shake_kernels(8, 21, seed=1), 0.5)
    kernels = soften(true, 1), thinned(true, 6)
    wide, thin = (kernel_loss(kernel, true).log().mean().item() for kernel in kernels)
    assert wide == pytest.approx(thin, abs=0.15)
    iterates = (SimpleNamespace(scale=1, kernel=each, latent=true) for each in kernels)
    wide, thin = (sequence_loss([each], true).mean() for each in iterates)
    assert wide > thin + 0.3


def test_it_reaches_the_levels_that_a_loss_on_the_last_kernel_cannot(device):
    blurred, _, true = shaken_batch(2, 48, 15, device=device)
    short = {"alternations": 2, "penalty_steps": 3, "backprop_alternations": 1}
    estimator = KernelEstimator(15, "paper", True, **short).to(device)
    iterates, gains = estimator.iterates(blurred), estimator.schedule.gradient_weight
    last, every = (
        torch.autograd.grad(loss.sum(), gains, retain_graph=True)[0].any(1).tolist()
        for loss in (kernel_loss(iterates[-1].kernel, true), sequence_loss(iterates, true))
    )
    assert (last, every) == ([True, False, False, False], [True] * 4)


def test_it_trains_every_step_of_the_deconvolver(device):
    blurred, sharp, true = shaken_batch(2, 40, 7, device=device)
    deconvolver = Deconvolver("paper", True, deconvolution_steps=4).to(device)
    optimiser, losses = torch.optim.Adam(deconvolver.parameters(), 0.2), []
    for _ in range(5):
        losses.append(sequence_loss(deconvolver.iterates(blurred, true), sharp))
        optimiser.zero_grad()
        losses[-1].mean().backward()
        optimiser.step()
    assert (losses[-1] < losses[0] - 0.05).all()
    assert deconvolver.schedule.penalty[:4].all()


def test_an_image_whose_kernel_is_missing_gets_no_gradient(device):
    blurred, _, true = shaken_batch(2, 40, 9, device=device)
    true[1] = 0
    iterates = KernelEstimator(9, "fast").to(device).iterates(blurred.requires_grad_())
    sequence_loss(iterates, true).sum().backward()
    assert blurred.grad.flatten(1).any(1).tolist() == [True, False]


def test_an_empty_batch_has_no_losses():
    iterates = KernelEstimator(9, "fast").iterates(torch.zeros(0, 1, 40, 40))
    assert sequence_loss(iterates, torch.zeros(0, 1, 9, 9)).shape == (0,)


def test_the_wrong_truth_is_refused():
    blurred, sharp, true = shaken_batch(2, 40, 9, name="camera")
    iterates = KernelEstimator(9, "fast").iterates(blurred)
    for truth, words in ((sharp, "true kernel must"), (shake_kernels(3, 9), "batch of 3")):
        with pytest.raises(ValueError, match=words):
            sequence_loss(iterates, truth)
    with pytest.raises(ValueError, match="must be equal"):
        sequence_loss(Deconvolver("fast").iterates(blurred, true), true)
