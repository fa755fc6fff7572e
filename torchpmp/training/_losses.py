"""Losses that forgive a shift: a kernel moved one way and its image the other explain one photo."""

import torch
from torch import Tensor

from .._checks import as_batch, full_precision
from ..functional._alignment import align, best_shift
from ..functional._differences import differences_power
from ..functional._fourier import as_factor, correlate, fast_size, from_spectrum, power, to_spectrum
from ..functional._kernels import fit_window, identity_like
from ..functional._resampling import translate

_NOISE_TO_SIGNAL = 0.005  # of a typical photo's gradients
_FLOOR = 1e-9  # a perfect item then has a finite logarithm, and no gradient


def image_loss(restored: Tensor, sharp: Tensor, max_shift: int = 5) -> Tensor:
    """Each image's mean squared error at its best shift, in quarter pixels: (B,).

    A border of `max_shift` + 1 pixels is left out. No error is below 1e-9, which is 90 dB.

    >>> import torch
    >>> sharp = torch.rand(1, 3, 32, 32)
    >>> image_loss(sharp.roll(2, -1), sharp)
    tensor([1.0000e-09])
    """
    batches = as_batch(restored, "restored"), as_batch(sharp, "sharp")
    with full_precision(batches[0]):
        moved, target = align(*batches, max_shift + 1, max_shift)
    return (moved - target).square().mean((1, 2, 3)).clamp_min(_FLOOR)


def kernel_loss(kernel: Tensor, true_kernel: Tensor) -> Tensor:
    """Each kernel's error at its best shift, in quarter pixels: (B,). The sizes may differ.

    One term weighs each frequency as the deconvolution of a natural image would. The other is the
    squared L1 distance, which sees the faint haze that the first forgives. Good kernels score
    below 2. A true kernel of zeros is a missing one: its error is one, with no gradient.

    >>> import torch
    >>> shake = torch.eye(5).expand(1, 1, 5, 5) / 5
    >>> bool(kernel_loss(shake, shake) < 1e-3)
    True
    """
    kernel, true_kernel = as_batch(kernel, "kernel"), as_batch(true_kernel, "true_kernel")
    side = fast_size(max(kernel.shape[-2:]) + max(true_kernel.shape[-2:]))
    found, true = (fit_window(taps, side, side) for taps in (kernel, true_kernel))
    with full_precision(found):
        true = translate(true, *best_shift(found.detach(), true.detach()))

    roughness = differences_power(side, side, found) + 0.01
    wiener = 1 / (power(to_spectrum(true)) + _NOISE_TO_SIGNAL * roughness)
    excess = (power(to_spectrum(found - true)) * wiener / roughness).sum((1, 2, 3))
    unavoidable = _NOISE_TO_SIGNAL * wiener.sum((1, 2, 3))
    error = excess / unavoidable + 4 * (found - true).abs().sum((1, 2, 3)).square()
    return error.clamp_min(_FLOOR).where(true_kernel.flatten(1).any(1), 1)


def wiener_error(kernel: Tensor, true_kernel: Tensor) -> Tensor:
    """(B,): a typical photo's squared error after a Wiener filter for `kernel`, at its best shift.

    `kernel_loss` counts a kernel that is too wide like one that is too thin. This knows that the
    first over-sharpens, which is the greater harm.
    """
    side = fast_size(max(kernel.shape[-2:]) + max(true_kernel.shape[-2:]))
    found, true = (fit_window(taps, side, side) for taps in (kernel, true_kernel))
    roughness = differences_power(side, side, found) + 0.01  # a scene's power is one over this
    passed = power(to_spectrum(found))
    damped = passed + _NOISE_TO_SIGNAL * roughness
    undone = correlate(to_spectrum(true), to_spectrum(found)) / as_factor(damped)
    with torch.no_grad(), full_precision(found):
        seen = from_spectrum(undone / as_factor(roughness), (side, side))
        seen, point = seen.roll((side // 2, side // 2), (2, 3)), identity_like(found)
        ideal = translate(point, *best_shift(seen, point)).roll((side // 2, side // 2), (2, 3))
    blur = power(undone - to_spectrum(ideal)) / roughness
    return (blur + _NOISE_TO_SIGNAL * passed / damped.square()).mean((1, 2, 3))
