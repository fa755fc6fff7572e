"""How far a kernel can be trusted, judged from the blurred photo alone."""

import math
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..functional import kernel_to_transfer
from ..functional._borders import crop_like, extend_for_kernel
from ..functional._differences import differences_power, inner_differences
from ..functional._fourier import from_spectrum, power, to_spectrum
from ..functional._kernels import PLANE, spread
from ..functional._photometry import luma, noise_level
from ..functional._thresholds import squared_magnitude
from .region import highlights

# Where each measure takes confidence from 0 to 1. Set on synthetic shake, sharp photos, and photos
# that are blurred in part.
_EVIDENCE_RAMP = (0.04, 0.14)
_MISFIT_RAMP = (0.16, 0.07)
_BLOCK = 32
_SMALLEST_SIDE = 8
_WINDOW = 400


def kernel_confidence(blurred: Tensor, kernel: Tensor) -> Tensor:
    """(B,) in [0, 1]: high if undoing the kernel helps, and no part of the photo defies it."""
    if min(blurred.shape[-2:]) < _SMALLEST_SIDE:
        return blurred.new_zeros(len(blurred))
    evidence, misfit = measures(blurred, kernel)
    return (_ramp(evidence, *_EVIDENCE_RAMP) * _ramp(misfit, *_MISFIT_RAMP)).nan_to_num()


def measures(blurred: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Evidence for the kernel over no blur, and the misfit of the worst blocks. Each is (B,).

    Evidence: with an inverse filter scaled to keep volume, the logarithm of the gradients' size is
    a negative log-likelihood, which the right kernel lowers. Misfit: a blurred block holds only
    noise at the frequencies that the kernel removes.
    """
    grey = _windows(luma(blurred), 3 * max(kernel.shape[-2:]))
    periodic = extend_for_kernel(grey, kernel.shape[-2:])
    spectrum, roughness = to_spectrum(periodic), differences_power(periodic)
    transfer = kernel_to_transfer(kernel, periodic.shape[-2:])
    passed, noise = power(transfer), noise_level(grey.flatten(1, 2)[:, None])
    block = min(_BLOCK, (min(grey.shape[-2:]) - 1) // 4 * 2)

    def gradient_energy(response: Tensor) -> Tensor:
        image = crop_like(from_spectrum(spectrum * response, periodic.shape[-2:]), grey)
        return squared_magnitude(inner_differences(image))[:, :, 0]

    def whitened(passed: Tensor, phase: Tensor | float) -> Tensor:
        band = (-roughness * spread(kernel).square() / 16).exp()  # where the shake leaves signal
        gain = (passed + 2e-3 + (noise / 0.05).square() * roughness).rsqrt()
        volume = (gain.log() * band).sum(PLANE, keepdim=True) / band.sum(PLANE, keepdim=True)
        return avg_pool2d(gradient_energy(gain * band / volume.exp() * phase).sqrt(), 2)

    plain = whitened(torch.ones_like(passed), 1.0)
    undone = whitened(passed, transfer.conj() * (passed + 1e-4).rsqrt())
    floor = 0.3 * plain.mean((1, 2, 3), keepdim=True) + 1e-6
    gains = avg_pool2d(((plain + floor) / (undone + floor)).log(), block // 2).flatten(1)
    weights = avg_pool2d(plain, block // 2).flatten(1)
    evidence = (gains * weights).sum(1) / (weights.sum(1) + 1e-4)

    smooth = (-roughness / 4).exp()
    removed = smooth * (1 - passed / (passed + 4e-3 * roughness + 1e-3))
    from_noise = noise.square() * (removed.square() * roughness).mean(PLANE, keepdim=True)
    excess = avg_pool2d(gradient_energy(removed), block) - 2 * from_noise
    energy = avg_pool2d(gradient_energy(smooth), block)
    shares = excess / (energy + energy.mean((1, 2, 3), keepdim=True) + 1e-8)
    unclipped = avg_pool2d(highlights(grey)[..., :-1, :-1], block) == 0
    shares = (shares * unclipped).flatten(1)
    return evidence, shares.topk(math.ceil(shares.shape[1] / 16)).values.mean(1)


def _windows(grey: Tensor, least: int) -> Tensor:
    """A small photo whole; of a large one, up to nine windows spread over it, as channels."""
    side = max(_WINDOW, least)

    def spans(length: int) -> list[slice]:
        if length <= 3 * side:
            return [slice(None)]
        return [
            slice(start, start + side)
            for start in range((length // 3 - side) // 2, length - side + 1, length // 3)
        ]

    rows, columns = map(spans, grey.shape[-2:])
    return torch.cat([grey[..., row, column] for row, column in product(rows, columns)], 1)


def _ramp(value: Tensor, zero: float, one: float) -> Tensor:
    return ((value - zero) / (one - zero)).clamp(0, 1)
