"""Fields of kernels: (B, rows, columns, h, w), for a shake that varies across the frame.

The image is cut into rows × columns equal cells, each with its kernel at its centre. Between
centres the kernel changes linearly, and beyond the outer ones it stays. One kernel is a 1×1 field.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._borders import convolve
from ._kernels import PLANE, fit_window, normalise
from ._resampling import positions, zoom


def blur_by_field(image: Tensor, field: Tensor) -> Tensor:
    """Each pixel from its own kernel, with the image's edge pixels repeated outwards."""
    if field.shape[1:3] == (1, 1):
        return convolve(image, field[:, 0])
    blurred = image.new_zeros(())
    rows, columns = (_cells(image, field, axis) for axis in (-2, -1))
    for (row, down, above), (column, across, aside) in product(rows, columns):
        cell = convolve(image[..., down, across], field[:, row, column, None])
        blurred = blurred + _placed(cell * (above[:, None] * aside), down, across, image)
    return blurred


def blur_adjoint(blurred: Tensor, field: Tensor) -> Tensor:
    """The transpose of `torchpmp.blur`, for (B, 1, h, w) kernels or a field of them.

    >>> blur_adjoint(torch.tensor([[[[3.0, 0.0, 0.0]]]]), torch.ones(1, 1, 1, 3) / 3).round().abs()
    tensor([[[[2., 1., 0.]]]])
    """
    field = field if field.ndim == 5 else field[:, None]
    _, transposed = torch.func.vjp(lambda image: blur_by_field(image, field), blurred)  # type: ignore[misc]
    return transposed(blurred)[0]


def _placed(part: Tensor, rows: slice, columns: slice, like: Tensor) -> Tensor:
    """A part of an image at its place, among zeros."""
    below, right = (
        like.shape[i] - part.shape[i] - at.start for i, at in ((-2, rows), (-1, columns))
    )
    return pad(part, (columns.start, right, rows.start, below))


def kernels_at(field: Tensor, rows: int, columns: int) -> Tensor:
    """The field on another grid of cells."""
    if field.shape[1:3] == (rows, columns):
        return field
    down, right = (
        cell_weights((positions(count, field) + 0.5) / count, cells)
        for count, cells in zip((rows, columns), field.shape[1:3])
    )
    return torch.einsum("brchw,ry,cx->byxhw", field, down, right)


def central_kernel(field: Tensor) -> Tensor:
    return kernels_at(field, 1, 1)[:, 0]


def reduce_field(field: Tensor, factor: float) -> Tensor:
    """The kernels for an image that is `factor` times smaller. Each keeps its sum."""
    if factor == 1:
        return field
    side = max(field.shape[-2:])
    small = zoom(fit_window(field, side, side), 1 / factor, math.ceil(side / factor) | 1)
    return normalise(small) * field.sum(PLANE, keepdim=True)


def enlarge_field(field: Tensor, factor: float, size: int) -> Tensor:
    """Kernels of `size` that `reduce_field` turns back into these, and no softer ones."""
    if factor == 1:
        return fit_window(field, size, size)
    large = normalise(zoom(field, factor, size))
    for _ in range(8):
        lost = field - fit_window(reduce_field(large, factor), *field.shape[-2:])
        large = normalise(large + zoom(lost, factor, size) / factor**2)
    return large


def join_fields(fields: Sequence[Tensor], window: Sequence[int]) -> list[Tensor]:
    """The fields on their finest grid, and in one window that is at least this large."""
    height, width = (max(window[axis], *(each.shape[axis] for each in fields)) for axis in (-2, -1))
    rows, columns = (max(each.shape[axis] for each in fields) for axis in (1, 2))
    return [fit_window(kernels_at(each, rows, columns), height, width) for each in fields]


def cell_weights(places: Tensor, count: int) -> Tensor:
    """(count, places): each cell's share in places from 0 to 1 along one axis."""
    in_cells = (places * count - 0.5).clamp(0, count - 1)
    return (1 - (in_cells - positions(count, places)[:, None]).abs()).relu()


def _cells(image: Tensor, field: Tensor, axis: int) -> Iterator[tuple[int, slice, Tensor]]:
    """Along one axis: each cell, the pixels that it reads, and its share in them."""
    length, count, reach = image.shape[axis], field.shape[axis - 2], field.shape[axis] // 2
    weights = cell_weights((positions(length, image) + 0.5) / length, count)
    for cell in range(count):
        first, last = (int(length * (cell + side) / count) for side in (-0.5, 1.5))
        span = slice(max(first - reach - 1, 0), last + reach + 1)
        yield cell, span, weights[cell, span]
