"""The blurred image as one level of the pyramid sees it."""

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._borders import convolve, crop_like, extend_for_kernel, interior, pad_to
from ..functional._differences import differences_power, inner_differences
from ..functional._fourier import (
    as_spectrum,
    power,
    relative_power,
    spectrum_to_kernel,
    to_spectrum,
)
from ..functional._kernel_step import lag_grid, smoothed_power
from ..functional._kernels import PLANE
from ..functional._minima import dilate
from ..functional._photometry import apply_gamma, quantile, tone_slope
from ..functional._resampling import gaussian_kernel, shrink
from ..functional._thresholds import squared_magnitude
from ..steps._context import Context, LevelData
from .preprocessed import PreprocessedImage
from .pyramid import Level

_UNIT_AREA = 144**2
_BRIGHT = 0.8
_GRAIN = 0.7
_GLARE = 0.12  # the share of clipped pixels nearby at which an edge counts half
_SHADOW_WEIGHT = 0.7  # power of the slope: the eye sees more in shadows, and they hold less noise
_RIM = 0.3  # of the kernel's size


def observe(
    photo: PreprocessedImage,
    kernel: Tensor,
    level: Level,
    settings: Settings,
    members: Tensor | None = None,
) -> Context:
    """Luma in linear light, under the photo's tone curve or the paper's gamma.

    `members` says for each kernel which photo it belongs to, if some have several.
    """
    assert photo.gamma is not None
    grey, gamma, scale, kernel_size = photo.linear(), photo.gamma, level.scale, level.kernel_size
    if settings.gamma != 1:
        grey, gamma = apply_gamma(photo.grey, settings.gamma), torch.ones_like(gamma)
    highlights = [photo.highlights()] if settings.skip_highlights else []
    planes = shrink(torch.cat((grey, photo.valid, photo.white, *highlights), 1), scale)
    image, valid, white = planes[:, :3].split(1, 1)
    nearby, surrounded, glare = _local_mean(planes[:, :3], kernel_size / 4, kernel_size).split(1, 1)
    usable = valid * (3 * surrounded - 1.9).clamp(0, 1)  # a mask's edge is a border too
    if highlights:
        usable = usable * (1 - planes[:, 3:])

    noise, gain, weights = photo.noise, torch.ones_like(gamma), _at_gradients(usable)
    if settings.even_exposure:
        gain, slope = _exposure_gain(image, valid), tone_slope(nearby, gamma)
        noise = noise.maximum(_GRAIN * photo.grain) * gain / tone_slope(_mean(image, valid), gamma)
        weights = weights * _at_gradients(slope / _mean(slope, valid)) ** _SHADOW_WEIGHT
        # Clipping steepens the edges of a large light, so that they look unshaken.
        weights = weights / _at_gradients(1 + (gamma > 1) * (glare / _GLARE).square())
        image = image * gain
    periodic = extend_for_kernel(image, (kernel_size, kernel_size))
    shape, gradients = periodic.shape[-2:], inner_differences(image)

    edge_weights, strength = weights, squared_magnitude(gradients)
    if settings.balance_edges:
        weights = weights * _evened(strength, _at_gradients(valid), kernel_size)
        # Part of the blur of an edge near the border lies outside the photo.
        edge_weights = weights * interior(gradients, int(_RIM * kernel_size))
    spectrum = to_spectrum(gradients * weights, shape)
    # The latent image echoes the last kernel's faults in every pixel, so more pixels do not
    # average them out, and a fixed weight would let a large image's kernel break into beads.
    area = (valid.sum(PLANE, keepdim=True) / _UNIT_AREA).clamp_min(1)
    lags = spectrum_to_kernel(
        as_spectrum(power(spectrum).sum(2)), shape, (2 * kernel_size - 1,) * 2
    )
    roughness = differences_power(*lag_grid(kernel_size), image)

    def for_each(part: Tensor) -> Tensor:
        return part if members is None else part.index_select(0, members)

    blurred, noise, area = for_each(periodic), for_each(noise * scale), for_each(area)
    mask, clipped = for_each(pad_to(planes[:, 1:3], shape)).split(1, 1)
    ceiling = for_each(gain.where(gamma == 1, torch.inf))
    data = LevelData(
        image=crop_like(blurred, image),
        gradients=for_each(gradients),
        contrast=for_each((_mean(strength, _at_gradients(valid))[:, 0] + 1e-6).sqrt()),
        spectrum=for_each(to_spectrum(periodic)),
        gradient_spectrum=for_each(spectrum),
        gradient_power=for_each(relative_power(smoothed_power(lags, lag_grid(kernel_size)))),
        usable=_at_gradients(for_each(usable * (1 - dilate(white, 1)))),
        edge_weights=for_each(edge_weights),
        area=area,
        roughness=roughness,
        speckle=area * (noise / 0.01).square() * roughness,
        clipped=clipped,
        bounds=(torch.zeros_like(ceiling), ceiling),
        patch_size=max(int(settings.patch_fraction * sum(photo.grey.shape[-2:]) / 2), 1),
        soft=level.soft,
    )
    return Context(
        blurred, mask, noise, kernel, level=level.depth, temperature=level.temperature, data=data
    )


def _exposure_gain(image: Tensor, valid: Tensor) -> Tensor:
    """Brings the bright parts near white."""
    stride = max(min(image.shape[-2:]) // 64, 1)
    bright = quantile(image[..., ::stride, ::stride], 0.99, valid[..., ::stride, ::stride] > 0.5)
    return (_BRIGHT / bright.clamp_min(0.02)).clamp_min(1)


def _local_mean(planes: Tensor, sigma: float, size: int) -> Tensor:
    return convolve(planes, gaussian_kernel(sigma, size, planes))


def _mean(plane: Tensor, valid: Tensor) -> Tensor:
    weights = valid + 1e-6
    return (plane * weights).sum(PLANE, keepdim=True) / weights.sum(PLANE, keepdim=True)


def _at_gradients(plane: Tensor) -> Tensor:
    return plane[:, None, :, :-1, :-1]


def _evened(strength: Tensor, valid: Tensor, kernel_size: int) -> Tensor:
    """Weights that quieten the busiest places, so that no one structure decides the kernel."""
    energy = _local_mean(strength, kernel_size / 2, 2 * kernel_size + 1).relu()
    return (energy / (_mean(energy, valid) + 1e-12) + 0.5).rsqrt()
