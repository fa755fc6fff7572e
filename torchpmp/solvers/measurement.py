"""What is worked out once about a photo, for every solver to use."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._settings import Settings
from ..functional._borders import extend_periodic, pad_to
from ..functional._differences import inner_differences
from ..functional._minima import dilate
from ..functional._photometry import CAMERA_GAMMA, blockiness, clipped, luma, noise_level, to_light
from ..functional._resampling import reduce
from ..functional._strips import in_strips
from ..functional._validity import (
    channel_gains,
    defects,
    filled,
    flat_borders,
    is_mosaic,
    overlays,
    value_range,
)

CURVES = 1, CAMERA_GAMMA
_CELL = 16  # pixels, in the search for a region
_MAX_HIGHLIGHT_SHARE = 0.15
_PLANES = 5  # the first fields, which have a value for each pixel
_SMALLEST_REDUCED_KERNEL, _WIDEST_WINDOW = 22, 100
_FEWEST_REDUCED_PIXELS = 500_000
_DARK = 0.02


class Measurement(NamedTuple):
    """A batch of blurred photos. Every field has the batch as its first axis."""

    image: Tensor  # from 0 to 1, with a smooth guess where nothing was seen
    grey: Tensor  # luma of the stored values
    valid: Tensor  # one at the pixels that count
    light: Tensor  # luma in linear light, if the values have a tone curve
    white: Tensor  # one where luma is only a lower bound
    noise: Tensor  # (B, 1, 1, 1), as are those below
    grain: Tensor  # the noise at half size, which denoising and JPEG leave
    black: Tensor  # the values that `image` has as 0,
    span: Tensor  # and from there to those that it has as 1, perhaps for each channel
    provenance: Tensor  # (B, 3, 1, 1): noise, grain and JPEG's blocks, as the file had them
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
        """A restoration of `image` in the range of `batch`, with what did not count as it was.

        This may overwrite `restored`.
        """

        def in_range(restored: Tensor, batch: Tensor, valid: Tensor) -> Tensor:
            return torch.addcmul(self.black, self.span, restored).where(counts(batch, valid), batch)

        return in_strips(in_range, restored, batch, self.valid, overwrite=True)

    def colourless(self) -> "Measurement":
        return self._replace(image=self.grey)

    def bands(self) -> "Measurement":
        """Each channel as a grey photo with its own noise: a batch of B · C."""
        count, grey = self.image.shape[1], self.image.flatten(0, 1)[:, None]
        each = self.colourless().each(lambda part: part.repeat_interleave(count, 0))
        noise, grain = _noise_and_grain(grey, each.valid)
        return each._replace(image=grey, grey=grey, white=clipped(grey), noise=noise, grain=grain)

    def under(self, *gammas: float) -> "Measurement":
        """The whole batch once for each tone curve."""
        curves = torch.cat([torch.full_like(self.noise, gamma) for gamma in gammas])
        return self.repeat(len(gammas))._replace(gamma=curves)

    def with_each_curve(self) -> "Measurement":
        """The batch under each tone curve that it may have."""
        return self if self.gamma is not None else self.under(*CURVES)

    def reduced(self, factor: int) -> "Measurement":
        """As if the sensor's pixels were `factor` times as wide."""
        if factor == 1:
            return self
        small = self.each_plane(lambda plane: reduce(plane, factor))
        return small._replace(noise=self.grain / factor, grain=self.grain / factor)

    def each(self, change: Callable[[Tensor], Tensor]) -> "Measurement":
        change = _once(change)
        return Measurement(*(None if part is None else change(part) for part in self))  # type: ignore[arg-type]

    def each_plane(self, change: Callable[[Tensor], Tensor]) -> "Measurement":
        """Change the fields that have a value for each pixel."""
        change = _once(change)
        return self._replace(
            **{name: change(getattr(self, name)) for name in self._fields[:_PLANES]}
        )

    def pick(self, members: Sequence[int]) -> "Measurement":
        return self.each(lambda part: picked(part, members))

    def padded(self, shape: Sequence[int]) -> "Measurement":
        """Extended to `shape` with pixels that do not count."""
        if self.grey.shape[-2:] == tuple(shape):
            return self
        grey, light = extend_periodic(torch.cat((self.grey, self.light), 1), shape).split(1, 1)
        valid, white = (pad_to(plane, shape) for plane in (self.valid, self.white))
        return self._replace(image=grey, grey=grey, light=light, valid=valid, white=white)

    def repeat(self, times: int) -> "Measurement":
        return self.each(lambda part: repeated(part, times))

    def region(self, side: int | None) -> "Measurement":
        """Of each photo, the window of at most `side` × `side` richest in edges."""
        height, width = self.grey.shape[-2:]
        if side is None or max(height, width) <= side:
            return self
        window = min(height, side), min(width, side)
        top, left = _richest_window(self.grey.detach(), self.valid, window)
        return self.windows(top, left, window)

    def windows(self, top: Tensor, left: Tensor, shape: tuple[int, int]) -> "Measurement":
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
        return Measurement(*map(_once(cut), self[:_PLANES]), *constants)  # type: ignore[arg-type]


def counts(batch: Tensor, valid: Tensor) -> Tensor:
    """True where a restoration replaces `batch`: at valid pixels, and at those with no value."""
    return (valid > 0) | ~batch.isfinite()


def repeated(batch: Tensor, times: int) -> Tensor:
    return torch.cat([batch] * times) if times > 1 else batch


def picked(batch: Tensor, members: Sequence[int]) -> Tensor:
    """Some of a batch, by rising indices. A run of neighbours is not copied."""
    if members[-1] - members[0] == len(members) - 1:
        return batch[members[0] : members[-1] + 1]
    return batch[list(members)]


def joined(photos: Sequence[Measurement]) -> Measurement:
    if len(photos) == 1:
        return photos[0]
    parts = (None if each[0] is None else torch.cat(each) for each in zip(*photos))
    return Measurement(*parts)  # type: ignore[arg-type]


def measure(batch: Tensor, settings: Settings, mask: Tensor | None = None) -> Measurement:
    """Of (B, C, H, W) values in any range. Where a boolean `mask` is false, nothing counts."""
    image, valid, black, span = _scene(batch, settings, mask)
    grey, tone_curve = luma(image), settings.tone_curve
    noise, grain = _noise_and_grain(grey, valid)
    levels = (200 * noise).log1p(), ((grain + 5e-4) / (noise + 5e-4)).log(), blockiness(grey)
    provenance = torch.cat(levels, 1).detach()
    stated = None if isinstance(tone_curve, str) else torch.full_like(noise, tone_curve)
    gamma = CAMERA_GAMMA if isinstance(tone_curve, str) else tone_curve
    light, white = in_strips(partial(_lit, gamma=gamma), image).split(1, 1)
    planes = image, grey, valid, light, white.detach()
    return Measurement(*planes, noise, grain, black, span, provenance, stated)


def _scene(batch: Tensor, settings: Settings, mask: Tensor | None) -> tuple[Tensor, ...]:
    """The image from 0 to 1, the pixels that show the shaken scene, and its black and span."""
    valid = batch.detach().sum(1, keepdim=True).isfinite()
    valid = valid if mask is None else valid & mask
    valid = valid & ~defects(batch.detach().mean(1, keepdim=True), valid)
    if settings.value_range == "auto":
        black, span = value_range(batch, valid)
    else:
        low, high = settings.value_range
        black, span = (batch.new_full((len(batch), 1, 1, 1), v) for v in (low, high - low))
    image = batch.where(valid, black).sub_(black) / span
    grey = image.detach().mean(1, keepdim=True)
    valid = valid & ~flat_borders(grey) & ~overlays(grey, valid, span.detach()) & ~is_mosaic(batch)
    if settings.value_range == "auto" and batch.shape[1] > 1:
        gains = channel_gains(image, valid)
        image, span = image * gains, span / gains
    return filled(image, valid), valid.to(image.dtype), black, span


def _noise_and_grain(grey: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    usable = valid * ((clipped(grey) == 0) & (grey > 0))  # clipping hides the noise
    noise = noise_level(grey, usable)
    if min(grey.shape[-2:]) == 1:
        return noise, noise
    return noise, 2 * noise_level(avg_pool2d(grey, 2), avg_pool2d(usable, 2))


def _lit(image: Tensor, gamma: float) -> Tensor:
    """Luma in linear light, and how far it is a mere bound: wholly, once a major channel clips."""
    channels = to_light(image, gamma)
    light = luma(channels)
    share = luma(clipped(image) * channels.detach()) / light.detach().clamp_min(_DARK)
    return torch.cat((light, 1 - (1 - share.clamp(0, 1)) ** 3), 1)


def _once(change: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A colourless photo holds one tensor twice in a row, and should go on doing so."""
    last: list[Tensor] = []

    def remembering(part: Tensor) -> Tensor:
        if not last or last[0] is not part:
            last[:] = part, change(part)
        return last[1]

    return remembering


def _richest_window(grey: Tensor, valid: Tensor, window: tuple[int, int]) -> tuple[Tensor, Tensor]:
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
    whole = avg_pool2d(valid, cell)[..., :-1, :-1] > 0.99
    moments = moments * whole / (horizontal.hypot(vertical) + 0.01)
    span = [max(length // cell - 1, 1) for length in window]
    hh, vv, hv = avg_pool2d(moments, span, 1).unbind(1)
    best = (hh * vv - hv * hv).flatten(1).argmax(1)[:, None]
    top = (best // hh.shape[-1] * cell).clamp_max(grey.shape[-2] - window[0])
    return top, (best % hh.shape[-1] * cell).clamp_max(grey.shape[-1] - window[1])


def working_reduction(photo: Measurement, kernel_size: int, settings: Settings) -> int:
    """How far to shrink a large photo, whose finest octaves hold only noise after a long shake."""
    factor, pixels = 1, photo.grey.shape[-2] * photo.grey.shape[-1]
    while (
        settings.reduce_large_photos
        and kernel_size >= 2 * factor * _SMALLEST_REDUCED_KERNEL
        and pixels >= (2 * factor) ** 2 * _FEWEST_REDUCED_PIXELS
    ):
        factor *= 2
    return factor


def estimating_reduction(photo: Measurement, kernel_size: int, settings: Settings) -> int:
    """The working one, or twice that: in a very wide window a path branches or loses its tail."""
    factor = working_reduction(photo, kernel_size, settings)
    too_wide = settings.reduce_large_photos and kernel_size > factor * _WIDEST_WINDOW
    return 2 * factor if too_wide else factor


def chroma_reduction(photo: Measurement, kernel_size: int, settings: Settings) -> int:
    """Cameras store chroma at half size, so it reaches that limit an octave before luma does."""
    pixels = photo.grey.shape[-2] * photo.grey.shape[-1]
    large = kernel_size >= _SMALLEST_REDUCED_KERNEL and pixels >= _FEWEST_REDUCED_PIXELS
    return 2 if settings.reduce_large_photos and large else 1
