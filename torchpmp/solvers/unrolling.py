"""What the solvers need in order to be unrolled and trained."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..steps import Context

Result = TypeVar("Result")


def call_step(step: nn.Module, value: Tensor, context: Context, like: Tensor) -> Tensor:
    """Call a step, which may be the user's. It must give a tensor of the shape of `like`."""
    result = step(value, context)
    if not isinstance(result, Tensor) or result.shape != like.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"the step {type(step).__name__} gave {found}: it must keep the shape "
            f"{tuple(like.shape)}, whatever the image's size and batch"
        )
    return result


def recomputed(function: Callable[..., Result], *arguments: Any, enabled: bool) -> Result:
    """Call `function`. If `enabled`, keep only its arguments for the backward pass."""
    if enabled and torch.is_grad_enabled():
        return checkpoint(function, *arguments, use_reentrant=False)
    return function(*arguments)
