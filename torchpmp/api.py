"""One call for each job. Every function is batched and differentiable."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ._checks import KernelSize, as_batch, as_kernels, full_precision, like
from .functional._borders import convolve
from .nn import Deblurred, Deconvolver, KernelEstimator, PMPDeblur, load_weights
from .solvers.description import describe


def deblur(
    blurred: Tensor,
    kernel_size: KernelSize = "auto",
    preset: str = "default",
    *,
    weights: str | Path | None = None,
    **settings: Any,
) -> Deblurred:
    """Find the blur kernel and the sharp image of each shaken photo.

    Args:
        blurred: Floats in [0, 1], as (B, C, H, W), (C, H, W) or (H, W).
        kernel_size: Odd side of a window that holds the shake, or "auto" to measure it.
        preset: "default", "fast" or "paper".
        weights: A file from `torchpmp train`. It brings its own preset and settings.
        **settings: Keywords of `PMPDeblur`, such as `smoothness=2`.

    Returns:
        `(image, kernel)`: the image in the input's shape, not clamped, and (B, 1, n, n) kernels.
        The pair also has a `confidence`.

    >>> import torch
    >>> image, kernel = deblur(torch.rand(3, 40, 40), kernel_size=7)
    >>> image.shape, kernel.shape
    (torch.Size([3, 40, 40]), torch.Size([1, 1, 7, 7]))
    """
    if weights is not None:
        return load_weights(weights, kernel_size=kernel_size, **settings).deblur(blurred)
    return PMPDeblur(kernel_size, preset, **settings).deblur(blurred)


def estimate_kernel(
    blurred: Tensor, kernel_size: KernelSize = "auto", preset: str = "default", **settings: Any
) -> Tensor:
    """The (B, 1, n, n) blur kernels alone. The arguments are those of `deblur`.

    >>> import torch
    >>> estimate_kernel(torch.rand(40, 40), kernel_size=7).sum().round(decimals=3)
    tensor(1.)
    """
    return KernelEstimator(kernel_size, preset, **settings)(blurred)


def deconvolve(blurred: Tensor, kernel: Tensor, preset: str = "default", **settings: Any) -> Tensor:
    """The sharp images for known kernels: (B, 1, h, w), or one for all, odd-sized with sum 1.

    >>> import torch
    >>> deconvolve(torch.rand(3, 40, 40), torch.eye(5) / 5).shape
    torch.Size([3, 40, 40])
    """
    return Deconvolver(preset, **settings)(blurred, kernel)


def blur(image: Tensor, kernel: Tensor) -> Tensor:
    """Convolve each image with its kernel. The size stays, as edge pixels are repeated outwards.

    >>> import torch
    >>> blur(torch.tensor([[3.0, 3.0, 6.0]]), torch.ones(1, 3) / 3).round()
    tensor([[3., 4., 5.]])
    """
    batch = as_batch(image, "image")
    with full_precision(batch):
        return like(convolve(batch, as_kernels(kernel, batch)), image)


def confidence(blurred: Tensor, kernel: Tensor) -> Tensor:
    """How well each kernel explains the whole of its photo: (B,), from 0 to 1.

    It is low for a sharp photo, a moving subject, shallow focus and a failed estimate. `deblur`
    returns this share of the deconvolution, and the rest of the input. It has no gradient.

    >>> import torch
    >>> confidence(torch.eye(64), torch.ones(1, 9) / 9)
    tensor([0.])
    """
    batch = as_batch(blurred, "blurred").detach()
    kernels = as_kernels(kernel, batch).detach()
    if len(batch) == 0:
        return blurred.new_zeros(0)
    with full_precision(batch):
        return kernel_confidence(describe(batch), kernels, predict_errors).to(blurred.dtype)
