"""What is worked out once about a photo: its range, the pixels that count, and its noise."""

from functools import partial

import torch
from torch import Tensor

from .._settings import Settings
from .._stated import Stated
from ..functional._photometry import (
    CAMERA_GAMMA,
    blockiness,
    clipped,
    luma,
    noise_at_two_scales,
    noise_in_luma,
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


def preprocess(
    batch: Tensor, settings: Settings, stated: Stated | None = None
) -> PreprocessedImage:
    """Of (B, C, H, W) values in any range. What is `stated` is not measured."""
    stated = Stated.of(batch, settings) if stated is None else stated
    photo = PreprocessedImage(*in_groups(partial(_describe, settings), settings, batch, *stated))
    if stated.noise is not None:
        photo = photo._replace(channel_noise=stated.noise.view(-1, 1, 1, 1) / photo.span)
    known = settings.tone_curve
    curve = None if isinstance(known, str) else torch.full_like(photo.noise, known)
    return photo._replace(tone_curve=curve, source=batch)


def _describe(settings: Settings, batch: Tensor, *facts: Tensor | None) -> tuple[Tensor, ...]:
    stated = Stated(*facts)
    image, valid, black, span = _scene(batch, settings, stated)
    grey = luma(image)
    if stated.noise is None:
        noise, coarse_noise = noise_at_two_scales(grey, valid)
    else:
        noise = coarse_noise = stated.noise.view(-1, 1, 1, 1) * noise_in_luma(1 / span, image)
    levels = (200 * noise).log1p(), ((coarse_noise + 5e-4) / (noise + 5e-4)).log(), blockiness(grey)
    curve = CAMERA_GAMMA if isinstance(settings.tone_curve, str) else settings.tone_curve
    light, white = in_strips(partial(_lit, curve=curve), image).split(1, 1)
    planes = image, grey, valid, light, white.detach()
    return *planes, noise, coarse_noise, black, span, torch.cat(levels, 1).detach()


def _scene(batch: Tensor, settings: Settings, stated: Stated) -> tuple[Tensor, ...]:
    """The image from 0 to 1, the pixels that show the shaken scene, and its black and span."""
    valid = batch.detach().sum(1, keepdim=True).isfinite()
    valid = valid if stated.mask is None else valid & stated.mask
    if settings.preprocess:
        valid = valid & ~defects(batch.detach().mean(1, keepdim=True), valid)
    any_range = settings.preprocess and stated.value_range is None
    if any_range:
        black, span = value_range(batch, valid)
    elif stated.value_range is None:
        black, span = (torch.full_like(batch[:, :1, :1, :1], value) for value in (0, 1))
    else:
        black, white = stated.value_range[..., None, None].unbind(1)
        span = white - black
    image = batch.where(valid, black).sub_(black) / span
    if settings.preprocess:
        grey = image.detach().mean(1, keepdim=True)
        graphics = flat_borders(grey) | overlays(grey, valid, span.detach().mean(1, keepdim=True))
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
