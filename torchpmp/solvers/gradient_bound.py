"""A bound on how much an image's gradient may grow as it passes back through an alternation.

One image in a few dozen is on the edge between two kernels, and its exact gradient is hundreds of
times the usual one. Each image is bounded by its own gradient, and so never by its neighbours'.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..functional._thresholds import wants_gradient

Alternate = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def with_bounded_gradient(
    alternate: Alternate, kernel: Tensor, growth: float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`alternate(kernel)`, which gives a kernel, a latent image and a threshold."""
    if growth is None or not wants_gradient(kernel):
        return alternate(kernel)
    kernel, limit = _Clip.apply(kernel)
    kernel, latent, threshold = alternate(kernel)
    kernel, latent = _Measure.apply(kernel, latent, growth * limit)
    return kernel, latent, threshold


class _Clip(torch.autograd.Function):
    """The gradient of its second output is the most that the first one's may be."""

    generate_vmap_rule = True

    @staticmethod
    def forward(kernel: Tensor) -> tuple[Tensor, Tensor]:
        return kernel.clone(), torch.zeros_like(kernel[..., :1, :1])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor, limit: Tensor) -> Tensor:
        norm = _norm(grad)
        return grad * (limit / norm.clamp_min(1e-30)).where(norm > limit, 1).detach()


class _Measure(torch.autograd.Function):
    """Sends the norm of its outputs' gradients back as that of `limit`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(kernel: Tensor, latent: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
        return kernel.clone(), latent.view_as(latent)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, of_kernel: Tensor, of_latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return of_kernel, of_latent, _norm(of_kernel) + of_latent.abs().sum((2, 3), keepdim=True)


def _norm(grad: Tensor) -> Tensor:
    return torch.linalg.vector_norm(grad, dim=(2, 3), keepdim=True)
