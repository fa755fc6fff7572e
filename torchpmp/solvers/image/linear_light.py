"""The sharp photo from a camera's values: luma by ADMM in linear light, then its colour."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...functional._borders import convolve
from ...functional._fields import reduce_field
from ...functional._photometry import (
    luma,
    merge_colour,
    split_colour,
    to_light,
    to_values,
    tone_slope,
)
from ...functional._resampling import enlarge, reduce
from ..measurement import Measurement
from ..unrolling import Network
from .admm import AdmmStep, Exposure, deconvolve_admm

FINISH_INPUTS, FINISH_CONTEXT = 8, 6
_COLOUR_ERROR = 0.08
_DARK = 0.02  # light in which a colour can no longer be told


class ChromaPlan(NamedTuple):
    steps: list[AdmmStep]
    reduction: int


def deconvolve_light(
    photo: Measurement,
    kernel: Tensor,
    steps: list[AdmmStep],
    chroma: ChromaPlan,
    finish: Network | None,
    recompute: bool,
) -> Tensor:
    """One or three channels. Detail lives in luma, so chroma gets a few plain steps."""
    values, gamma = photo.image, photo.gamma
    assert gamma is not None
    light = to_light(values, gamma)
    grey, white = luma(light), photo.white
    sharp = deconvolve_admm(grey, kernel, steps, Exposure(photo.valid, white, gamma), recompute)
    # Turns an error in the light into one in the values, where it could be seen.
    visible = tone_slope(grey, gamma) * photo.valid * (1 - white)

    if values.shape[1] == 1:
        restored = to_values(sharp, gamma)
    else:
        curved = (gamma - 1).clamp(0, 1)
        tint, detail = _colour(light, sharp, kernel, visible, curved, chroma, recompute)
        restored = to_values(merge_colour(sharp, tint), gamma)
        restored = restored + merge_colour(torch.zeros_like(sharp), detail)
    if finish is None:
        return restored
    residual = (convolve(sharp, kernel) - grey) * visible
    return _finished(finish, photo, restored, residual, white)


def _colour(
    light: Tensor,
    sharp: Tensor,
    kernel: Tensor,
    visible: Tensor,
    curved: Tensor,
    plan: ChromaPlan,
    recompute: bool,
) -> tuple[Tensor, Tensor]:
    """The chroma that follows the `sharp` luma, as light; and the rest of it, as values."""
    lit = sharp.relu() + _DARK
    light, small_lit, visible = (reduce(x, plan.reduction) for x in (light, lit, visible))
    (grey, chroma), kernel = split_colour(light), reduce_field(kernel, plan.reduction)
    # A step of Richardson–Lucy gives colour the edges of luma, and each lamp its trail's colour.
    hue = convolve(chroma / (grey.relu() + _DARK), kernel.flip(-2, -1))
    missing = (chroma - convolve(hue * small_lit, kernel)) * visible
    # A curve magnifies ringing in the dark, so there a large remainder is put down to clipping.
    missing = missing.lerp(_COLOUR_ERROR * (missing / _COLOUR_ERROR).tanh(), curved)
    detail = deconvolve_admm(missing, kernel, plan.steps, recompute=recompute)
    hue, detail = (enlarge(x, plan.reduction, sharp.shape[-2:]) for x in (hue, detail))
    return hue * lit, detail


def _finished(
    finish: Network, photo: Measurement, restored: Tensor, residual: Tensor, white: Tensor
) -> Tensor:
    """A network takes out the ripples that a slightly wrong kernel leaves."""
    assert photo.gamma is not None
    # A colour beyond the gamut goes far below black, and the network would take that for ringing.
    restored = restored.relu()
    shown, blurred = (_luma_and_chroma(image) for image in (restored.clamp_max(1), photo.image))
    surplus = luma((restored - 1).relu()).tanh()
    inputs = torch.cat((shown, blurred - shown, 4 * residual.clamp(-0.25, 0.25), surplus), 1)
    levels = (photo.gamma - 1, (100 * photo.noise).log1p(), (100 * photo.grain).log1p())
    local = torch.cat((shown[:, :1] - 0.5, blurred[:, :1] - 0.5, white), 1)
    local = avg_pool2d(local, 2, ceil_mode=True)
    context = torch.cat((local, torch.cat(levels, 1).expand_as(local)), 1)
    grey, chroma = finish(inputs, context).split((1, 2), 1)
    if restored.shape[1] == 1:
        return restored + grey
    # It may move the colour that is there, and adds none to grey.
    colour = (shown[:, 1:].abs() + blurred[:, 1:].abs()).sum(1, keepdim=True)
    return restored + merge_colour(grey, chroma.clamp(-colour, colour))


def _luma_and_chroma(image: Tensor) -> Tensor:
    return torch.cat(split_colour(image.expand(-1, 3, -1, -1)), 1)
