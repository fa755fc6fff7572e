"""The sharp photo from a camera's values: luma by ADMM in linear light, then its colour."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...functional._borders import convolve
from ...functional._photometry import (
    luma,
    merge_colour,
    split_colour,
    to_light,
    to_values,
    tone_slope,
)
from ..description import Description
from ..unrolling import Network
from .admm import AdmmStep, Exposure, deconvolve_admm

FINISH_INPUTS, FINISH_CONTEXT = 8, 6
_COLOUR_ERROR = 0.08
_DARK = 0.02  # light in which a colour can no longer be told


def deconvolve_light(
    photo: Description,
    kernel: Tensor,
    steps: list[AdmmStep],
    chroma_steps: list[AdmmStep],
    finish: Network | None,
    recompute: bool,
) -> Tensor:
    """One or three channels. Detail lives in luma, so chroma gets a few plain steps."""
    values, gamma = photo.image, photo.gamma
    assert gamma is not None
    light = to_light(values, gamma)
    grey, white = luma(light), photo.white
    sharp = deconvolve_admm(grey, kernel, steps, Exposure(photo.seen, white, gamma), recompute)
    # Turns an error in the light into one in the values, where it could be seen.
    visible = tone_slope(grey, gamma) * photo.seen * (1 - white)

    if values.shape[1] == 1:
        restored = to_values(sharp, gamma)
    else:
        # A step of Richardson–Lucy on the hue gives colour the edges of luma, and each lamp its
        # trail's colour. Under a curve, which magnifies ringing in the dark, a large remainder
        # is put down to clipping.
        chroma, curved = split_colour(light)[1], (gamma - 1).clamp(0, 1)
        hue = convolve(chroma / (grey.relu() + _DARK), kernel.flip(-2, -1))
        tint = hue * (sharp.relu() + _DARK)
        if finish is None:  # in clean linear data, the step pays only with a network after it
            tint = tint * curved
        missing = (chroma - convolve(tint, kernel)) * visible
        missing = missing.lerp(_COLOUR_ERROR * (missing / _COLOUR_ERROR).tanh(), curved)
        detail = deconvolve_admm(missing, kernel, chroma_steps, recompute=recompute)
        restored = to_values(merge_colour(sharp, tint), gamma)
        restored = restored + merge_colour(torch.zeros_like(sharp), detail)
    if finish is None:
        return restored
    residual = (convolve(sharp, kernel) - grey) * visible
    return _finished(finish, photo, restored, residual, white)


def _finished(
    finish: Network, photo: Description, restored: Tensor, residual: Tensor, white: Tensor
) -> Tensor:
    """A network takes out the ripples that a slightly wrong kernel leaves."""
    assert photo.gamma is not None
    shown, blurred = (_luma_and_chroma(image) for image in (restored.clamp(0, 1), photo.image))
    surplus = luma(restored - restored.clamp(0, 1)).tanh()
    inputs = torch.cat((shown, blurred - shown, 4 * residual.clamp(-0.25, 0.25), surplus), 1)
    levels = (photo.gamma - 1, (100 * photo.noise).log1p(), (100 * photo.grain).log1p())
    local = torch.cat((shown[:, :1] - 0.5, blurred[:, :1] - 0.5, white), 1)
    local = avg_pool2d(local, 2, ceil_mode=True)
    context = torch.cat((local, torch.cat(levels, 1).expand_as(local)), 1)
    grey, chroma = finish(inputs, context).split((1, 2), 1)
    return restored + (grey if restored.shape[1] == 1 else merge_colour(grey, chroma))


def _luma_and_chroma(image: Tensor) -> Tensor:
    return torch.cat(split_colour(image.expand(-1, 3, -1, -1)), 1)
