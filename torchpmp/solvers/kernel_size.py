"""Choosing the kernel's window for each image. This alone reads values back from the device."""

from collections.abc import Callable, Iterator
from itertools import groupby, takewhile

import torch
from torch import Tensor

from ..functional._kernels import fit_window, likeness
from ..functional._resampling import offsets
from .coarse_to_fine import Estimate, last
from .description import Description
from .scoring.error_prediction import ErrorPredictor
from .scoring.selection import TRIAL_SCALE, Rules, costs, on_trial

# (images, kernel size, the finest level's window) -> the estimates, coarse to fine
Estimator = Callable[[Description, int, int], Iterator[Estimate]]

_WINDOWS = (11, 19, 29, 43, 65, 99, 151)
_SMALLEST_SIDE = 14
_JUDGED_SIDE = 800
# Fitted on synthetic shake of 3 to 140 pixels.
_AMONG_WINDOWS = Rules(1.5, 0.73, 0.33)
_PRICE_OF_DISAGREEMENT = 0.38
_PRICE_OF_WIDTH = 0.02


def estimate_any_size(
    photo: Description, estimator: Estimator, predictor: ErrorPredictor
) -> list[Tensor]:
    """A (1, 1, n, n) kernel for each image, each in the window that suits it.

    Every window is tried as far as half resolution, which costs little. The one whose kernel
    makes the photo likely, pleases the `predictor` and is found again in the next window is then
    estimated in full.
    """
    blurred = photo.grey
    shortest = min(blurred.shape[-2:])
    if shortest < _SMALLEST_SIDE:  # too small to show its blur
        return list(blurred.new_ones(len(blurred), 1, 1, 1, 1))
    sizes = [size for size in _WINDOWS if size <= shortest / 4] or [shortest // 3 | 1]
    choices = [(sizes[0], sizes[0])] * len(blurred)
    if sizes[1:]:
        choices = _best_windows(photo, sizes, estimator, predictor)

    kernels: dict[int, Tensor] = {}
    for windows in set(choices):
        members = [index for index, choice in enumerate(choices) if choice == windows]
        images = photo if len(members) == len(blurred) else photo.pick(members)
        kernels |= zip(members, last(estimator(images, *windows)).kernel.split(1))
    return [kernels[index] for index in range(len(blurred))]


def runs_of_one_size(kernels: Tensor) -> list[tuple[slice, Tensor]]:
    """Consecutive kernels without their empty rims, so that none feels its neighbours' size."""
    rows, columns = (offsets(length, kernels).abs() for length in kernels.shape[-2:])
    reaches = ((kernels != 0) * rows[:, None].maximum(columns)).amax((1, 2, 3)).tolist()
    runs, first = [], 0
    for size, run in groupby(2 * int(reach) + 1 for reach in reaches):
        members = slice(first, first := first + len(list(run)))
        runs.append((members, fit_window(kernels[members], size, size)))
    return runs


@torch.no_grad()  # only whole numbers come out
def _best_windows(
    photo: Description, sizes: list[int], estimator: Estimator, predictor: ErrorPredictor
) -> list[tuple[int, int]]:
    """For each image the best size, and the window at full resolution that its trial had."""
    region = photo.region(_JUDGED_SIDE)
    trials = [_trial(estimator(region, size, size)) for size in sizes]
    agreement = torch.stack(list(map(likeness, trials, [*trials[1:], trials[-2]])))
    widths = torch.arange(len(trials), device=photo.grey.device)[:, None]
    totals = costs(region, trials, predictor, _AMONG_WINDOWS)
    totals += _PRICE_OF_DISAGREEMENT * (1 - agreement) + _PRICE_OF_WIDTH * widths
    windows = [int(kernel.shape[-1] / TRIAL_SCALE) - 1 for kernel in trials]
    return [(sizes[index], windows[index]) for index in totals.argmin(0).tolist()]


def _trial(estimates: Iterator[Estimate]) -> Tensor:
    return last(takewhile(lambda step: on_trial(step.scale), estimates)).kernel
