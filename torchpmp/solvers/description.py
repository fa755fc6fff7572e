"""What is worked out once about a photo, for every solver to use."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..functional._differences import inner_differences
from ..functional._minima import dilate
from ..functional._photometry import CAMERA_GAMMA, clipped, luma, noise_level, to_light

_CELL = 16  # pixels, in the search for a region
_MAX_HIGHLIGHT_SHARE = 0.15
_DARK = 0.02


class Description(NamedTuple):
    """A batch of photos. Every field has the batch as its first axis."""

    image: Tensor
    seen: Tensor  # one at the pixels that count
    grey: Tensor  # luma of the stored values
    light: Tensor  # luma in linear light, if the values have a tone curve
    white: Tensor  # one where luma is only a lower bound
    noise: Tensor  # (B, 1, 1, 1), as are those below
    grain: Tensor  # the noise at half size, which denoising and JPEG leave
    gamma: Tensor | None = None  # of the tone curve, once it is known

    def linear(self) -> Tensor:
        """Luma in linear light, under the known tone curve."""
        assert self.gamma is not None
        return self.grey.where(self.gamma == 1, self.light)

    def highlights(self) -> Tensor:
        """One around clipped lights. White that fills an image is paper or sky instead."""
        white = clipped(self.grey)
        return dilate(white, 2) * (white.mean((1, 2, 3), keepdim=True) < _MAX_HIGHLIGHT_SHARE)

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
        small = self.each_plane(lambda plane: avg_pool2d(plane, factor, ceil_mode=True))
        return small._replace(noise=self.grain / factor, grain=self.grain / factor)

    def each(self, change: Callable[[Tensor], Tensor]) -> "Description":
        return Description(*(None if part is None else change(part) for part in self))  # type: ignore[arg-type]

    def each_plane(self, change: Callable[[Tensor], Tensor]) -> "Description":
        """Change the fields that have a value for each pixel."""
        return self._replace(**{name: change(getattr(self, name)) for name in self._fields[:5]})

    def pick(self, members: slice | list[int]) -> "Description":
        return self.each(lambda part: part[members])

    def repeat(self, times: int) -> "Description":
        return self.each(lambda part: torch.cat([part] * times)) if times > 1 else self

    def region(self, side: int | None) -> "Description":
        """Of each photo, the window of at most `side` × `side` richest in edges."""
        height, width = self.grey.shape[-2:]
        if side is None or max(height, width) <= side:
            return self
        window = min(height, side), min(width, side)
        top, left = _richest_window(self.grey.detach(), window)
        rows = top + torch.arange(window[0], device=top.device)
        columns = left + torch.arange(window[1], device=top.device)
        pixels = (rows[:, :, None] * width + columns[:, None]).flatten(1)[:, None]

        def crop(part: Tensor) -> Tensor:
            return (
                part.flatten(2).gather(2, pixels.expand(-1, part.shape[1], -1)).unflatten(2, window)
            )

        return self.each_plane(crop)


def describe(image: Tensor, tone_curve: float | str = "auto") -> Description:
    grey = luma(image)
    seen = torch.ones_like(grey)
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
    return Description(image, seen, grey, light, white, noise, grain, stated)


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
