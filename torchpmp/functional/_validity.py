"""Which pixels of a photo show the shaken scene."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from ._borders import crop_like
from ._minima import dilate
from ._photometry import quantile
from ._resampling import enlarge, positions

_IMAGE = (1, 2, 3)
_SAMPLE, _MOSAIC_BLOCK = 512, 8  # pixels
_SPIKE = 0.15  # of the span
_MANY_SPIKES, _IMPULSE = 0.003, 0.06  # of the pixels; of the span
_BAR_TOLERANCE = 0.012
_SIDE = 0.2  # the least share of a side along which a fill shows its edge
_CRISP = 0.25
_FILL_STEP = 4
_FLAT, _STEP = 2e-4, 0.1  # the range within flat paint, and the least edge that it can have
_PAINT, _PAINT_EDGES = 0.05, 0.004  # of all cells: so many show that a photo has a surround


def defects(grey: Tensor, valid: Tensor) -> Tensor:
    """True at hot and dead pixels: those that neither blur nor noise leaves so far from the rest.

    Where there are many, some touch or lie on edges, so the median of 3 × 3 pixels decides.
    """
    if min(grey.shape[-2:]) < 3:
        return torch.zeros_like(valid)
    grey = grey.where(valid, _mean(grey.where(valid, 0), valid))
    padded = pad(grey, (1, 1, 1, 1), "reflect")
    above, low = _around(padded, torch.maximum)
    low = low.amin(_IMAGE, keepdim=True)
    below, high = _around(padded, torch.minimum)
    high = high.amax(_IMAGE, keepdim=True)
    span = high - low
    deviation, step = _median(padded).sub_(grey).abs_(), max(min(grey.shape[-2:]) // 48, 1)
    noise = 5 * quantile(deviation[..., ::step, ::step], 0.9, valid[..., ::step, ::step])
    margin = (above - below).mul_(2).add_(noise.maximum(_SPIKE * span))
    spikes = (grey > above.add_(margin)) | (grey < below.sub_(margin))
    rate = spikes.to(grey.dtype).mean(_IMAGE, keepdim=True) / _MANY_SPIKES
    bound = span * (_IMPULSE / rate).clamp(_IMPULSE, 2.0)
    return (spikes | (deviation > bound.maximum(noise))) & (span > 0)


def is_mosaic(image: Tensor) -> Tensor:
    """(B, 1, 1, 1): true for one channel that repeats every 2 × 2 pixels, as a Bayer sensor's does.

    Its colour lies in that pattern, which any deconvolution would smooth away.
    """
    if image.shape[1] != 1 or min(image.shape[-2:]) < _MOSAIC_BLOCK + 2:
        return image.new_zeros(image.shape[0], 1, 1, 1, dtype=torch.bool)
    top, left = (max(side - _SAMPLE, 0) // 2 for side in image.shape[-2:])
    image = image.detach()[..., top : top + _SAMPLE, left : left + _SAMPLE].nan_to_num(0, 0, 0)
    rows, columns = (1 - 2 * (positions(side - 2, image) % 2) for side in image.shape[-2:])
    across, down = image.diff(2, -1)[..., 1:-1, :], image.diff(2, -2)[..., 1:-1]
    waves = torch.cat((across * columns, down * rows[:, None], across * columns * rows[:, None]), 1)
    horizontal, vertical, diagonal = avg_pool2d(waves, _MOSAIC_BLOCK).split(1, 1)
    # Stripes in one direction alone are banding, and the rest of a texture averages out.
    pattern = (horizontal * vertical).abs() + diagonal.square()
    energy = avg_pool2d(across.square(), _MOSAIC_BLOCK)
    level = avg_pool2d(image[..., 1:-1, 1:-1], _MOSAIC_BLOCK).square()
    return (pattern > 0.25 * energy + 1e-3 * level).float().mean(_IMAGE, keepdim=True) > 0.25


def flat_borders(grey: Tensor) -> Tensor:
    """True on bars, margins and empty corners: one colour from a side on, which ends abruptly."""
    return _margins(grey) | _margins(grey.mT).mT


def overlays(grey: Tensor, valid: Tensor, span: Tensor) -> Tensor:
    """True on graphics that were laid over a photo or around it, and so are crisp."""
    if min(grey.shape[-2:]) < 16 * _FILL_STEP:
        return torch.zeros_like(valid)
    across = grey.diff(1, -1)
    corners = pad(across.diff(1, -1).diff(2, -2).abs_(), (1,) * 4)
    # Single photons are crisp too. The ratio of these energies is 18 for any white noise.
    drawn = corners.square().mean(_IMAGE, True) < 12 * across.square().mean(_IMAGE, True)
    return _as_pixels((_panels(grey, valid, span) | _caption(grey, corners, valid)) & drawn, grey)


def _panels(grey: Tensor, valid: Tensor, span: Tensor) -> Tensor:
    """In cells: what surrounds a photo, if much of that is flat paint with crisp edges beside it.

    A shake leaves every edge a ramp, and a sensor leaves noise on what it did not clip.
    """
    steps = torch.zeros_like(grey)
    steps[..., 1:] = grey.diff(1, -1).abs_()
    steps[..., 1:, :].clamp_min_(grey.diff(1, -2).abs_())
    step, high, low, gaps = (_cell_maxima(x) for x in (steps, grey, -grey, (~valid).to(grey)))
    whole = dilate(gaps, 1) == 0
    flat = ((high + low < _FLAT) & whole).to(grey)
    least = (0.75 * (dilate(high, 1) + dilate(low, 1))).maximum(_STEP / span.clamp_max(1))
    crisp = (whole & (step > least) & (dilate(flat, 2) > 0)).to(grey)
    # What is left between letters and panels is too narrow to be a photo.
    photo = (dilate(-dilate(flat + crisp, 5), 4) == 0).to(grey)
    rows, columns = photo.sum(-1, keepdim=True), photo.sum(-2, keepdim=True)
    rows, columns = (x > 0.3 * x.amax((2, 3), keepdim=True) for x in (rows, columns))
    around = ~(rows & columns)
    edges, paint = ((x * around).mean(_IMAGE, keepdim=True) for x in (crisp, flat))
    return around & (edges > _PAINT_EDGES) & (paint > _PAINT)


def _caption(grey: Tensor, corners: Tensor, valid: Tensor) -> Tensor:
    """In cells: corners far crisper than any elsewhere, as in a date stamp.

    They must lie in one strip near the top and one near the bottom, which light trails seldom do.
    """
    height = grey.shape[-2]
    crisp = valid & (corners > (8 * corners.mean(_IMAGE, keepdim=True)).clamp_min(_CRISP))
    cells = avg_pool2d(crisp.to(grey.dtype), _FILL_STEP, ceil_mode=True)
    rows, places = cells.sum(-1, keepdim=True), positions(cells.shape[-2], grey)[:, None]
    upper = places * _FILL_STEP < height / 2
    halves = torch.cat((rows * upper, rows * ~upper), 1)
    totals = halves.sum(-2, keepdim=True)
    middle = (halves * places).sum(-2, keepdim=True) / totals.clamp_min(1e-6)
    strip = (places - middle).abs() < 0.08 * height / _FILL_STEP
    strip = strip & (totals > 1) & ((middle * _FILL_STEP / height - 0.5).abs() > 0.25)
    strip = strip.any(1, keepdim=True)
    found = (rows * strip).sum(-2, keepdim=True) > 0.95 * rows.sum(-2, keepdim=True)
    found = found & (grey.mean(_IMAGE, keepdim=True) > 0.03)  # or else they are lamps
    return dilate(cells * strip * found, 1) > 0


def _cell_maxima(plane: Tensor) -> Tensor:
    return max_pool2d(plane, _FILL_STEP, ceil_mode=True)


def filled(image: Tensor, valid: Tensor) -> Tensor:
    """The image with a smooth guess at each pixel that was not seen."""
    weights = valid.to(image.dtype)
    sums, pyramid = image * weights, list[tuple[Tensor, Tensor]]()
    near_sums, near_weights = _four_neighbours(sums), _four_neighbours(weights)
    while not pyramid or max(sums.shape[-2:]) > 1:
        sums, weights = (avg_pool2d(part, _FILL_STEP, ceil_mode=True) for part in (sums, weights))
        pyramid.append((sums, weights))
    guess = sums / weights.clamp_min(1e-12)
    for sums, weights in pyramid[-2::-1]:
        coarser = enlarge(guess, _FILL_STEP, sums.shape[-2:])
        guess = (sums + 0.01 * coarser) / (weights + 0.01)
    return image.where(
        valid, near_sums.add_(_as_pixels(guess, image), alpha=0.01) / (near_weights + 0.01)
    )


def _four_neighbours(image: Tensor) -> Tensor:
    padded = pad(image, (1, 1, 1, 1))
    total = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]
    return total.add_(padded[..., :-2, 1:-1]).add_(padded[..., 2:, 1:-1])


def _as_pixels(cells: Tensor, like: Tensor) -> Tensor:
    blocks = cells[..., :, None, :, None].expand(-1, -1, -1, _FILL_STEP, -1, _FILL_STEP)
    return crop_like(blocks.flatten(4).flatten(2, 3), like)


def _mean(grey: Tensor, valid: Tensor) -> Tensor:
    return grey.sum(_IMAGE, keepdim=True) / valid.sum(_IMAGE, keepdim=True).clamp_min(1)


def _around(padded: Tensor, pick: Callable[[Tensor, Tensor], Tensor]) -> tuple[Tensor, Tensor]:
    """The extreme of each pixel's eight neighbours, and that of each 2 × 2 inner pixels."""
    sides = pick(padded[..., :-2], padded[..., 2:])
    rows = pick(sides, padded[..., 1:-1])
    pairs = pick(padded[..., 1:-1, 1:-2], padded[..., 1:-1, 2:-1])
    neighbours = pick(pick(rows[..., :-2, :], rows[..., 2:, :]), sides[..., 1:-1, :])
    return neighbours, pick(pairs[..., :-1, :], pairs[..., 1:, :])


def _median(padded: Tensor) -> Tensor:
    """Of each 3 × 3 pixels, by a sorting network."""
    rows = _ordered(padded[..., :-2], padded[..., 1:-1], padded[..., 2:])
    lows, middles, highs = ((x[..., :-2, :], x[..., 1:-1, :], x[..., 2:, :]) for x in rows)
    low, high = reduce(torch.maximum, lows), reduce(torch.minimum, highs)
    return _middle(low, _middle(*middles), high)


def _ordered(a: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    low, high = a.minimum(b), a.maximum(b)
    return low.minimum(c), c.clamp(low, high), high.maximum(c)


def _middle(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return c.clamp(a.minimum(b), a.maximum(b))


def _margins(grey: Tensor) -> Tensor:
    """True on the fill above and below the scene: a bar of one colour, or paint of any shape."""
    height, places = grey.shape[-2], positions(grey.shape[-2], grey)[:, None]
    sides = torch.cat((grey, grey.flip(-2)), 1)
    # A mean over the columns sees through noise. A small object is no end of a bar.
    sample = sides[..., :: max(grey.shape[-1] // 128, 1)]
    distance = (sample - sample[..., :1, :].mean(-1, keepdim=True)).abs()
    end, abrupt, _ = _runs(distance.mean(-1, keepdim=True), _BAR_TOLERANCE)
    beyond = distance.gather(-2, (end + 1).clamp_max(height - 1).expand_as(distance[..., :1, :]))
    bar = abrupt & (_share(beyond > _BAR_TOLERANCE) > _SIDE)

    # Paint has no noise, so there each column can go its own way.
    distance = (sides - sides[..., :1, :]).abs_()
    ends, abrupt, level = _runs(distance, _STEP / 3)
    paint = (distance.gather(-2, ends // 2) < _FLAT) & (ends > 1) & (sides[..., :1, :] < 0.98)
    edges = _share(paint & abrupt & level)
    wedge = (edges > _SIDE) & (edges > _share(paint & (ends < height)) / 2)
    top, bottom = (places < end.where(bar, (ends + 1) * (paint & wedge))).split(1, 1)
    return top | bottom.flip(-2)


def _runs(distance: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """In each column: the first row past `tolerance`; whether it is a step; and to a level."""
    height = distance.shape[-2]
    places = positions(height, distance)[:, None]
    end = places.where(distance > tolerance, height).amin(-2, keepdim=True).long()
    near = (end + torch.arange(-2, 5, device=end.device)[:, None]).clamp(0, height - 1)
    before, _, first, second, _, _, inside = distance.gather(-2, near).split(1, -2)
    abrupt = (second > 0.7 * inside) & (before < 0.2 * second) & (end > 1) & (end < height - 4)
    mixed = first < 0.7 * second  # a resized picture's edge falls within a row
    return end + mixed, abrupt, inside > 0.7 * second


def _share(columns: Tensor) -> Tensor:
    return columns.float().mean(-1, keepdim=True)
