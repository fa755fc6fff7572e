"""Losses that forgive a shift: a kernel moved one way and its image the other explain one photo."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import as_batch, as_kernels, full_precision
from ..functional._alignment import align, best_shift
from ..functional._differences import differences_power
from ..functional._fourier import as_factor, correlate, fast_size, from_spectrum, power, to_spectrum
from ..functional._kernels import fit_window, identity_like, rescaled
from ..functional._resampling import translate

_NOISE_TO_SIGNAL = 0.005  # of a typical photo's gradients
_FLOOR = 1e-9  # a perfect item then has a finite logarithm, and no gradient
# Errors this small are as good as none. Without them, the best items would have the most say.
_KERNEL_LOSS_FLOOR, IMAGE_LOSS_FLOOR = 0.3, 2e-5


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


def kernel_loss(kernel: Tensor, true_kernel: Tensor, scale: float = 1) -> Tensor:
    """Each kernel's error at its best shift, in quarter pixels: (B,). The sizes may differ.

    One term weighs each frequency as the deconvolution of a natural image would. The other is the
    squared L1 distance, which sees the faint haze that the first forgives. Good kernels score
    below 2. A true kernel of zeros is a missing one: its error is one, with no gradient.

    For the kernel of a coarse level, pass that level's `scale`, by which the truth is shrunk.

    >>> import torch
    >>> shake = torch.eye(5).expand(1, 1, 5, 5) / 5
    >>> bool(kernel_loss(shake, shake) < 1e-3)
    True
    """
    kernel, true_kernel = as_batch(kernel, "kernel"), as_batch(true_kernel, "true_kernel")
    found, true = _in_one_window(kernel, true_kernel, scale)
    side = found.shape[-1]
    with full_precision(found):
        true = translate(true, *best_shift(found.detach(), true.detach()))

    roughness = differences_power(side, side, found) + 0.01
    wiener = 1 / (power(to_spectrum(true)) + _NOISE_TO_SIGNAL * roughness)
    excess = (power(to_spectrum(found - true)) * wiener / roughness).sum((1, 2, 3))
    unavoidable = _NOISE_TO_SIGNAL * wiener.sum((1, 2, 3))
    error = excess / unavoidable + 4 * (found - true).abs().sum((1, 2, 3)).square()
    return error.clamp_min(_FLOOR).where(true_kernel.flatten(1).any(1), 1)


def sequence_loss(iterates: Sequence[Any], truth: Tensor, decay: float = 0.9) -> Tensor:
    """A loss on all the `iterates` of a stage: (B,).

    It is a weighted mean of the logarithms of their errors. As in RAFT (Teed and Deng, 2020), each
    counts `decay` times as much as the next. The deconvolver's `truth` is the sharp images, and
    its error is `image_loss`. The estimator's is the true kernels, and its error is `kernel_loss`
    times the square of the error that a Wiener filter would leave with that kernel.

    >>> import torch, torchpmp
    >>> iterates = torchpmp.KernelEstimator(5, "fast").iterates(torch.rand(2, 1, 32, 32))
    >>> sequence_loss(iterates, torch.eye(5).expand(2, 1, 5, 5) / 5).shape
    torch.Size([2])
    """
    if not 0 <= decay <= 1:
        raise ValueError(f"decay must be from 0 to 1, not {decay!r}")
    if not iterates:  # of an empty batch
        return truth.new_zeros(0)
    if hasattr(iterates[-1], "kernel"):
        truth = as_kernels(truth, iterates[-1].latent, "the true kernel")
        errors = [_kernel_error(each.kernel, truth, each.scale) for each in iterates]
    else:
        errors = [image_loss(each.image, truth) + IMAGE_LOSS_FLOOR for each in iterates]
    weights = [decay**later for later in reversed(range(len(iterates)))]
    terms = [weight * error.log() for weight, error in zip(weights, errors)]
    return torch.stack(terms).sum(0) / sum(weights)


def _kernel_error(kernel: Tensor, true_kernel: Tensor, scale: float) -> Tensor:
    """Under `kernel_loss` alone, a solver learns to hedge with wide kernels."""
    distance = kernel_loss(kernel, true_kernel, scale) + _KERNEL_LOSS_FLOOR
    error = distance * wiener_error(kernel, true_kernel, scale).square()
    return error.where(true_kernel.flatten(1).any(1), 1)


def wiener_error(kernel: Tensor, true_kernel: Tensor, scale: float = 1) -> Tensor:
    """(B,): a typical photo's squared error after a Wiener filter for `kernel`, at its best shift.

    `kernel_loss` counts a kernel that is too wide like one that is too thin. This knows that the
    first over-sharpens, which is the greater harm.
    """
    found, true = _in_one_window(kernel, true_kernel, scale)
    side = found.shape[-1]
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


def _in_one_window(kernel: Tensor, true_kernel: Tensor, scale: float) -> tuple[Tensor, Tensor]:
    """Both at the first one's `scale`, in a square with room for any shift between them."""
    if not 0 < scale <= 1:
        raise ValueError(f"scale must be a level's, above 0 and at most 1, not {scale!r}")
    size = max(true_kernel.shape[-2:])
    if scale < 1:
        square, size = fit_window(true_kernel, size, size), math.ceil(size * scale + 2) | 1
        with full_precision(square):
            true_kernel = rescaled(square, scale, size)
    side = fast_size(max(kernel.shape[-2:]) + size)
    return fit_window(kernel, side, side), fit_window(true_kernel, side, side)
