"""Images in overlapping tiles: memory is bounded, and each cell of a field has its kernel."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor

from ..functional._batches import fold, unfold
from ..functional._fields import kernels_at
from ..functional._resampling import positions
from ..solvers.preprocessed import PreprocessedImage, joined

_TILE = 1024
_PIXELS_AT_ONCE = 2**20  # of each photo
_FADE = 32
_STRIDE = 8  # the networks' coarsest, which the cuts keep in step from tile to tile


class _Span(NamedTuple):
    pixels: slice
    weights: Tensor


def in_tiles(
    restore: Callable[[PreprocessedImage, Tensor], Tensor], photo: PreprocessedImage, field: Tensor
) -> Tensor:
    """Apply `restore` to batches of tiles. Their rims are dropped, and neighbours fade together.

    A batch holds the first tile of every photo, then the second, and so on.
    """
    shape, size = photo.grey.shape[-2:], max(field.shape[-2:])
    rows, columns = (spans(*axis, size, photo.grey) for axis in zip(shape, field.shape[1:]))
    kernels = kernels_at(field, len(rows), len(columns)).flatten(1, 2).transpose(0, 1)[:, :, None]
    if len(kernels) == 1:
        return restore(photo, kernels[0])
    tiles, result = list(product(rows, columns)), None
    for batch in _batches(len(tiles), len(rows[0].weights) * len(columns[0].weights)):
        cut = joined([_cut(photo, *tile) for tile in tiles[batch]])
        restored = restore(cut, fold(kernels[batch]))
        if result is None:
            result = restored.new_zeros(field.shape[0], restored.shape[1], *shape)
        for (row, column), part in zip(tiles[batch], unfold(restored, field.shape[0])):
            result[..., row.pixels, column.pixels] += part * (row.weights[:, None] * column.weights)
    assert result is not None
    return result


def _cut(photo: PreprocessedImage, row: _Span, column: _Span) -> PreprocessedImage:
    return photo.each_plane(lambda plane: plane[..., row.pixels, column.pixels])


def _batches(count: int, pixels: int) -> Iterator[slice]:
    each = math.ceil(count / min(math.ceil(count * pixels / _PIXELS_AT_ONCE), count))
    return (slice(first, first + each) for first in range(0, count, each))


def spans(length: int, cells: int, size: int, like: Tensor) -> list[_Span]:
    """Overlapping slices of one length along an axis, with weights that sum to one."""
    count = max(math.ceil(length / max(_TILE, 8 * size) - 0.25), min(cells, length // _FADE), 1)
    if count == 1:
        return [_Span(slice(0, length), like.new_ones(length))]
    cuts = [length * index // count // _STRIDE * _STRIDE for index in range(count)] + [length]
    rim = size + 4 if cells == 1 else size // 2  # cells differ by more than a short rim costs
    reach = -(-(rim + _FADE // 2) // _STRIDE) * _STRIDE
    needed = max(min(b + reach, length) - max(a - reach, 0) for a, b in pairwise(cuts))
    last_start = (length - needed) // _STRIDE * _STRIDE
    places = positions(length, like)
    # Each tile takes over from those before it, across a fade around its cut.
    taken = [((places - cut) / _FADE + 0.5).clamp(0, 1) for cut in cuts[1:-1]]
    shares = pairwise([torch.ones_like(places), *taken, torch.zeros_like(places)])
    found = []
    for cut, (mine, later) in zip(cuts, shares):
        start = min(max(cut - reach, 0), last_start)
        pixels = slice(start, start + length - last_start)
        found.append(_Span(pixels, (mine - later)[pixels]))
    return found
