"""The part of a photo that says most about its blur."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..functional._differences import inner_differences
from ..functional._minima import dilate
from ..functional._photometry import clipped, luma

_CELLS = 32  # along the region's side, in the search
_MAX_HIGHLIGHT_SHARE = 0.15


def informative_region(image: Tensor, side: int | None) -> Tensor:
    """Of each image, the window of at most `side` × `side` richest in edges of all directions."""
    height, width = image.shape[-2:]
    if side is None or max(height, width) <= side:
        return image
    window = min(height, side), min(width, side)
    cell = max(min(window) // _CELLS, 1)
    gradients = inner_differences(avg_pool2d(luma(image.detach()), cell))
    if 0 in gradients.shape:
        return image[..., : window[0], : window[1]]

    # The structure tensor's determinant, with each edge counted by its strength and not by the
    # square of it, so that a few lamps do not win.
    horizontal, vertical = gradients.unbind(2)
    moments = torch.cat((horizontal.square(), vertical.square(), horizontal * vertical), 1)
    moments = moments / (horizontal.hypot(vertical) + 0.01)
    span = [max(length // cell - 1, 1) for length in window]
    hh, vv, hv = avg_pool2d(moments, span, 1).unbind(1)
    best = (hh * vv - hv * hv).flatten(1).argmax(1)[:, None]

    top = (best // hh.shape[-1] * cell).clamp_max(height - window[0])
    left = (best % hh.shape[-1] * cell).clamp_max(width - window[1])
    rows = top + torch.arange(window[0], device=image.device)
    columns = left + torch.arange(window[1], device=image.device)
    pixels = (rows[:, :, None] * width + columns[:, None]).flatten(1)[:, None]
    return image.flatten(2).gather(2, pixels.expand(-1, image.shape[1], -1)).unflatten(2, window)


def highlights(grey: Tensor) -> Tensor:
    """One around clipped lights, else zero. White that fills an image is paper or sky instead."""
    white = clipped(grey)
    return dilate(white, 2) * (white.mean((1, 2, 3), keepdim=True) < _MAX_HIGHLIGHT_SHARE)
