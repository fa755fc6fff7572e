"""The blurred image as one level of the pyramid sees it."""

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._batches import for_frames
from ..functional._borders import extend_for_kernel, local_mean, pad_to
from ..functional._differences import at_differences, inner_differences
from ..functional._fourier import to_spectrum
from ..functional._photometry import apply_gamma, masked_mean, quantile, tone_slope
from ..functional._resampling import shrink
from ..functional._thresholds import squared_magnitude
from ..steps import BlurredGradients, Context
from .preprocessed import PreprocessedImage
from .pyramid import Level

_BRIGHT = 0.8
_CLIPPED = 0.999  # in all channels
_COARSE_NOISE = 0.7
_GLARE = 0.12  # the share of clipped pixels nearby at which an edge counts half
_SHADOW_WEIGHT = 0.7  # power of the slope: the eye sees more in shadows, and they hold less noise
_BORDER = 0.3  # of the kernel's size: part of the blur of an edge so near lies outside the photo
_BATCHED = (
    "blurred",
    "mask",
    "noise",
    "clipped",
    "tone_curve",
    "exposure",
    "white",
    "gradient_weights",
)


def observe(
    photo: PreprocessedImage,
    kernel: Tensor,
    level: Level,
    settings: Settings,
    members: Tensor | None = None,
    frames: int = 1,
) -> Context:
    """Luma in linear light, under the photo's tone curve or the paper's gamma.

    `members` says for each kernel which photo it belongs to, if some have several. The `frames` of
    an image are all brightened as the first is.
    """
    grey, curve, size = photo.linear(), photo.curve, level.kernel_size
    if settings.gamma != 1:
        grey, curve = apply_gamma(photo.grey, settings.gamma), torch.ones_like(curve)
    planes = shrink(torch.cat((grey, photo.valid, photo.white), 1), level.scale)
    image, valid, white = planes.split(1, 1)
    noise, exposure, weights = photo.noise, torch.ones_like(curve), torch.ones_like(valid)
    if settings.skip_highlights:
        weights = 1 - shrink(photo.highlights(), level.scale)
    if settings.even_exposure:
        exposure = for_frames(_exposure(image[::frames], valid[::frames]), frames)
        noise = noise.maximum(_COARSE_NOISE * photo.coarse_noise)
        noise = noise * exposure / tone_slope(masked_mean(image, valid), curve)
        weights = weights * _as_the_eye_sees(planes[:, ::2], valid, curve, size)
        image = image * exposure
    weights = at_differences(weights)
    if settings.balance_edges:
        weights = weights * _evened(image, valid, size)

    # Under a tone curve white may hide a brighter lamp, and so it may wherever the light clips.
    bounded = (curve == 1) & (photo.white.amax((1, 2, 3), keepdim=True) < _CLIPPED)

    blurred = extend_for_kernel(image, (size, size))
    shape = blurred.shape[-2:]
    context = Context(
        blurred,
        pad_to(valid, shape),
        noise * level.scale,
        kernel,
        level=level.depth,
        temperature=level.temperature,
        frames=frames,
        margin=(shape[0] - image.shape[-2], shape[1] - image.shape[-1]),
        clipped=pad_to(white, shape),
        tone_curve=curve[::frames],
        exposure=exposure[::frames],
        white=exposure.where(bounded, torch.inf)[::frames],
        patch_size=max(int(settings.patch_fraction * sum(photo.grey.shape[-2:]) / 2), 1),
        soft=level.soft,
        gradient_weights=weights,
        border=int(_BORDER * size) if settings.balance_edges else 0,
    )

    def for_each(part: Tensor) -> Tensor:
        return part if members is None else part.index_select(0, members)

    gradients = BlurredGradients(*map(for_each, context.gradient_data))
    context = context._replace(**{name: for_each(getattr(context, name)) for name in _BATCHED})  # type: ignore[arg-type]
    return context.with_cached(spectrum=for_each(to_spectrum(blurred)), gradient_data=gradients)


def _exposure(image: Tensor, valid: Tensor) -> Tensor:
    """Brings the bright parts near white."""
    stride = max(min(image.shape[-2:]) // 64, 1)
    bright = quantile(image[..., ::stride, ::stride], 0.99, valid[..., ::stride, ::stride] > 0.5)
    return (_BRIGHT / bright.clamp_min(0.02)).clamp_min(1)


def _as_the_eye_sees(light_and_white: Tensor, valid: Tensor, curve: Tensor, size: int) -> Tensor:
    """More weight in shadows. Less beside a large light, whose clipped edges look unshaken."""
    nearby, glare = local_mean(light_and_white, size / 4, size).split(1, 1)
    slope = tone_slope(nearby, curve)
    shadows = (slope / masked_mean(slope, valid)) ** _SHADOW_WEIGHT
    return shadows / (1 + (curve > 1) * (glare / _GLARE).square())


def _evened(image: Tensor, valid: Tensor, size: int) -> Tensor:
    """Less weight in the busiest places, so that no one structure decides the kernel."""
    energy = local_mean(squared_magnitude(inner_differences(image)), size / 2, 2 * size + 1).relu()
    return (energy / (masked_mean(energy, at_differences(valid)) + 1e-12) + 0.5).rsqrt()
