"""What the solvers need in order to be unrolled and trained."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

Result = TypeVar("Result")
Vectors = TypeVar("Vectors", bound=tuple[Tensor, ...])
# (detailed gradients, sparse gradients) -> a correction to the sparse ones
Network = Callable[[Tensor, Tensor], Tensor]


def per_step(gains: Vectors, count: int) -> list[Vectors]:
    """The gains of each of `count` steps, from a named tuple of vectors.

    A vector is counted from the last step, and steps beyond its length share its end.
    """
    return [
        type(gains)(*(vector[min(remaining, len(vector) - 1)] for vector in gains))
        for remaining in reversed(range(count))
    ]


def run_step(step: Callable[..., Result], *arguments: Any, recompute: bool) -> Result:
    """Call `step`. With `recompute`, keep only its arguments for the backward pass."""
    if recompute and torch.is_grad_enabled():
        return checkpoint(step, *arguments, use_reentrant=False)
    return step(*arguments)
