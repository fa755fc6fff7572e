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
from ..functional._validity import defects, filled, flat_borders, is_mosaic, overlays
from ..solvers.preprocessed import PreprocessedImage
from .groups import in_groups
from .light import without_highlights
from .ranges import extremes, found_range, is_picture

_DARK = 0.02


def preprocess(
    batch: Tensor, settings: Settings, stated: Stated | None = None
) -> PreprocessedImage:
    """Of (B, C, H, W) values in any range. What is `stated` is not measured."""
    stated = Stated.of(batch, settings) if stated is None else stated
    *fields, curve = in_groups(partial(_describe, settings), settings, batch, *stated)
    photo = PreprocessedImage(*fields, steepest_curve=curve)  # type: ignore[misc]
    if stated.noise is not None:
        photo = photo._replace(channel_noise=stated.noise.view(-1, 1, 1, 1) / photo.span)
    return photo._replace(tone_curve=None if settings.tone_curve == "auto" else curve, source=batch)


def _describe(settings: Settings, batch: Tensor, *facts: Tensor | None) -> tuple[Tensor, ...]:
    stated = Stated(*facts)
    image, valid, black, span, linear = _scene(batch, settings, stated)
    cut = without_highlights if settings.preprocess else torch.as_tensor
    grey = cut(luma(image))
    if stated.noise is None:
        noise, coarse_noise = noise_at_two_scales(grey, valid)
    else:
        noise = coarse_noise = stated.noise.view(-1, 1, 1, 1) * noise_in_luma(1 / span, image)
    levels = (200 * noise).log1p(), ((coarse_noise + 5e-4) / (noise + 5e-4)).log(), blockiness(grey)
    known, camera = settings.tone_curve, torch.full_like(noise, CAMERA_GAMMA)
    curve = camera.masked_fill(linear, 1) if isinstance(known, str) else known
    light, white = in_strips(lambda strip: _lit(cut(strip), curve), image).split(1, 1)
    planes = image, grey, valid, light, white.detach()
    return (
        *planes,
        noise,
        coarse_noise,
        black,
        span,
        torch.cat(levels, 1).detach(),
        curve * torch.ones_like(noise),
    )


def _scene(batch: Tensor, settings: Settings, stated: Stated) -> tuple[Tensor, ...]:
    """The image from 0 to 1, the pixels that show the shaken scene, and `found_range`."""
    valid = batch.detach().sum(1, keepdim=True).isfinite()
    valid = valid if stated.mask is None else valid & stated.mask
    if settings.preprocess:
        valid = _shaken(batch.detach(), valid)
    linear = torch.zeros_like(valid[..., :1, :1])
    if stated.value_range is not None:
        black, white = stated.value_range[..., None, None].unbind(1)
        span = white - black
    elif settings.preprocess:
        black, span, linear = found_range(batch, valid, linear=settings.tone_curve == 1)
    else:
        black, span = (torch.full_like(batch[:, :1, :1, :1], value) for value in (0, 1))
    image = batch.where(valid, black).sub_(black) / span
    return filled(image, valid), valid.to(image.dtype), black, span, linear


def _shaken(batch: Tensor, valid: Tensor) -> Tensor:
    """The `valid` pixels less defects and graphics, which must have no say in the range either."""
    grey = batch.mean(1, keepdim=True)
    valid = valid & ~defects(grey, valid)
    low, high = extremes(grey, valid)
    picture = is_picture(low, high)
    span = (high - low).where(~picture, 1)
    grey = grey.where(valid, low).sub_(low * ~picture) / span
    return valid & ~(flat_borders(grey) | overlays(grey, valid, span) | is_mosaic(batch))


def _lit(image: Tensor, curve: Tensor | float) -> Tensor:
    """Luma in linear light, and how far it is a mere bound: wholly, once a major channel clips."""
    channels = to_light(image, curve)
    light = luma(channels)
    share = luma(clipped(image) * channels.detach()) / light.detach().clamp_min(_DARK)
    return torch.cat((light, 1 - (1 - share.clamp(0, 1)) ** 3), 1)
