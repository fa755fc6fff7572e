"""What black and white are, which sets the scale of every weight.

A picture lies between 0 and 1. Other values that start near 0, or near −1, keep that black, which a
tone curve needs. The rest are measurements, and so is all else that is stated to be linear: each
channel then has its own range, which moves with any gain and offset.
"""

import torch
from torch import Tensor

from ..functional._batches import fold
from ..functional._kernels import PLANE
from ..functional._photometry import COUNTING_NOISE, noise_level

_DIM, BRIGHTEST = 0.3, 1.6  # a picture's brightest value lies between these
_NEGATIVE = 0.15  # of the contrast: noise and ringing stay above it
# Of the brightest value: with less contrast than this, a picture or other data lies on a pedestal.
_FLATTEST_PICTURE, _FLATTEST = 0.3, 0.5
_HEADROOM = 1.05  # keeps the top of unclipped data below the level that counts as clipped
_FEWEST_CLIPPED = 8  # samples
_HIGHLIGHT = 3.0  # times the rest of the scene
_SCENE = 20.0  # times the noise
_FAINT = 2.5  # times weaker than the strongest channel
_BEARABLE_NOISE = 0.01
_SAMPLE, _GRID = 512, 64  # pixels a side, for the noise and for the quantiles


def extremes(image: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's least and greatest value, as (B, C, 1, 1). Zero if none counts."""
    low = image.where(valid, torch.inf).amin(PLANE, keepdim=True).nan_to_num(posinf=0)
    return low, image.where(valid, -torch.inf).amax(PLANE, keepdim=True).nan_to_num(neginf=0)


def is_picture(low: Tensor, high: Tensor) -> Tensor:
    """(B, 1, 1, 1): whether channels with these extremes are taken to run from 0 to 1."""
    top = _most(high)
    fits = _starts_at_zero(low, high, _FLATTEST_PICTURE) & (top > _DIM) & (top < BRIGHTEST)
    return fits | (_most(high - low) == 0)


def found_range(image: Tensor, valid: Tensor, linear: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's black and its span to white, as (B, C, 1, 1); and which images are linear."""
    low, high = extremes(image, valid)
    contrast = (high - low).where(high > low, 1)
    noise = contrast * _noise(image, valid, low, contrast)
    dark, bright, brighter = _quantiles(image, valid, low)

    # Clipping shows as many samples of one value at the top.
    at_top = ((image == high) & valid).sum(PLANE, keepdim=True)
    clips = ((at_top >= _FEWEST_CLIPPED) & (high > low)).any(1, keepdim=True)
    headroom = torch.full_like(low, _HEADROOM).masked_fill(clips, 1)
    # A few highlights must not set the weights for the rest, unless they are all that there is.
    rest = (brighter - low).minimum(_HIGHLIGHT * (bright - low))
    towering = ~clips & (contrast > _HIGHLIGHT * rest).all(1, keepdim=True)
    lit = (bright - low > _SCENE * noise + 1e-4 * contrast).any(1, keepdim=True)
    top = high.where(~(towering & lit), low + _HIGHLIGHT / 2 * rest)

    # A sharp image reaches below the blurred one, unless much of that lies on its floor.
    own_black = 2 * low - dark
    own_span = headroom * (top - own_black).where(top > own_black, contrast)
    cleanest = (noise / own_span).where(high > low, torch.inf).amin(1, keepdim=True)
    own_span = own_span.maximum(noise / cleanest.clamp_min(_BEARABLE_NOISE))

    picture, least, most = is_picture(low, high), low.amin(1, keepdim=True), _most(high)
    from_zero = _starts_at_zero(low, high, _FLATTEST)
    centred = (least > -1.05) & (least < -0.5) & (most > 0) & (most < 1.05)
    # A tone curve leaves no pedestal, no highlight beyond 8 bits, and no single photons.
    counted = (towering & (most > 255)) | (cleanest > COUNTING_NOISE)
    measured = ~picture & ((from_zero & counted) | (~from_zero & (least > 0)))
    shares = picture if linear else picture | ((from_zero | centred) & ~measured)

    black = torch.zeros_like(low).masked_fill(centred & ~picture, -1)
    peaks = high.where(picture, top) - black
    span = (headroom * _most(peaks)).where(shares & ~picture, 1)
    span = span / _lifts(peaks / span, noise / span)
    return black.where(shares, own_black), span.where(shares, own_span), measured


def _starts_at_zero(low: Tensor, high: Tensor, flattest: float) -> Tensor:
    least, most = low.amin(1, keepdim=True), _most(high)
    return (least >= -_NEGATIVE * (most - least)) & (_most(high - low) > flattest * most)


def _lifts(peaks: Tensor, noise: Tensor) -> Tensor:
    """Factors for faint channels, so that a strong one does not ring in them.

    They are one for an ordinary photo, and for a channel that holds little but noise.
    """
    peaks, noise = peaks.clamp_min(1e-6), noise + 1e-6
    shortfall = _most(peaks) / peaks
    by_strength = (shortfall / _FAINT).square().minimum(shortfall)
    return by_strength.minimum(_most(noise).clamp_min(_BEARABLE_NOISE) / noise).clamp_min(1)


def _noise(image: Tensor, valid: Tensor, low: Tensor, contrast: Tensor) -> Tensor:
    """Of each channel, over its contrast. The central part is enough for that."""
    top, left = (max(side - _SAMPLE, 0) // 2 for side in image.shape[-2:])
    image, valid = (x[..., top : top + _SAMPLE, left : left + _SAMPLE] for x in (image, valid))
    planes = (image.where(valid, low) - low) / contrast
    usable = valid.to(image.dtype).expand_as(image)
    return noise_level(fold(planes)[:, None], fold(usable)[:, None]).view_as(low)


def _quantiles(image: Tensor, valid: Tensor, low: Tensor) -> tuple[Tensor, ...]:
    """Each channel's values at 10%, 95% and 99% of a grid of its pixels."""
    down, across = (max(side // _GRID, 1) for side in image.shape[-2:])
    image, valid = (x[..., ::down, ::across] for x in (image, valid))
    ordered = image.where(valid, torch.inf).flatten(2).sort().values
    count = valid.flatten(2).sum(2, keepdim=True)
    places = torch.cat([count * percent // 100 for percent in (10, 95, 99)], 2)
    found = ordered.gather(2, places.expand(-1, image.shape[1], -1))[..., None]
    return found.where(found.isfinite(), low).split(1, 2)


def _most(channels: Tensor) -> Tensor:
    return channels.amax(1, keepdim=True)
