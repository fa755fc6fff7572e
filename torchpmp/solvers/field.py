"""A field of kernels, for a shake that varies across the frame.

Windows spread over the photo each run Algorithm 2, with the one kernel as a start. One camera path
is fitted to them all, each by what its kernel promises to gain. They go on from what that path
says, so a window with few edges borrows from the others, and the path is fitted again.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..functional._fields import enlarge_field, reduce_field
from ..functional._kernels import drop_faint_taps, fit_window
from ..functional._resampling import positions
from .coarse_to_fine import Parts, coarse_to_fine, descend, last
from .description import Description, estimating_reduction
from .kernel.camera_path import fit_path, kernels_on_path
from .scoring.fall_back import Assessment

_WINDOW, _KERNELS_A_WINDOW, _MOST_WINDOWS = 256, 4, 4
_FAINT = 0.02
_AUTO_CELLS = 6
_SMALLEST_SIDE, _SMALLEST_KERNEL = 384, 7  # for a field to be tried unasked
_ROOM = 1.2  # the corners may move further than the centre
# In the logarithm of the error: a field is tried if one kernel gains between these.
_SHAKEN, _EXPLAINED = 0.12, 1.4
_NEEDED_GAIN = 0.03


def find_field(photo: Description, kernel: Tensor, cells: int, parts: Parts) -> Tensor:
    """Each image's (B, rows, columns, n, n) field, with `cells` along the longer side."""
    size, settings = kernel.shape[-1], parts.settings
    factor = estimating_reduction(photo, size, settings)
    photo, kernel = photo.colourless().reduced(factor), reduce_field(kernel, factor)
    parts = parts.changed(
        starts=1,
        light_trails=False,
        alternations=min(settings.alternations, 4),
        refinements=min(settings.refinements, 2),
    )
    levels = parts.plan(kernel.shape[-1])
    windows, seen_at = _windows(photo, kernel)
    grid, wanted_at = _cells(photo, cells)

    def path_through(found: Tensor) -> Tensor:
        gain = parts.choose(windows, [found]).gain
        evidence = (gain.relu().square() + 1e-4).view(len(kernel), -1, 1, 1)
        return fit_path(found.view(len(kernel), -1, *found.shape[-2:]), seen_at, evidence)

    hint = kernel.expand(-1, len(seen_at), -1, -1).flatten(0, 1)[:, None]
    poses = path_through(last(coarse_to_fine(windows, levels, parts, hint)).kernel)
    shared = kernels_on_path(poses, seen_at, kernel.shape[-1]).flatten(0, 1)[:, None]
    poses = path_through(last(descend(windows, shared, 1, levels[-2:], parts)).kernel)
    field = drop_faint_taps(kernels_on_path(poses, wanted_at, kernel.shape[-1]), _FAINT)
    return enlarge_field(field.unflatten(1, grid), factor, size)


def field_if_it_gains(
    photo: Description,
    kernel: Tensor,
    plain: Assessment,
    parts: Parts,
    assess: Callable[[Tensor], Assessment],
) -> tuple[Tensor, Assessment]:
    """For one image, a field that the scorer prefers, or else its kernel as a 1×1 field.

    This reads values back from the device, to spare the work where one kernel will do.
    """
    uniform, size = kernel[:, None], kernel.shape[-1]
    shortest = min(photo.grey.shape[-2:])
    promising = _SHAKEN < plain.gain() < _EXPLAINED and not plain.is_sharp()
    if shortest < max(_SMALLEST_SIDE, 6 * size) or size < _SMALLEST_KERNEL or not promising:
        return uniform, plain
    # One kernel for a rolled photo keeps only what all places share, and may be far too short.
    size = max(int(_ROOM * size), min(shortest // 16, 3 * size + 9)) | 1
    field = find_field(photo, fit_window(kernel, size, size), _AUTO_CELLS, parts)
    varying = assess(field)
    return (field, varying) if varying.gain() > plain.gain() + _NEEDED_GAIN else (uniform, plain)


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
