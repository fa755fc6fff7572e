"""Linear maps whose backward pass is their adjoint, and so needs nothing saved."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


def linear_map(forward: Map, adjoint: Map, values: Tensor) -> Tensor:
    """Apply `forward`, which takes any leading axes. Either map may write into slices."""
    if is_transformed(values) or (torch.is_grad_enabled() and values.requires_grad):
        return _Linear.apply(values, forward, adjoint)
    return forward(values)


def is_transformed(values: Tensor) -> bool:
    """Whether a `torch.func` transform is at work on this tensor."""
    return torch.func.debug_unwrap(values, recurse=False) is not values


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, forward: Map, adjoint: Map) -> Tensor:
        return forward(values).detach()  # a view of a temporary could not be written into

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map, Map], output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return linear_map(ctx.maps[1], ctx.maps[0], grad), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return linear_map(ctx.maps[0], ctx.maps[1], tangent)

    @staticmethod
    def vmap(info: Any, axes: tuple[int], values: Tensor, *maps: Map) -> tuple[Tensor, int]:
        return linear_map(maps[0], maps[1], values.movedim(axes[0], 0)), 0
