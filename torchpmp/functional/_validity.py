"""Which pixels of a photo show the shaken scene, and what their range is."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, pad

from ._borders import crop_like
from ._minima import dilate
from ._photometry import noise_level
from ._resampling import enlarge, positions

_IMAGE = (1, 2, 3)
_SAMPLE, _MOSAIC_BLOCK = 512, 8  # pixels
_FAINT = 2.5  # times weaker than the strongest channel
_BEARABLE_NOISE = 0.01
_DIM, _BRIGHT = 0.3, 1.6  # an ordinary image's brightest value lies between these
_NEGATIVE = 0.15  # of the span: noise and ringing stay above it
_LEAST_CONTRAST = 0.5
_SPIKE = 0.15  # of the span
_MANY_SPIKES, _IMPULSE = 0.003, 0.06  # of the pixels; of the span
_BAR_TOLERANCE = 0.012
_CRISP = 0.25
_FILL_STEP = 4
_FLAT, _STEP = 2e-4, 0.1  # the range within flat paint, and the least edge that it can have
_PAINT, _PAINT_EDGES = 0.05, 0.004  # of all cells: so many show that a photo has a surround


def defects(grey: Tensor, valid: Tensor) -> Tensor:
    """True at hot and dead pixels: those that no blur could leave so far from their neighbours.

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
    margin = (above - below).mul_(2).add_(_SPIKE * span)
    spikes = (grey > above.add_(margin)) | (grey < below.sub_(margin))
    rate = (spikes.to(grey.dtype).mean(_IMAGE, keepdim=True) / _MANY_SPIKES).clamp_max(1)
    spikes = spikes | (_median(padded).sub_(grey).abs_().mul_(rate) > _IMPULSE * span)
    # These bounds catch clusters.
    return (spikes | (grey > high + 2 * span) | (grey < low - 2 * span)) & (span > 0)


def is_mosaic(image: Tensor) -> Tensor:
    """(B, 1, 1, 1): true for one channel that repeats every 2 × 2 pixels, as a Bayer sensor's does.

    Its colour lies in that pattern, which any deconvolution would smooth away.
    """
    if image.shape[1] != 1 or min(image.shape[-2:]) < _MOSAIC_BLOCK + 2:
        return image.new_zeros(image.shape[0], 1, 1, 1, dtype=torch.bool)
    image = _sample(image.detach()).nan_to_num(0, 0, 0)
    rows, columns = (1 - 2 * (positions(side - 2, image) % 2) for side in image.shape[-2:])
    across, down = image.diff(2, -1)[..., 1:-1, :], image.diff(2, -2)[..., 1:-1]
    waves = torch.cat((across * columns, down * rows[:, None], across * columns * rows[:, None]), 1)
    horizontal, vertical, diagonal = avg_pool2d(waves, _MOSAIC_BLOCK).split(1, 1)
    # Stripes in one direction alone are banding, and the rest of a texture averages out.
    pattern = (horizontal * vertical).abs() + diagonal.square()
    energy = avg_pool2d(across.square(), _MOSAIC_BLOCK)
    level = avg_pool2d(image[..., 1:-1, 1:-1], _MOSAIC_BLOCK).square()
    return (pattern > 0.25 * energy + 1e-3 * level).float().mean(_IMAGE, keepdim=True) > 0.25


def channel_gains(image: Tensor, valid: Tensor) -> Tensor:
    """(B, C, 1, 1): factors that lift faint channels, so that a strong one does not ring in them.

    They are one for an ordinary photo, and for a channel that holds little but noise.
    """
    peaks = image.amax((2, 3), keepdim=True).clamp_min(1e-6)
    planes, usable = (
        _sample(image).flatten(0, 1)[:, None],
        _sample(valid).expand(-1, image.shape[1], -1, -1),
    )
    noise = noise_level(planes, usable.flatten(0, 1)[:, None].to(image.dtype)).view_as(peaks) + 1e-6
    shortfall = peaks.amax(1, keepdim=True) / peaks
    by_strength = (shortfall / _FAINT).square().minimum(shortfall)
    by_noise = noise.amax(1, keepdim=True).clamp_min(_BEARABLE_NOISE) / noise
    return by_strength.minimum(by_noise).clamp_min(1)


def _sample(image: Tensor) -> Tensor:
    """The central part, which is enough for a statistic of the sensor."""
    top, left = (max(side - _SAMPLE, 0) // 2 for side in image.shape[-2:])
    return image[..., top : top + _SAMPLE, left : left + _SAMPLE]


def value_range(image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Each image's black, and the span from there to its white: 0 and 1 for an ordinary image."""
    low = image.where(valid, torch.inf).amin(_IMAGE, keepdim=True).nan_to_num(posinf=0)
    high = image.where(valid, -torch.inf).amax(_IMAGE, keepdim=True).nan_to_num(neginf=0)
    signed = low < -_NEGATIVE * (high - low)
    ordinary = (high == low) | (~signed & (high > _DIM) & (high < _BRIGHT))
    # Data on a pedestal has its black close below its values.
    black = torch.where(signed, low, (high - (high - low) / _LEAST_CONTRAST).relu())
    black = black.where(~signed | (low < -1.05) | (low > -0.5) | (high > 1.05), -1)
    return black.where(~ordinary, 0), (high - black).where(~ordinary, 1)


def flat_borders(grey: Tensor) -> Tensor:
    """True on bars and margins: bands of one colour along a side, which end abruptly."""
    return _bars(grey) | _bars(grey.mT).mT


def overlays(grey: Tensor, valid: Tensor, span: Tensor) -> Tensor:
    """True on graphics that were laid over a photo or around it, and so are crisp."""
    if min(grey.shape[-2:]) < 16 * _FILL_STEP:
        return torch.zeros_like(valid)
    return _as_pixels(_panels(grey, valid, span) | _caption(grey, valid), grey)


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


def _caption(grey: Tensor, valid: Tensor) -> Tensor:
    """In cells: corners far crisper than any elsewhere, as in a date stamp.

    They must lie in one strip near the top or the bottom, which light trails seldom do.
    """
    height = grey.shape[-2]
    corners = pad(grey.diff(2, -1).diff(2, -2).abs_(), (1,) * 4)
    crisp = valid & (corners > (8 * corners.mean(_IMAGE, keepdim=True)).clamp_min(_CRISP))
    cells = avg_pool2d(crisp.to(grey.dtype), _FILL_STEP, ceil_mode=True)
    rows, places = cells.sum(-1, keepdim=True), positions(cells.shape[-2], grey)[:, None]
    total = rows.sum(-2, keepdim=True)
    middle = (rows * places).sum(-2, keepdim=True) / total.clamp_min(1e-6)
    strip = (places - middle).abs() < 0.08 * height / _FILL_STEP
    found = (total > 1) & ((rows * strip).sum(-2, keepdim=True) > 0.95 * total)
    found = found & ((middle * _FILL_STEP / height - 0.5).abs() > 0.25)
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


def _bars(grey: Tensor) -> Tensor:
    """(B, 1, H, 1): true on the rows of a bar at the top or the bottom."""
    height = grey.shape[-2]
    sample = grey[..., :: max(grey.shape[-1] // 128, 1)]
    sample = torch.cat((sample, sample.flip(-2)), 1)
    distance = (sample - sample[..., :1, :].mean(-1, keepdim=True)).abs().mean(-1, keepdim=True)
    places = positions(height, grey)[:, None]
    end = places.where(distance > _BAR_TOLERANCE, height).amin(-2, keepdim=True).long()
    before, first, second, inside = (
        distance.gather(-2, (end + step).clamp(0, height - 1)) for step in (-2, 0, 1, 4)
    )
    abrupt = (second > 0.7 * inside) & (before < 0.2 * second) & (end > 1) & (end < height - 4)
    mixed = first < 0.7 * second  # a resized picture's edge falls within a row
    top, bottom = (abrupt & (places < end + mixed)).split(1, 1)
    return top | bottom.flip(-2)
