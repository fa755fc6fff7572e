"""Large images in overlapping tiles, so that memory is bounded and time grows with the pixels."""

import math
from collections.abc import Callable
from itertools import pairwise, product

import torch
from torch import Tensor

from ..functional._resampling import positions

_TILE = 1024
_FADE = 32


def in_tiles(restore: Callable[[Tensor], Tensor], image: Tensor, kernel_size: int) -> Tensor:
    """Apply `restore` tile by tile. Each tile's rim is dropped, and neighbours fade together."""
    rim = kernel_size + 8 + kernel_size % 2
    side = max(_TILE, 8 * kernel_size)
    rows, columns = (_spans(length, side, rim, image) for length in image.shape[-2:])
    if len(rows) == len(columns) == 1:
        return restore(image)
    result = torch.zeros_like(image)
    for (row, row_weight), (column, column_weight) in product(rows, columns):
        tile = restore(image[..., row, column])
        result[..., row, column].addcmul_(tile, row_weight[:, None] * column_weight)
    return result


def _spans(length: int, side: int, rim: int, like: Tensor) -> list[tuple[slice, Tensor]]:
    """Overlapping slices along one axis, each with weights; at any pixel these sum to one."""
    count = max(math.ceil(length / side - 0.25), 1)
    # Even cuts keep the network's stride in step from tile to tile.
    cuts = [2 * (length * index // (2 * count)) for index in range(count)] + [length]
    reach = rim + _FADE // 2
    spans = []
    for start, end in pairwise(cuts):
        span = slice(max(start - reach, 0), min(end + reach, length))
        places = positions(length, like)[span]
        weight = torch.ones_like(places)
        if start > 0:
            weight = weight * ((places - start) / _FADE + 0.5).clamp(0, 1)
        if end < length:
            weight = weight * ((end - places) / _FADE + 0.5).clamp(0, 1)
        spans.append((span, weight))
    return spans
