"""Measuring each image's shake. This reads values back from the device."""

import torch
from torch import Tensor

from ..functional._fields import enlarge_field
from ..functional._kernels import centre, fit_window, normalise
from ..functional._resampling import offsets, zoom
from .coarse_to_fine import TRIAL_REDUCTION, Parts, find_kernel, last, on_trial, run_starts
from .description import Description

_SMALLEST_SIDE = 14  # a smaller image cannot show its blur
_WINDOW = 33
_REGION = 416
_SIZES = (11, 15, 21, 27, 35, 45, 57, 71, 89, 113, 141, 177, 225, 281, 353, 449, 561, 701)
_TAIL = 0.01  # of the mass, which may lie outside the measured reach
_ROOM = 1.15, 4  # a factor and pixels, by which the window exceeds the shake


def find_kernels_of_any_size(photo: Description, parts: Parts) -> Tensor:
    """Each image's kernel, found in the window that suits it, and padded to the largest."""
    if min(photo.grey.shape[-2:]) < _SMALLEST_SIDE:
        return torch.ones_like(photo.noise)
    rough = parts.changed(starts=2, alternations=min(parts.settings.alternations, 4), refinements=0)
    kernels = []
    for index in range(len(photo.grey)):
        single = photo.pick(slice(index, index + 1))
        size, hint = measure_shake(single, rough)
        kernels.append(find_kernel(single, size, parts, hint))
    size = max(kernel.shape[-1] for kernel in kernels)
    return torch.cat([fit_window(kernel, size, size) for kernel in kernels])


@torch.no_grad()
def measure_shake(photo: Description, parts: Parts) -> tuple[int, Tensor]:
    """For one image, a kernel size that holds its shake, and a rough kernel in that window.

    A long shake is a short one in a smaller copy of the photo. So one small window is tried on
    copies that double in size, each against the best so far, until that outgrows the window.
    """
    shortest = min(photo.grey.shape[-2:])
    window = min(_WINDOW, max(shortest // 3 | 1, 3))
    levels = parts.plan(window)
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


def trimmed(kernel: Tensor) -> Tensor:
    """One kernel without its empty rim."""
    size = 2 * int(((kernel != 0) * _distances(kernel)).max()) + 1
    return fit_window(kernel, size, size)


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
