"""Choosing the kernel's window for each image. This alone reads values back from the device."""

from collections.abc import Callable, Iterator
from itertools import takewhile

import torch
from torch import Tensor

from ..functional._kernels import core, likeness
from ..functional._photometry import luma, noise_level
from ..functional._resampling import shrink
from .coarse_to_fine import Estimate, last
from .region import informative_region
from .verdict import Judge, verdicts
from .witness import Witness

# (images, kernel size, the finest level's window) -> the estimates, coarse to fine
Estimator = Callable[[Tensor, int, int], Iterator[Estimate]]

_WINDOWS = (11, 19, 29, 43, 65, 99, 151)
_SMALLEST_SIDE = 14
_TRIAL_SCALE = 0.5
_JUDGED_SIDE = 800
_SOFTNESS = 1.5
_SPARSITY = 0.3  # exponent of the gradients' hyper-Laplacian distribution
# In log-likelihood a pixel, and fitted on synthetic shake of 3 to 140 pixels.
_PRICE_OF_ERROR = 0.73
_PRICE_OF_CORE = 0.33
_PRICE_OF_DISAGREEMENT = 0.38
_PRICE_OF_WIDTH = 0.02


def estimate_any_size(blurred: Tensor, estimator: Estimator, judge: Judge) -> list[Tensor]:
    """A (1, 1, n, n) kernel for each image, each in the window that suits it.

    Every window is tried as far as half resolution, which costs little. The one whose kernel
    makes the photo likely, pleases the `judge` and is found again in the next window is then
    estimated in full.
    """
    shortest = min(blurred.shape[-2:])
    if shortest < _SMALLEST_SIDE:  # too small to show its blur
        return list(blurred.new_ones(len(blurred), 1, 1, 1, 1))
    sizes = [size for size in _WINDOWS if size <= shortest / 4] or [shortest // 3 | 1]
    choices = [(sizes[0], sizes[0])] * len(blurred)
    if sizes[1:]:
        choices = _best_windows(blurred, sizes, estimator, judge)

    kernels: dict[int, Tensor] = {}
    for windows in set(choices):
        members = [index for index, choice in enumerate(choices) if choice == windows]
        images = blurred if len(members) == len(blurred) else blurred[members]
        kernels |= zip(members, last(estimator(images, *windows)).kernel.split(1))
    return [kernels[index] for index in range(len(blurred))]


@torch.no_grad()  # only whole numbers come out
def _best_windows(
    blurred: Tensor, sizes: list[int], estimator: Estimator, judge: Judge
) -> list[tuple[int, int]]:
    """For each image the best size, and the window at full resolution that its trial had."""
    grey = informative_region(luma(blurred), _JUDGED_SIDE)
    trials = [_trial(estimator(grey, size, size)) for size in sizes]
    costs = _costs(grey, trials, judge)
    windows = [int(kernel.shape[-1] / _TRIAL_SCALE) - 1 for kernel in trials]
    return [(sizes[index], windows[index]) for index in costs.argmin(0).tolist()]


def _costs(grey: Tensor, trials: list[Tensor], judge: Judge) -> Tensor:
    """(trials, B), for kernels in growing windows."""
    widest = trials[-1].shape[-2:]
    witness = Witness(shrink(grey, _TRIAL_SCALE), 0.4 * noise_level(grey), widest)
    rim = widest[0] // 4
    errors = verdicts(grey, trials, _TRIAL_SCALE, judge)
    neighbours = [*trials[1:], trials[-2]]

    def cost(index: int) -> Tensor:
        kernel = trials[index]
        energy = witness.undone(kernel, _SOFTNESS)[..., rim:-rim, rim:-rim]
        return (
            (energy + 1e-12).pow(_SPARSITY / 2).mean((1, 2, 3)).log() / _SPARSITY
            + _PRICE_OF_ERROR * errors[index][:, 0]
            + _PRICE_OF_CORE * core(kernel).log()  # the judge is kind to a collapsed kernel
            + _PRICE_OF_DISAGREEMENT * (1 - likeness(kernel, neighbours[index]))
            + _PRICE_OF_WIDTH * index
        )

    return torch.stack([cost(index) for index in range(len(trials))])


def _trial(estimates: Iterator[Estimate]) -> Tensor:
    return last(takewhile(lambda step: step.scale < 1.01 * _TRIAL_SCALE, estimates)).kernel
