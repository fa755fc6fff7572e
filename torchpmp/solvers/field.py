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
from .coarse_to_fine import Parts, descend, last
from .description import Description, working_reduction
from .kernel.camera_path import fit_path, kernels_on_path
from .schedule import Level
from .scoring.fall_back import Assessment

_LEVELS = 4
_WINDOWS = 4  # along the longer side
_KERNELS_A_WINDOW = 3.5
_SMALLEST_WINDOW, _LARGEST_WINDOW = 96, 288
_FAINT = 0.02
_AUTO_CELLS = 6
_SMALLEST_SIDE, _SMALLEST_KERNEL = 300, 13
_ROOM = 1.2
_NEEDED_GAINS = (None, 0.0, None, 0.05)  # after each level, in the logarithm of the error


def grid_for(photo: Description, cells: int) -> tuple[int, int]:
    """Rows and columns of nearly square cells, with `cells` along the longer side."""
    height, width = photo.grey.shape[-2:]
    side = max(height, width) / cells
    return max(round(height / side), 1), max(round(width / side), 1)


def find_field(photo: Description, kernel: Tensor, cells: int, parts: Parts) -> Tensor:
    """Each image's (B, rows, columns, n, n) field, from its one kernel and its tone curve."""
    return deque(_at_full_size(photo, kernel, cells, parts), maxlen=1)[0]


def field_if_it_gains(
    photo: Description,
    kernel: Tensor,
    plain: Assessment,
    parts: Parts,
    assess: Callable[[Tensor], Assessment],
) -> Tensor:
    """For one image, a field that the scorer prefers, or else its kernel as a 1×1 field.

    The field is given up at the first level where it does not promise enough.
    """
    uniform, size = kernel[:, None], kernel.shape[-1]
    if min(photo.grey.shape[-2:]) < max(_SMALLEST_SIDE, 5 * size) or size < _SMALLEST_KERNEL:
        return uniform
    if plain.is_sharp():
        return uniform
    roomy = fit_window(kernel, *(int(_ROOM * size) | 1,) * 2)  # the corners may move further
    for field, needed in zip(_at_full_size(photo, roomy, _AUTO_CELLS, parts), _NEEDED_GAINS):
        if needed is not None and plain.error() - assess(field).error() < needed:
            return uniform
    return field


def _at_full_size(photo: Description, kernel: Tensor, cells: int, parts: Parts) -> Iterator[Tensor]:
    size = kernel.shape[-1]
    factor = working_reduction(photo, size, parts.settings)
    kernel = reduce_field(kernel, factor)
    parts = parts.changed(
        alternations=min(parts.settings.alternations, 4),
        refinements=min(parts.settings.refinements, 2),
    )
    levels = parts.plan(kernel.shape[-1])
    for scale, field in estimate_field(
        photo.colourless().reduced(factor), kernel, cells, levels, parts
    ):
        yield enlarge_field(field, factor / scale, size)


def estimate_field(
    photo: Description, kernel: Tensor, cells: int, levels: list[Level], parts: Parts
) -> Iterator[tuple[float, Tensor]]:
    """The scale and the (B, rows, columns, n, n) field after each level. The last is the answer."""
    (count, _, height, width), grid = photo.grey.shape, grid_for(photo, cells)
    side = min(max(height, width) // _WINDOWS * 9 // 8, _LARGEST_WINDOW)
    side = max(side, int(_KERNELS_A_WINDOW * kernel.shape[-1]), _SMALLEST_WINDOW)
    shape = min(side, height), min(side, width)
    rows, columns = (max(each, 2) for each in grid_for(photo, _WINDOWS))
    top, left = _mesh(
        _spaced(height - shape[0], rows, kernel), _spaced(width - shape[1], columns, kernel)
    )
    corners = (corner.long().expand(count, -1) for corner in (top, left))
    windows = photo.colourless().windows(*corners, shape)  # type: ignore[call-arg]

    def from_centre(down: Tensor, right: Tensor) -> Tensor:
        return (
            torch.stack((down - height / 2, right - width / 2), 1) * 2 / math.hypot(height, width)
        )

    seen_at = from_centre(top + shape[0] / 2, left + shape[1] / 2)
    centres = (
        (positions(n, kernel) + 0.5) * length / n for n, length in zip(grid, (height, width))
    )
    wanted_at = from_centre(*_mesh(*centres))
    evidence = _evidence(windows).view(count, -1, 1, 1)

    kernels, scale = kernel.expand(-1, len(seen_at), -1, -1), 1.0
    for level in levels[-_LEVELS:]:
        scale, found, _ = last(
            descend(windows, kernels.flatten(0, 1)[:, None], scale, [level], parts)
        )
        poses = fit_path(found.view(count, -1, *found.shape[-2:]), seen_at, evidence)
        kernels = kernels_on_path(poses, seen_at, level.kernel_size)
        field = drop_faint_taps(kernels_on_path(poses, wanted_at, level.kernel_size), _FAINT)
        yield scale, field.unflatten(1, grid)


def _spaced(room: int, count: int, like: Tensor) -> Tensor:
    return (positions(count, like) * room / (count - 1)).floor()


def _mesh(rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    down, right = torch.meshgrid(rows, columns, indexing="ij")
    return down.flatten(), right.flatten()


def _evidence(windows: Description) -> Tensor:
    """How far each window's edges stand above its noise, from 0 to 1."""
    small = windows.reduced(2)
    energy = squared_magnitude(inner_differences(small.grey.detach()))[:, :, 0]
    energy = (energy * small.seen[..., :-1, :-1]).mean((2, 3), keepdim=True)
    return energy / (energy + 40 * small.noise.detach().square() + 2e-4) + 1e-3
