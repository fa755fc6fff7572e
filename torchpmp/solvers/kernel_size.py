"""Measuring each image's shake. This reads values back from the device."""

import torch
from torch import Tensor

from ..functional._fields import enlarge_field, reduce_field
from ..functional._kernels import centre, fit_window
from ..functional._resampling import offsets
from .coarse_to_fine import Parts, find_kernel, last, run_starts, trial_levels
from .description import Description
from .scoring.selection import as_rivals

_SMALLEST_SIDE = 14  # a smaller image cannot show its blur
_WINDOW, _NARROWEST_WINDOW = 33, 15
_WINDOWS_A_SIDE, _SMALL_SIDE = 10, 224
_REGION = 416
_SIZES = (11, 15, 21, 27, 35, 45, 57, 71, 89, 113, 141, 177, 225, 281, 353, 449, 561, 701)
_TAIL = 0.01  # of the mass, which may lie outside the measured span
_DOUBT = 1.4  # windows: a beaten kernel is believed up to this span
_NEEDED_GAIN = 0.1  # for a wide window to be kept, in the logarithm of the error
_ROOM = 1.15, 4  # a factor and pixels, by which the window exceeds the shake


def find_kernels_of_any_size(photo: Description, parts: Parts) -> Tensor:
    """Each image's kernel, found in the window that suits it, and padded to the largest."""
    if min(photo.grey.shape[-2:]) < _SMALLEST_SIDE:
        return torch.ones_like(photo.noise)
    rough = parts.changed(starts=1, alternations=min(parts.settings.alternations, 3), refinements=0)
    kernels = []
    for index in range(len(photo.grey)):
        single = photo.pick(slice(index, index + 1))
        size, hint = measure_shake(single, rough)
        kernel = find_kernel(single, size, parts, hint)
        if _is_wide(size, single):
            narrower = find_kernel(single, size // 2 | 1, parts)
            wide, narrow = (parts.choose(single.colourless(), [k]).gain for k in (kernel, narrower))
            kernel = kernel if wide > narrow + _NEEDED_GAIN else narrower
        kernels.append(kernel)
    size = max(kernel.shape[-1] for kernel in kernels)
    return torch.cat([fit_window(kernel, size, size) for kernel in kernels])


@torch.no_grad()
def measure_shake(photo: Description, parts: Parts) -> tuple[int, Tensor]:
    """For one image, a kernel size that holds its shake, and a rough kernel in that window.

    A long shake is a short one in a smaller copy of the photo. So one small window is tried on
    copies that double in size, each against the best so far, until that outgrows the window.
    """
    shortest = min(photo.grey.shape[-2:])
    window = (
        min(_WINDOW, max(shortest // _WINDOWS_A_SIDE, _NARROWEST_WINDOW), max(shortest // 3, 3)) | 1
    )
    levels, trial = trial_levels(parts.plan(window))
    factor = 1
    while 2 * factor * window <= min(shortest / 3.2, max(180, shortest / 4.5)):
        factor *= 2

    def attempt(factor: int) -> tuple[Description, list[Tensor]]:
        small = photo.colourless().reduced(factor).region(_REGION)
        kernels = last(run_starts(small, levels, parts)).kernel
        return small.reduced(trial), as_rivals(kernels, small)

    judged, rivals = attempt(factor)
    best, scale = parts.choose(judged, rivals).kernel, factor * trial
    span = scale * _span(best)
    while factor > 1:
        # They meet on the coarser copy, where neither has the advantage of finer taps.
        finer, rivals = attempt(factor // 2)
        ratio = scale // (factor * trial)
        holder = enlarge_field(_centred(best), ratio, ratio * _span(best) + 4 | 1)
        choice = parts.choose(judged, [holder, *(reduce_field(k, 2) for k in rivals)])
        judged, factor = finer, factor // 2
        if winner := int(choice.rival):
            # It may be only the heaviest part of a shake that its window cannot hold.
            found = rivals[winner - 1][-int(choice.gamma > 1)][None]
            own, held = factor * trial * _span(found), scale * _span(best)
            if factor * window <= own < held:
                span = held
                break
            span = max(own, int(min(held - 2 * scale, _DOUBT * factor * window)))
            best, scale = found, factor * trial
        elif scale * (_span(best) - 1) > factor * window / 2:
            break

    needed = _ROOM[0] * span + _ROOM[1]
    size = min(next((size for size in _SIZES if size >= needed), _SIZES[-1]), shortest // 3 | 1)
    return max(size, 3), enlarge_field(_centred(best), scale, max(size, 3))


def trimmed(kernel: Tensor) -> Tensor:
    """One kernel without its empty rim."""
    size = 2 * int(((kernel != 0) * _distances(kernel)).max()) + 1
    return fit_window(kernel, size, size)


def _is_wide(size: int, photo: Description) -> bool:
    """In a window that is wide for a small image, a kernel may grow arms along its few edges."""
    shortest = min(photo.grey.shape[-2:])
    return size > _NARROWEST_WINDOW and shortest <= min(_SMALL_SIDE, 8 * size)


def _centred(kernel: Tensor) -> Tensor:
    return centre(fit_window(kernel, *(2 * side + 1 for side in kernel.shape[-2:])))


def _span(kernel: Tensor) -> int:
    """The side of the window that holds a centred kernel, its faintest tail aside."""
    kernel = _centred(kernel)
    distances = _distances(kernel).flatten()
    beyond = (
        distances > offsets(kernel.shape[-1], kernel).relu().unique()[:, None]
    ) * kernel.flatten()
    return 2 * int((beyond.sum(1) > _TAIL).sum()) + 1


def _distances(kernel: Tensor) -> Tensor:
    rows, columns = (offsets(length, kernel).abs() for length in kernel.shape[-2:])
    return rows[:, None].maximum(columns)
