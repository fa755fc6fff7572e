"""Richardson–Lucy for photos with clipped lights (Whyte, Sivic and Zisserman, 2011)."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._settings import MOST_STEPS
from ..functional._borders import crop_like, extend_for_kernel, pad_to
from ..functional._fourier import apply_spectrum, conjugate, kernel_to_spectrum
from ..functional._photometry import apply_gamma
from ..functional._resampling import gaussian_kernel
from .unrolling import Runner

_CLIP_SHARPNESS = 50
_BRIGHT = 0.9
_STEPS = 50


def deconvolve_saturated(
    blurred: Tensor, kernel: Tensor, curve: Tensor, smoothness: float, run: Runner
) -> Tensor:
    """Deconvolve in linear light, with a smooth clip in the model of the camera.

    Bright pixels cannot be recovered well. The others are updated only from data that no bright
    pixel reaches, so that its errors do not spread as ringing. Stopping early is what smooths.
    """
    light = extend_for_kernel(apply_gamma(blurred, curve), kernel.shape[-2:])
    shape = light.shape[-2:]
    seen = pad_to(torch.ones_like(blurred[:, :1]), shape)
    transfer = kernel_to_spectrum(kernel, shape)
    adjoint = conjugate(transfer)
    footprint = kernel_to_spectrum((kernel > 0).to(kernel.dtype), shape)
    feather = kernel_to_spectrum(gaussian_kernel(3.0, min(21, min(shape) - 1), light), shape)

    def advance(latent: Tensor) -> Tensor:
        reblurred = apply_spectrum(latent, transfer).clamp_min(0)
        response = reblurred - softplus(reblurred - 1, _CLIP_SHARPNESS)
        slope = torch.sigmoid(_CLIP_SHARPNESS * (1 - reblurred))
        error = ((light + 1e-4) / (response + 1e-4) - 1) * slope * seen

        bright = (latent.amax(1, keepdim=True) > _BRIGHT).to(latent.dtype)
        untouched = apply_spectrum(bright, footprint) < 0.5
        near_bright = (3 * apply_spectrum(bright, feather)).clamp(0, 1)
        from_untouched = apply_spectrum(error * untouched, adjoint)
        from_all = apply_spectrum(error, adjoint)
        return latent * (1 + torch.lerp(from_untouched, from_all, near_bright)).clamp_min(0)

    latent = light
    for _ in range(max(round(min(_STEPS / smoothness, MOST_STEPS)), 1)):
        latent = run(advance, latent)
    return apply_gamma(crop_like(latent, blurred), 1 / curve)
