"""Images in overlapping tiles: memory is bounded, and each cell of a field has its kernel."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import torch
from torch import Tensor

from ..functional._fields import kernel_at
from ..functional._resampling import positions
from .description import Description

_TILE = 1024
_FADE = 32
_STRIDE = 8  # the networks' coarsest, which the cuts keep in step from tile to tile


def in_tiles(
    restore: Callable[[Description, Tensor], Tensor], photo: Description, field: Tensor
) -> Tensor:
    """Apply `restore` tile by tile. Each tile's rim is dropped, and neighbours fade together."""
    image, size = photo.grey, max(field.shape[-2:])
    height, width = image.shape[-2:]
    rows, columns = (
        _spans(length, cells, size, image)
        for length, cells in zip((height, width), field.shape[1:])
    )
    if len(rows) == len(columns) == 1:
        return restore(photo, kernel_at(field, 0.5, 0.5))
    result = None
    for (row, down, above), (column, right, aside) in product(rows, columns):
        tile = photo.each_plane(lambda plane: plane[..., row, column])  # noqa: B023
        restored = restore(tile, kernel_at(field, down, right))
        if result is None:
            result = restored.new_zeros(*restored.shape[:2], height, width)
        result[..., row, column] += restored * (above[:, None] * aside)
    assert result is not None
    return result


def _spans(length: int, cells: int, size: int, like: Tensor) -> list[tuple[slice, float, Tensor]]:
    """Overlapping slices along one axis, each with its centre and weights, which sum to one."""
    count = max(math.ceil(length / max(_TILE, 8 * size) - 0.25), min(cells, length // _FADE), 1)
    cuts = [length * index // count // _STRIDE * _STRIDE for index in range(count)] + [length]
    reach = -(-(size + _FADE // 2 + 4) // _STRIDE) * _STRIDE
    places = positions(length, like)
    # Each tile takes over from those before it, across a fade around its cut.
    taken = [((places - cut) / _FADE + 0.5).clamp(0, 1) for cut in cuts[1:-1]]
    shares = pairwise([torch.ones_like(places), *taken, torch.zeros_like(places)])
    spans = []
    for (start, end), (mine, later) in zip(pairwise(cuts), shares):
        span = slice(max(start - reach, 0), min(end + reach, length))
        spans.append((span, (start + end) / 2 / length, (mine - later)[span]))
    return spans
