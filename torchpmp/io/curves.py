"""The tone curve that a file states, and its values as the solver can take them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..functional._photometry import CAMERA_GAMMA, to_light, to_values
from .photo import Photo

_LINEAR, _PQ, _HLG = 8, 16, 18
_COUNTS = 2**14 / 65535  # of white: a sensor has at most 14 bits
_M1, _M2, _C1, _C2, _C3 = 2610 / 16384, 2523 / 32, 107 / 128, 2413 / 128, 2392 / 128
_A, _B, _C = 0.17883277, 0.28466892, 0.55991073


class Toned(NamedTuple):
    pixels: Tensor
    gamma: float | None  # None unless the file says something to go by
    back: Callable[[Tensor], Tensor] = lambda pixels: pixels


def toned(photo: Photo) -> Toned:
    """An sRGB tag says little, since programs add it to anything. PQ and HLG become a power."""
    kept = photo.metadata
    curve = kept.cicp[1] if kept.cicp else None
    if curve in _HDR:
        decode, encode = _HDR[curve]
        light = decode(photo.pixels.clamp(0, 1))
        peak = light.max().clamp_min(1e-6)

        def back(pixels: Tensor) -> Tensor:
            return encode((peak * to_light(pixels, CAMERA_GAMMA)).clamp(0, 1))

        return Toned(to_values(light / peak, CAMERA_GAMMA), CAMERA_GAMMA, back)
    if photo.peak != 1:  # the layer finds its own range, and in the file's values
        plain = toned(replace(photo, peak=1))
        return Toned(photo.pixels * photo.peak, plain.gamma, lambda pixels: pixels / photo.peak)
    untagged = not (kept.cicp or kept.icc_profile or kept.gamma)
    if untagged and photo.sample_type is np.uint16 and photo.depth == 16:
        # A picture is scaled to fill its depth. Counts are stored as they came, and are linear.
        return Toned(photo.pixels, None if (photo.pixels > _COUNTS).any() else 1.0)
    if kept.cicp or kept.has_plain_colour():
        return Toned(photo.pixels, 1.0 if curve == _LINEAR else None)
    return Toned(photo.pixels, min(max(1 / (kept.gamma or 1), 1), 3))


def _pq_light(values: Tensor) -> Tensor:
    root = values ** (1 / _M2)
    return ((root - _C1).relu() / (_C2 - _C3 * root)) ** (1 / _M1)


def _pq_values(light: Tensor) -> Tensor:
    return ((_C1 + _C2 * light**_M1) / (1 + _C3 * light**_M1)) ** _M2


def _hlg_light(values: Tensor) -> Tensor:
    return torch.where(values < 0.5, values.square() / 3, (((values - _C) / _A).exp() + _B) / 12)


def _hlg_values(light: Tensor) -> Tensor:
    return torch.where(light < 1 / 12, (3 * light).sqrt(), _A * (12 * light - _B).log() + _C)


_HDR = {_PQ: (_pq_light, _pq_values), _HLG: (_hlg_light, _hlg_values)}  # ITU-R BT.2100
