"""Measuring each image's shake. This reads values back from the device."""

from collections.abc import Callable
from itertools import groupby

import torch
from torch import Tensor

from ..functional._fields import enlarge_field
from ..functional._kernels import centre, fit_window, normalise
from ..functional._resampling import offsets, zoom
from .coarse_to_fine import TRIAL_REDUCTION, Parts, last, on_trial, run_starts
from .description import Description
from .schedule import Level

SMALLEST_SIDE = 14  # a smaller image cannot show its blur
_WINDOW = 33
_REGION = 416
_SIZES = (11, 15, 21, 27, 35, 45, 57, 71, 89, 113, 141, 177, 225, 281, 353, 449, 561, 701)
_TAIL = 0.01  # of the mass, which may lie outside the measured reach
_ROOM = 1.15, 4  # a factor and pixels, by which the window exceeds the shake


@torch.no_grad()
def measure_shake(
    photo: Description, plan: Callable[[int], list[Level]], parts: Parts
) -> tuple[int, Tensor]:
    """For one image, a kernel size that holds its shake, and a rough kernel in that window.

    A long shake is a short one in a smaller copy of the photo. So one small window is tried on
    copies that double in size, each against the best so far, until that outgrows the window.
    """
    shortest = min(photo.grey.shape[-2:])
    window = min(_WINDOW, max(shortest // 3 | 1, 3))
    levels = plan(window)
    levels = [level for level in levels if on_trial(level)] or levels[:1]
    trial = TRIAL_REDUCTION if on_trial(levels[-1]) else 1
    factor = 1
    while 2 * factor * window <= min(shortest / 3.2, max(180, shortest / 4.5)):
        factor *= 2

    photo, best = photo.colourless(), None
    while True:
        small = photo.reduced(factor).region(_REGION)
        rivals = list(last(run_starts(small, levels, parts)).kernel.split(1))
        newcomers = len(rivals)
        if best is not None:
            rivals.append(normalise(zoom(best, 2, 4 * _reach(best) + 5)))
        best, _, index = parts.choose(small.reduced(trial), rivals)
        best = centre(fit_window(best, *(side + 16 for side in best.shape[-2:])))
        outgrown = 2 * _reach(best) * trial > window / 2
        if factor == 1 or (outgrown and index == newcomers):
            break
        factor //= 2

    scale = factor * trial
    needed = _ROOM[0] * scale * (2 * _reach(best) + 1) + _ROOM[1]
    size = min(next((size for size in _SIZES if size >= needed), _SIZES[-1]), shortest // 3 | 1)
    return max(size, 3), enlarge_field(best, scale, max(size, 3))


def runs_of_one_size(kernels: Tensor) -> list[tuple[slice, Tensor]]:
    """Consecutive kernels without their empty rims, so that none feels its neighbours' size."""
    reaches = ((kernels != 0) * _distances(kernels)).flatten(1).amax(1).tolist()
    runs, first = [], 0
    for size, run in groupby(2 * int(reach) + 1 for reach in reaches):
        members = slice(first, first := first + len(list(run)))
        runs.append((members, fit_window(kernels[members], size, size)))
    return runs


def _reach(kernel: Tensor) -> int:
    """How far from its origin a kernel extends, its faintest tail aside."""
    distances = _distances(kernel).flatten()
    beyond = (
        distances > offsets(kernel.shape[-1], kernel).relu().unique()[:, None]
    ) * kernel.flatten()
    return int((beyond.sum(1) > _TAIL).sum())


def _distances(kernel: Tensor) -> Tensor:
    rows, columns = (offsets(length, kernel).abs() for length in kernel.shape[-2:])
    return rows[:, None].maximum(columns)
