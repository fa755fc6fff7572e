"""A field of kernels, for a shake that varies across the frame.

Windows spread over the photo each run Algorithm 2 from the one kernel. After every level, one
camera path is fitted to them all, and they go on from what it says: so a window with few edges
borrows from the others.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..functional._differences import inner_differences
from ..functional._fields import enlarge_field, reduce_field
from ..functional._kernels import drop_faint_taps, fit_window
from ..functional._resampling import positions
from ..functional._thresholds import squared_magnitude
from .coarse_to_fine import Parts, descend, last, rescaled
from .description import Description, working_reduction
from .kernel.camera_path import fit_path, kernels_on_path
from .scoring.fall_back import Assessment

_LEVELS = 3  # from half size on
_WINDOW, _KERNELS_A_WINDOW, _MOST_WINDOWS = 256, 4, 4
_FAINT = 0.02
_AUTO_CELLS = 6
_SMALLEST_SIDE, _SMALLEST_KERNEL = 384, 13  # for a field to be tried unasked
_ROOM = 1.2  # the corners may move further than the centre
_EARLY_HANDICAP = 0.05  # by which a field may trail while it is still coarse
_NEEDED_GAIN = 0.03  # in the logarithm of the error


def find_field(photo: Description, kernel: Tensor, cells: int, parts: Parts) -> Tensor:
    """Each image's (B, rows, columns, n, n) field, with `cells` along the longer side."""
    return deque(_fields(photo, kernel, cells, parts), maxlen=1)[0]


def field_if_it_gains(
    photo: Description,
    kernel: Tensor,
    plain: Assessment,
    parts: Parts,
    assess: Callable[[Tensor], Assessment],
) -> tuple[Tensor, Assessment]:
    """For one image, a field that the scorer prefers, or else its kernel as a 1×1 field.

    This reads values back from the device, to give a field up as soon as it falls behind.
    """
    uniform, size = kernel[:, None], kernel.shape[-1]
    roomy = min(photo.grey.shape[-2:]) >= max(_SMALLEST_SIDE, 5 * size)
    if not roomy or size < _SMALLEST_KERNEL or plain.is_sharp():
        return uniform, plain
    size = int(_ROOM * size) | 1
    fields = _fields(photo, fit_window(kernel, size, size), _AUTO_CELLS, parts)
    if assess(field := next(fields)).gain() < plain.gain() - _EARLY_HANDICAP:
        return uniform, plain
    field = deque((field, *fields), maxlen=1)[0]
    varying = assess(field)
    return (field, varying) if varying.gain() > plain.gain() + _NEEDED_GAIN else (uniform, plain)


def _fields(photo: Description, kernel: Tensor, cells: int, parts: Parts) -> Iterator[Tensor]:
    """The field after each level, enlarged to full size."""
    size, settings = kernel.shape[-1], parts.settings
    factor = working_reduction(photo, size, settings)
    photo, kernel = photo.colourless().reduced(factor), reduce_field(kernel, factor)
    parts = parts.changed(
        alternations=min(settings.alternations, 4), refinements=min(settings.refinements, 2)
    )
    windows, seen_at = _windows(photo, kernel)
    grid, wanted_at = _cells(photo, cells)
    evidence = _evidence(windows).view(len(kernel), -1, 1, 1)

    kernels, scale = kernel.expand(-1, len(seen_at), -1, -1), 1.0
    for level in parts.plan(kernel.shape[-1])[-_LEVELS:]:
        kernels, scale = rescaled(kernels, scale, level), level.scale
        found = last(descend(windows, kernels.flatten(0, 1)[:, None], scale, [level], parts)).kernel
        poses = fit_path(found.view_as(kernels), kernels, seen_at, evidence)
        kernels = kernels_on_path(poses, seen_at, level.kernel_size)
        field = drop_faint_taps(kernels_on_path(poses, wanted_at, level.kernel_size), _FAINT)
        yield enlarge_field(field.unflatten(1, grid), factor / scale, size)


def _windows(photo: Description, kernel: Tensor) -> tuple[Description, Tensor]:
    """Windows that cover the photo, as one batch, and their places."""
    sides, starts = [], []
    for length in photo.grey.shape[-2:]:
        side = min(max(_WINDOW, _KERNELS_A_WINDOW * kernel.shape[-1]), -(-length * 3 // 5))
        count = min(max(round(length / side + 0.2), 2), _MOST_WINDOWS)
        sides.append(max(side, min(kernel.shape[-1], length)))
        starts.append((positions(count, kernel) * (length - sides[-1]) / (count - 1)).floor())
    top, left = (each.flatten().long().expand(len(kernel), -1) for each in _mesh(*starts))
    places = _places(photo, *(start + side / 2 for start, side in zip(starts, sides)))
    return photo.windows(top, left, (sides[0], sides[1])), places


def _cells(photo: Description, cells: int) -> tuple[list[int], Tensor]:
    """Rows and columns of nearly square cells, and the places of their centres."""
    shape = photo.grey.shape[-2:]
    grid = [max(round(cells * length / max(shape)), 1) for length in shape]
    centres = ((positions(n, photo.grey) + 0.5) * length / n for n, length in zip(grid, shape))
    return grid, _places(photo, *centres)


def _places(photo: Description, rows: Tensor, columns: Tensor) -> Tensor:
    """Each row with each column, from the centre, and with the corners at distance one."""
    height, width = photo.grey.shape[-2:]
    places = torch.stack(_mesh(rows - height / 2, columns - width / 2), -1).flatten(0, 1)
    return places * 2 / math.hypot(height, width)


def _mesh(rows: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
    return torch.meshgrid(rows, columns, indexing="ij")


def _evidence(windows: Description) -> Tensor:
    """How far each window's edges stand above its noise, from 0 to 1."""
    small = windows.reduced(2)
    energy = squared_magnitude(inner_differences(small.grey.detach()))[:, :, 0]
    energy = (energy * small.seen[..., :-1, :-1]).sum((2, 3), keepdim=True) / small.seen[0].numel()
    return energy / (energy + 40 * small.noise.detach().square() + 2e-4) + 1e-3
