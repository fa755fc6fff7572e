"""What is worked out once about a photo: its range, the pixels that count, and its noise."""

from functools import partial

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._photometry import (
    CAMERA_GAMMA,
    blockiness,
    clipped,
    luma,
    noise_at_two_scales,
    to_light,
)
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
from ..solvers.preprocessed import PreprocessedImage
from .groups import in_groups

_DARK = 0.02


def preprocess(batch: Tensor, settings: Settings, mask: Tensor | None = None) -> PreprocessedImage:
    """Of (B, C, H, W) values in any range. Where a boolean `mask` is false, nothing counts."""
    photo = PreprocessedImage(*in_groups(partial(_describe, settings), settings, batch, mask))
    stated = settings.tone_curve
    curve = None if isinstance(stated, str) else torch.full_like(photo.noise, stated)
    return photo._replace(tone_curve=curve, source=batch)


def _describe(settings: Settings, batch: Tensor, mask: Tensor | None) -> tuple[Tensor, ...]:
    image, valid, black, span = _scene(batch, settings, mask)
    grey, stated = luma(image), settings.tone_curve
    noise, coarse_noise = noise_at_two_scales(grey, valid)
    levels = (200 * noise).log1p(), ((coarse_noise + 5e-4) / (noise + 5e-4)).log(), blockiness(grey)
    curve = CAMERA_GAMMA if isinstance(stated, str) else stated
    light, white = in_strips(partial(_lit, curve=curve), image).split(1, 1)
    planes = image, grey, valid, light, white.detach()
    return *planes, noise, coarse_noise, black, span, torch.cat(levels, 1).detach()


def _scene(batch: Tensor, settings: Settings, mask: Tensor | None) -> tuple[Tensor, ...]:
    """The image from 0 to 1, the pixels that show the shaken scene, and its black and span."""
    valid = batch.detach().sum(1, keepdim=True).isfinite()
    valid = valid if mask is None else valid & mask
    if settings.preprocess:
        valid = valid & ~defects(batch.detach().mean(1, keepdim=True), valid)
    any_range = settings.preprocess and settings.value_range == "auto"
    if any_range:
        black, span = value_range(batch, valid)
    else:
        low, high = (0, 1) if settings.value_range == "auto" else settings.value_range
        black, span = (torch.full_like(batch[:, :1, :1, :1], v) for v in (low, high - low))
    image = batch.where(valid, black).sub_(black) / span
    if settings.preprocess:
        grey = image.detach().mean(1, keepdim=True)
        graphics = flat_borders(grey) | overlays(grey, valid, span.detach())
        valid = valid & ~(graphics | is_mosaic(batch))
    if any_range and batch.shape[1] > 1:
        gains = channel_gains(image, valid)
        image, span = image * gains, span / gains
    return filled(image, valid), valid.to(image.dtype), black, span


def _lit(image: Tensor, curve: float) -> Tensor:
    """Luma in linear light, and how far it is a mere bound: wholly, once a major channel clips."""
    channels = to_light(image, curve)
    light = luma(channels)
    share = luma(clipped(image) * channels.detach()) / light.detach().clamp_min(_DARK)
    return torch.cat((light, 1 - (1 - share.clamp(0, 1)) ** 3), 1)
