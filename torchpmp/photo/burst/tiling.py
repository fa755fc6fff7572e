"""A whole burst, tile by tile. Only a tile of the frames is ever aligned, which bounds the memory.

Each tile refits the kernels, which so take up what a homography leaves: roll and some parallax.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._batches import fold, for_frames, unfold
from ...functional._fields import enlarge_field, reduce_field
from ...functional._resampling import enlarge, halve, positions, reduce
from ...functional._strips import in_strips
from ...functional._validity import filled
from ...solvers.estimation import BlindSolver
from ..reduction import working_reduction
from ..restoration import PhotoSolver
from ..tiles import spans
from .frames import CELLS, Frames, common_curve, common_strength, gains, in_order
from .fusion import Tile, fused, unless_refuted
from .registration import homographies, warped

_TILE, _MOST_TILES, _KERNELS_A_TILE = 400, 6, 5  # along a side
_PIXELS_AT_ONCE = 2**22  # of all frames together


class Fused(NamedTuple):
    image: Tensor  # (B, C, H, W)
    kernel: Tensor  # (B, T, 1, n, n), at the centre
    share: Tensor  # (B, T): of each frame, how much counted
    confidence: Tensor  # (B,)


def fuse(
    burst: Tensor,
    valid: Tensor,
    frames: Frames,
    preview_factor: int,
    reference: Tensor,
    estimator: BlindSolver,
    deconvolver: PhotoSolver,
    progress: Callable[[float], object],
) -> Fused:
    """From (B, T, C, H, W) values, the pixels of them that count, and the (B,) references."""
    count, size = burst.shape[1], frames.kernel.shape[-1]
    steps = torch.arange(count, device=burst.device)
    order, back = (steps + reference[:, None]) % count, (steps - reference[:, None]) % count
    frames = frames.in_order(order)
    homography, curve = homographies(frames.preview, preview_factor), common_curve(frames)
    black = frames.value_range[:, :, 0].amin(1)[..., None, None]
    span = frames.value_range[:, :, 1].amax(1)[..., None, None] - black

    factor = working_reduction(burst, size, deconvolver.settings)
    small, seen = _reduced(burst, valid, factor)
    kernel = fold(reduce_field(frames.kernel, factor))
    cell = max(min(small.shape[-2:]) // CELLS, 1)
    cells = in_order(unfold(reduce(small.detach(), cell), count), order)
    gain = gains((cells - black[:, None]) / span[:, None], homography, curve, cell * factor)
    noise = frames.noise / span.mean((1, 2, 3))[:, None]
    noise = noise.view_as(frames.coarseness) * (1 if factor == 1 else frames.coarseness / factor)

    def aligned(rows: slice, columns: slice) -> Tile:
        down, across = (positions(length, small) for length in small.shape[-2:])
        where = fold(in_order(homography, back)), factor, down[rows], across[columns]
        (values, inside), (whole, _) = warped(small, *where), warped(seen, *where)
        counts = inside & ((whole - 1).abs() < 0.01) & values.isfinite().all(1, keepdim=True)
        values, counts = (fold(in_order(unfold(x, count), order)) for x in (values, counts))
        values = values.where(counts, 0).sub(for_frames(black, count)) / for_frames(span, count)
        coarseness = fold(frames.coarseness) if factor == 1 else torch.ones_like(fold(noise))
        return Tile.of(
            filled(values, counts),
            counts.to(values.dtype),
            fold(gain),
            fold(noise),
            for_frames(curve, count),
            coarseness=coarseness,
            frames=count,
        )

    window, strength = kernel.shape[-1], common_strength(frames)
    rows, columns = (spans(n, _tiles(n, window, count), window, small) for n in small.shape[-2:])
    tiles, kernels, shares = list(product(rows, columns)), [], []
    middle = len(rows) // 2 * len(columns) + len(columns) // 2
    kernel = unless_refuted(aligned(*(each.pixels for each in tiles[middle])), kernel)
    image = torch.zeros_like(small[::count])
    for row, column in tiles:
        tile = aligned(row.pixels, column.pixels)
        part, found, share = fused(tile, kernel, strength, estimator, deconvolver)
        image[..., row.pixels, column.pixels] += part * (row.weights[:, None] * column.weights)
        kernels.append(found)
        shares.append(share)
        progress(len(shares) / len(tiles))

    image, first = black + span * image, in_order(burst, order[:, :1])[:, 0]
    if factor > 1:  # as for one large photo, the reference keeps its finest detail
        change = (image - in_order(unfold(small, count), order[:, :1])[:, 0]).nan_to_num()
        image = enlarge(change, factor, first.shape[-2:], cubic=True).add_(first.nan_to_num())
    image = image.where(in_order(valid, order[:, :1])[:, 0] | ~first.isfinite(), first)
    each = enlarge_field(kernels[middle], factor, size), torch.stack(shares).mean(0)
    kernel, share = (in_order(unfold(part, count), back) for part in each)
    return Fused(image, kernel, share, strength.flatten())


def _reduced(burst: Tensor, valid: Tensor, factor: int) -> tuple[Tensor, Tensor]:
    """The frames, folded, and one where they count."""
    frames, seen = fold(burst), fold(valid).to(burst.dtype)
    if factor == 1:
        return frames, seen
    planes = burst.flatten(1, 2)
    planes = in_strips(lambda plane: halve(reduce(plane, factor // 2)), planes, axis=1)
    return fold(planes.unflatten(1, burst.shape[1:3])), reduce(seen, factor)


def _tiles(length: int, window: int, frames: int) -> int:
    wanted = min(round(length / _TILE), _MOST_TILES)
    needed = math.ceil(length * math.sqrt(frames / _PIXELS_AT_ONCE))
    return max(min(max(wanted, needed), length // (_KERNELS_A_TILE * window)), 1)
