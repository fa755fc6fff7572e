"""A bound on how much an image's gradient may grow as it passes back through an alternation.

One image in a few dozen is on the edge between two kernels, and its exact gradient is hundreds of
times the usual one. Each image is bounded by its own gradient, and so never by its neighbours'.
"""

from typing import Any

import torch
from torch import Tensor

from ..functional._thresholds import wants_gradient


def before_alternation(kernel: Tensor, growth: float | None) -> tuple[Tensor, Tensor | None]:
    """The kernel, whose gradient will be bounded, and what `after_alternation` needs for that."""
    if growth is None or not wants_gradient(kernel):
        return kernel, None
    kernel, limit = _Clip.apply(kernel)
    return kernel, growth * limit


def after_alternation(
    kernel: Tensor, latent: Tensor, limit: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The kernel and the latent image, whose gradients will set the bound."""
    return (kernel, latent) if limit is None else _Measure.apply(kernel, latent, limit)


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
