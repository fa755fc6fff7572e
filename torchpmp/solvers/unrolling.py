"""What the solvers need in order to be unrolled and trained."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

Result = TypeVar("Result")
# (detailed gradients, sparse gradients) -> a correction to the sparse ones
Network = Callable[[Tensor, Tensor], Tensor]


def run_step(step: Callable[..., Result], *arguments: Any, recompute: bool) -> Result:
    """Call `step`. With `recompute`, keep only its arguments for the backward pass."""
    if recompute and torch.is_grad_enabled():
        return checkpoint(step, *arguments, use_reentrant=False)
    return step(*arguments)
