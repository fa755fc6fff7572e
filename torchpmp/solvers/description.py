"""What is worked out once about a photo, for every solver to use."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..functional._differences import inner_differences
from ..functional._minima import dilate
from ..functional._photometry import clipped, luma, noise_level

_CELL = 16  # pixels, in the search for a region
_MAX_HIGHLIGHT_SHARE = 0.15


class Description(NamedTuple):
    """A batch of photos. Every field has the batch as its first axis."""

    image: Tensor
    grey: Tensor
    highlights: Tensor  # one around clipped lights
    noise: Tensor  # (B, 1, 1, 1)

    def pick(self, members: slice | list[int]) -> "Description":
        return Description(*(part[members] for part in self))

    def repeat(self, times: int) -> "Description":
        return Description(*(torch.cat([part] * times) for part in self)) if times > 1 else self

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
            if part.shape[-2:] != (height, width):
                return part
            return (
                part.flatten(2).gather(2, pixels.expand(-1, part.shape[1], -1)).unflatten(2, window)
            )

        return Description(*map(crop, self))


def describe(image: Tensor) -> Description:
    grey = luma(image)
    return Description(image, grey, _highlights(grey), noise_level(grey))


def _highlights(grey: Tensor) -> Tensor:
    """White that fills an image is paper or sky, and no light."""
    white = clipped(grey)
    return dilate(white, 2) * (white.mean((1, 2, 3), keepdim=True) < _MAX_HIGHLIGHT_SHARE)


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
