"""The homography from the reference's view to each frame's.

Points are (x, y) in the photo's pixels, whose centres lie at halves.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from ...functional._batches import fold, for_frames, unfold
from ...functional._borders import local_mean
from ...functional._differences import differences_power
from ...functional._fourier import as_factor, correlate, from_spectrum, power, to_spectrum
from ...functional._kernels import PLANE
from ...functional._resampling import positions, reduce

_COARSEST, _PATCH, _PATCHES = 192, 64, 9  # pixels; and patches along a side
_REWEIGHTINGS = 4
_TOLERANCE = 0.25  # pixels by which a match may miss the homography, at the last reweighting


@torch.no_grad()
def homographies(grey: Tensor, factor: int) -> Tensor:
    """(B, T, 3, 3), from (B, T, 1, h, w) copies at 1 / `factor`. The first frame is the reference.

    The whole frames give a shift. Then patches are matched, from coarse to fine.
    """
    frames, reduction = grey.shape[1], _coarsest(grey)
    small = reduce(fold(grey), reduction)
    # At an even contrast, a bright subject that moved cannot outvote the scene.
    detail = small - local_mean(small, 4.0, 25)
    small = detail * (local_mean(detail.square(), 4.0, 25).relu() + 0.02**2).rsqrt()
    shift, _ = _matches(for_frames(small[::frames], frames), small)
    eye = torch.eye(3, dtype=grey.dtype, device=grey.device)
    found = eye + pad(reduction * factor * shift[:, 0, :, None], (2, 0, 0, 1))
    for step in (reduction, *(reduction >> n for n in range(reduction.bit_length()))):
        found = _refined(reduce(fold(grey), step), found, step * factor, frames)
    found = unfold(found, frames)
    return torch.cat((eye.expand_as(found[:, :1]), found[:, 1:]), 1)


@torch.no_grad()
def similarities(grey: Tensor) -> Tensor:
    """(B, T): how well each of (B, T, 1, h, w) frames matches the others, at any shift."""
    small = unfold(reduce(fold(grey), 2 * _coarsest(grey)), grey.shape[1])[:, :, 0]
    return sum(_matches(frame, small)[1] for frame in small.split(1, 1)) - 1  # type: ignore[return-value]


def warped(
    planes: Tensor, homography: Tensor, factor: int, rows: Tensor, columns: Tensor
) -> tuple[Tensor, Tensor]:
    """These pixels of the reference's view, from planes at 1 / `factor`; and which lie inside."""
    points = torch.stack(torch.meshgrid(columns + 0.5, rows + 0.5, indexing="xy"), -1)
    x, y = (_mapped(homography, factor * points.flatten(0, 1)) / factor).unbind(-1)
    grid = torch.stack((x / planes.shape[-1], y / planes.shape[-2]), -1) * 2 - 1
    grid = grid.nan_to_num(2).clamp(-2, 2).unflatten(1, points.shape[:2])
    values = grid_sample(planes, grid, "bicubic", "border", align_corners=False)
    return values, grid.abs().amax(-1)[:, None] < 1


def _refined(grey: Tensor, homography: Tensor, factor: int, frames: int) -> Tensor:
    from kornia.geometry import find_homography_dlt

    rows, columns = (positions(length, grey) for length in grey.shape[-2:])
    patches, centres = warped(grey, homography, factor, rows, columns)[0], []
    for axis in (2, 3):
        length = patches.shape[axis]
        side = min(_PATCH, length // 2)
        stride = max((length - side) // (_PATCHES - 1), 1)
        patches = patches.unfold(axis, side, stride)
        centres.append(positions(patches.shape[axis], grey) * stride + side / 2)
    patches = patches.flatten(1, 3)
    shifts, peaks = _matches(for_frames(patches[::frames], frames), patches)

    here = torch.stack(torch.meshgrid(centres[::-1], indexing="xy"), -1).flatten(0, 1)
    here = factor * here.expand_as(shifts)
    there, weights = _mapped(homography, here + factor * shifts), peaks.relu() ** 3 + 1e-6
    # The first weights favour what moved as most did, and not a subject that walked.
    misses = shifts - shifts.sort(1).values[:, shifts.shape[1] // 2, None]
    tolerance = 8 * _TOLERANCE
    for _ in range(_REWEIGHTINGS):
        robust = weights / (1 + misses.square().sum(-1) / tolerance**2).square()
        fitted = find_homography_dlt(here, there, robust / robust.amax(1, keepdim=True))
        misses, tolerance = (_mapped(fitted, here) - there) / factor, tolerance / 2
    return fitted.where(fitted.isfinite().all((1, 2), keepdim=True), homography)


def _matches(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """For each plane, by phase correlation: its shift (x, y) in `second`, and the peak's height."""
    shape = first.shape[-2:]
    rows, columns = ((math.pi * (positions(n, first) + 0.5) / n).sin() for n in shape)
    # The finest detail is noise, and what a wrong kernel has left.
    band = (-0.5 * differences_power(*shape, first)).exp()

    def whitened(planes: Tensor) -> Tensor:
        planes = (planes - planes.mean(PLANE, keepdim=True)) * rows[:, None] * columns
        spectrum = to_spectrum(planes)
        return spectrum * as_factor((power(spectrum) + 1e-6) ** -0.35 * band)

    a, b = whitened(first), whitened(second)
    norms = (from_spectrum(each, shape).square().sum(PLANE) + 1e-12 for each in (a, b))
    surface = from_spectrum(correlate(b, a), shape).flatten(-2)
    peak, place = surface.max(-1, keepdim=True)
    y, x = place // shape[1], place % shape[1]

    def offset(at: Tensor, length: int, down: int, right: int) -> Tensor:
        """Of the parabola through the peak and its two neighbours."""
        before, after = (
            surface.gather(-1, (y + n * down) % shape[0] * shape[1] + (x + n * right) % shape[1])
            for n in (-1, 1)
        )
        fraction = (after - before) / (4 * peak - 2 * (before + after) + 1e-12)
        return (at + length // 2) % length - length // 2 + fraction

    shifts = torch.cat((offset(x, shape[1], 0, 1), offset(y, shape[0], 1, 0)), -1)
    return shifts, peak[..., 0] / (next(norms) * next(norms)).sqrt()


def _mapped(homography: Tensor, points: Tensor) -> Tensor:
    mapped = pad(points, (0, 1), value=1) @ homography.mT
    return mapped[..., :2] / mapped[..., 2:]


def _coarsest(grey: Tensor) -> int:
    return 2 ** max(math.floor(math.log2(min(grey.shape[-2:]) / _COARSEST)), 0)
