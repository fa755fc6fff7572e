"""What is worked out once about a photo, for every solver to use."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._settings import Settings
from ..functional._differences import inner_differences
from ..functional._minima import dilate
from ..functional._photometry import CAMERA_GAMMA, clipped, luma, noise_level, to_light
from ..functional._resampling import reduce
from ..functional._validity import caption, defects, filled, flat_borders, value_range

_CELL = 16  # pixels, in the search for a region
_MAX_HIGHLIGHT_SHARE = 0.15
_PLANES = 5  # the first fields, which have a value for each pixel
_SMALLEST_REDUCED_KERNEL, _WIDEST_WINDOW = 22, 100
_FEWEST_REDUCED_PIXELS = 500_000
_DARK = 0.02
_CAMERA_ODDS, _EVEN_SIDE = 1.5, 480


class Description(NamedTuple):
    """A batch of photos. Every field has the batch as its first axis."""

    image: Tensor  # from 0 to 1, with a smooth guess where nothing was seen
    seen: Tensor  # one at the pixels that count
    grey: Tensor  # luma of the stored values
    light: Tensor  # luma in linear light, if the values have a tone curve
    white: Tensor  # one where luma is only a lower bound
    noise: Tensor  # (B, 1, 1, 1), as are those below
    grain: Tensor  # the noise at half size, which denoising and JPEG leave
    black: Tensor  # the values that `image` has as 0,
    span: Tensor  # and from there to those that it has as 1
    camera_odds: Tensor  # their logarithm, for a tone curve against none, on top of the scorer's
    gamma: Tensor | None = None  # of the tone curve, once it is known

    def linear(self) -> Tensor:
        """Luma in linear light, under the known tone curve."""
        assert self.gamma is not None
        return self.grey.where(self.gamma == 1, self.light)

    def highlights(self) -> Tensor:
        """One around clipped lights. White that fills an image is paper or sky instead."""
        white = clipped(self.grey)
        return dilate(white, 2) * (white.mean((1, 2, 3), keepdim=True) < _MAX_HIGHLIGHT_SHARE)

    def returned(self, restored: Tensor, batch: Tensor) -> Tensor:
        """A restoration of `image` in the range of `batch`, with what did not count as it was."""
        counts = (self.seen > 0) | ~batch.isfinite()
        return torch.addcmul(self.black, self.span, restored).where(counts, batch)

    def colourless(self) -> "Description":
        return self._replace(image=self.grey)

    def under(self, *gammas: float) -> "Description":
        """The whole batch once for each tone curve."""
        curves = torch.cat([torch.full_like(self.noise, gamma) for gamma in gammas])
        return self.repeat(len(gammas))._replace(gamma=curves)

    def reduced(self, factor: int) -> "Description":
        """As if the sensor's pixels were `factor` times as wide."""
        if factor == 1:
            return self
        small = self.each_plane(lambda plane: reduce(plane, factor))
        return small._replace(noise=self.grain / factor, grain=self.grain / factor)

    def each(self, change: Callable[[Tensor], Tensor]) -> "Description":
        return Description(*(None if part is None else change(part) for part in self))  # type: ignore[arg-type]

    def each_plane(self, change: Callable[[Tensor], Tensor]) -> "Description":
        """Change the fields that have a value for each pixel."""
        return self._replace(
            **{name: change(getattr(self, name)) for name in self._fields[:_PLANES]}
        )

    def pick(self, members: slice | list[int]) -> "Description":
        return self.each(lambda part: part[members])

    def repeat(self, times: int) -> "Description":
        return self.each(lambda part: repeated(part, times))

    def region(self, side: int | None) -> "Description":
        """Of each photo, the window of at most `side` × `side` richest in edges."""
        height, width = self.grey.shape[-2:]
        if side is None or max(height, width) <= side:
            return self
        window = min(height, side), min(width, side)
        top, left = _richest_window(self.grey.detach(), window)
        return self.windows(top, left, window)

    def windows(self, top: Tensor, left: Tensor, shape: tuple[int, int]) -> "Description":
        """Windows of `shape` at (B, n) corners, as a batch of B · n."""
        rows = top[..., None] + torch.arange(shape[0], device=top.device)
        columns = left[..., None] + torch.arange(shape[1], device=top.device)
        pixels = (rows[..., None] * self.grey.shape[-1] + columns[..., None, :]).flatten(1)[:, None]

        def cut(plane: Tensor) -> Tensor:
            taken = plane.flatten(2).gather(2, pixels.expand(-1, plane.shape[1], -1))
            return taken.unflatten(2, (-1, *shape)).transpose(1, 2).flatten(0, 1)

        def per_window(part: Tensor) -> Tensor:
            return part[:, None].expand(-1, top.shape[1], -1, -1, -1).flatten(0, 1)

        constants = [None if part is None else per_window(part) for part in self[_PLANES:]]
        return Description(*map(cut, self[:_PLANES]), *constants)  # type: ignore[arg-type]


def repeated(batch: Tensor, times: int) -> Tensor:
    return torch.cat([batch] * times) if times > 1 else batch


def describe(batch: Tensor, settings: Settings, mask: Tensor | None = None) -> Description:
    """Of (B, C, H, W) values in any range. Where a boolean `mask` is false, nothing counts."""
    valid = batch.isfinite().all(1, keepdim=True)
    valid = valid if mask is None else valid & mask
    image = batch.where(valid, 0)
    valid = valid & ~defects(image, valid)
    if settings.value_range == "auto":
        black, span = value_range(image, valid)
    else:
        low, high = settings.value_range
        black, span = (image.new_full((len(image), 1, 1, 1), v) for v in (low, high - low))
    image = (image - black) / span
    valid = valid & ~flat_borders(image) & ~caption(luma(image))
    image, seen = filled(image, valid), valid.to(image.dtype)

    grey, tone_curve = luma(image), settings.tone_curve
    usable = seen * (1 - clipped(grey)) * (grey > 0)  # clipping hides the noise
    noise = grain = noise_level(grey, usable)
    if min(grey.shape[-2:]) > 1:
        grain = 2 * noise_level(avg_pool2d(grey, 2), avg_pool2d(usable, 2))

    stated = None if isinstance(tone_curve, str) else torch.full_like(noise, tone_curve)
    channels = to_light(image, CAMERA_GAMMA if isinstance(tone_curve, str) else tone_curve)
    light = luma(channels)
    # Luma is wholly a bound once a channel that carries much of it has clipped.
    share = luma(clipped(image) * channels.detach()) / light.detach().clamp_min(_DARK)
    white = 1 - (1 - share.clamp(0, 1)) ** 3
    # Cameras make large photos. A small image has more often been cut and blurred by a program.
    octaves = math.log(max(grey.shape[-2] * grey.shape[-1], 1) / _EVEN_SIDE**2, 4)
    odds = torch.full_like(noise, _CAMERA_ODDS * max(min(octaves, 1), -1))
    return Description(image, seen, grey, light, white, noise, grain, black, span, odds, stated)


def _richest_window(grey: Tensor, window: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Its top and left, as (B, 1)."""
    cell = max(min(min(window) // 32, _CELL), 1)
    gradients = inner_differences(avg_pool2d(grey, cell))
    if 0 in gradients.shape:
        corner = grey.new_zeros(len(grey), 1, dtype=torch.long)
        return corner, corner

    # The structure tensor's determinant, with each edge counted by its strength and not by the
    # square of it, so that a few lamps do not win.
    horizontal, vertical = gradients.unbind(2)
    moments = torch.cat((horizontal.square(), vertical.square(), horizontal * vertical), 1)
    moments = moments / (horizontal.hypot(vertical) + 0.01)
    span = [max(length // cell - 1, 1) for length in window]
    hh, vv, hv = avg_pool2d(moments, span, 1).unbind(1)
    best = (hh * vv - hv * hv).flatten(1).argmax(1)[:, None]
    top = (best // hh.shape[-1] * cell).clamp_max(grey.shape[-2] - window[0])
    return top, (best % hh.shape[-1] * cell).clamp_max(grey.shape[-1] - window[1])


def working_reduction(photo: Description, kernel_size: int, settings: Settings) -> int:
    """How far to shrink a large photo, whose finest octaves hold only noise after a long shake."""
    factor, pixels = 1, photo.grey.shape[-2] * photo.grey.shape[-1]
    while (
        settings.reduce_large_photos
        and kernel_size >= 2 * factor * _SMALLEST_REDUCED_KERNEL
        and pixels >= (2 * factor) ** 2 * _FEWEST_REDUCED_PIXELS
    ):
        factor *= 2
    return factor


def estimating_reduction(photo: Description, kernel_size: int, settings: Settings) -> int:
    """The working one, or twice that: in a very wide window a path branches or loses its tail."""
    factor = working_reduction(photo, kernel_size, settings)
    too_wide = settings.reduce_large_photos and kernel_size > factor * _WIDEST_WINDOW
    return 2 * factor if too_wide else factor


def chroma_reduction(photo: Description, kernel_size: int, settings: Settings) -> int:
    """Cameras store chroma at half size, so it reaches that limit an octave before luma does."""
    pixels = photo.grey.shape[-2] * photo.grey.shape[-1]
    large = kernel_size >= _SMALLEST_REDUCED_KERNEL and pixels >= _FEWEST_REDUCED_PIXELS
    return 2 if settings.reduce_large_photos and large else 1
