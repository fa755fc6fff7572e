"""One call for each job. Every function is batched and differentiable."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ._checks import KernelSize, as_batch, as_field, as_mask, full_precision, like
from ._presets import preset_settings
from .functional._fields import blur_by_field
from .nn import Deblurred, PMPDeblur, load_weights
from .nn._scorer import ScoringNetwork
from .solvers.description import describe
from .solvers.scoring.fall_back import assess


def deblur(
    blurred: Tensor,
    kernel_size: KernelSize = "auto",
    preset: str = "default",
    *,
    weights: str | Path | None = None,
    mask: Tensor | None = None,
    **settings: Any,
) -> Deblurred:
    """Find the blur kernel and the sharp image of each shaken photo.

    Args:
        blurred: Floats, as a rule in [0, 1], as (B, C, H, W), (C, H, W) or (H, W).
        kernel_size: Odd side of a window that holds the shake, or "auto" to measure it.
        preset: "default", "fast" or "paper".
        weights: A file from `torchpmp train`. It brings its own preset and settings.
        mask: (B, 1, H, W) or (H, W). Where it is zero, a pixel takes no part and stays as it was.
        **settings: Keywords of `PMPDeblur`, such as `smoothness=2`.

    Returns:
        `(image, kernel)`: the image in the input's shape, not clamped, and (B, 1, n, n) kernels.
        The pair also has a `confidence` and a `field`: see `Deblurred`.

    >>> import torch
    >>> image, kernel = deblur(torch.rand(3, 40, 40), kernel_size=7)
    >>> image.shape, kernel.shape
    (torch.Size([3, 40, 40]), torch.Size([1, 1, 7, 7]))
    """
    return _layer(preset, weights, kernel_size=kernel_size, **settings).deblur(blurred, mask)


def estimate_kernel(
    blurred: Tensor,
    kernel_size: KernelSize = "auto",
    preset: str = "default",
    *,
    weights: str | Path | None = None,
    mask: Tensor | None = None,
    **settings: Any,
) -> Tensor:
    """The (B, 1, n, n) blur kernels alone. The arguments are those of `deblur`.

    >>> import torch
    >>> estimate_kernel(torch.rand(40, 40), kernel_size=7).sum().round(decimals=3)
    tensor(1.)
    """
    return _layer(preset, weights, kernel_size=kernel_size, **settings).estimator(blurred, mask)


def deconvolve(
    blurred: Tensor,
    kernel: Tensor,
    preset: str = "default",
    *,
    weights: str | Path | None = None,
    mask: Tensor | None = None,
    **settings: Any,
) -> Tensor:
    """The sharp images for known kernels: (B, 1, h, w), or one for all, odd-sized with sum 1.

    A (B, rows, columns, h, w) field of kernels is taken too.

    >>> import torch
    >>> deconvolve(torch.rand(3, 40, 40), torch.eye(5) / 5).shape
    torch.Size([3, 40, 40])
    """
    return _layer(preset, weights, **settings).deconvolver(blurred, kernel, mask)


def blur(image: Tensor, kernel: Tensor) -> Tensor:
    """Convolve each image with its kernel. The size stays, as edge pixels are repeated outwards.

    With a (B, rows, columns, h, w) field, the kernel changes smoothly from cell to cell.

    >>> import torch
    >>> blur(torch.tensor([[3.0, 3.0, 6.0]]), torch.ones(1, 3) / 3).round()
    tensor([[3., 4., 5.]])
    """
    batch = as_batch(image, "image")
    with full_precision(batch):
        return like(blur_by_field(batch, as_field(kernel, batch)), image)


def confidence(blurred: Tensor, kernel: Tensor, *, mask: Tensor | None = None) -> Tensor:
    """The share of each photo that its kernel or field would improve: (B,), from 0 to 1.

    It is low for a sharp photo, a moving subject, shallow focus and a failed estimate. `deblur`
    restores that part, and keeps the rest of the input. It has no gradient.

    >>> import torch
    >>> confidence(torch.eye(64), torch.ones(1, 9) / 9)
    tensor([0.])
    """
    batch = as_batch(blurred, "blurred").detach()
    field, mask = as_field(kernel, batch).detach(), as_mask(mask, batch)
    if len(batch) == 0:
        return blurred.new_zeros(0)
    settings = preset_settings("default")
    with full_precision(batch):
        assessment = assess(ScoringNetwork(), describe(batch, settings, mask), field, settings)
        return assessment.shares(batch.new_zeros(())).mean((1, 2, 3)).to(blurred.dtype)


def _layer(preset: str, weights: str | Path | None, **options: Any) -> PMPDeblur:
    return (
        PMPDeblur(preset=preset, **options) if weights is None else load_weights(weights, **options)
    )
