"""Choosing the kernel's window for each image. This alone reads values back from the device."""

from collections.abc import Callable, Iterator
from itertools import takewhile

import torch
from torch import Tensor

from ..functional._kernels import likeness
from ..functional._photometry import luma
from .coarse_to_fine import Estimate, last
from .contest import TRIAL_SCALE, Rules, costs, on_trial
from .region import informative_region
from .verdict import Judge

# (images, kernel size, the finest level's window) -> the estimates, coarse to fine
Estimator = Callable[[Tensor, int, int], Iterator[Estimate]]

_WINDOWS = (11, 19, 29, 43, 65, 99, 151)
_SMALLEST_SIDE = 14
_JUDGED_SIDE = 800
# Fitted on synthetic shake of 3 to 140 pixels.
_AMONG_WINDOWS = Rules(1.5, 0.73, 0.33)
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
    agreement = torch.stack(list(map(likeness, trials, [*trials[1:], trials[-2]])))
    widths = torch.arange(len(trials), device=grey.device)[:, None]
    totals = costs(grey, trials, judge, _AMONG_WINDOWS)
    totals += _PRICE_OF_DISAGREEMENT * (1 - agreement) + _PRICE_OF_WIDTH * widths
    windows = [int(kernel.shape[-1] / TRIAL_SCALE) - 1 for kernel in trials]
    return [(sizes[index], windows[index]) for index in totals.argmin(0).tolist()]


def _trial(estimates: Iterator[Estimate]) -> Tensor:
    return last(takewhile(lambda step: on_trial(step.scale), estimates)).kernel
