"""What the solvers need in order to be unrolled and trained."""

import operator
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..functional._linear import is_transformed

Runner = Callable[..., Any]  # calls its first argument with the others


def shaped(result: Tensor, like: Tensor, step: str) -> Tensor:
    """The result of a step, which may be the user's, if it has the shape of `like`."""
    if not isinstance(result, Tensor) or result.shape != like.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"the {step} gave {found}: it must keep the shape {tuple(like.shape)}, "
            "whatever the image's size and batch"
        )
    return result


def needs_gradients(module: nn.Module, *inputs: Tensor) -> bool:
    tensors = chain(inputs, module.parameters(), module.buffers())
    replica = vars(module).get("_is_replica", False)  # `DataParallel`'s copies list no parameters
    return torch.is_grad_enabled() and (replica or any(each.requires_grad for each in tensors))


def recomputing(solver: nn.Module, enabled: bool, *inputs: Tensor) -> Runner:
    """A way to call parts of `solver` that keeps only their arguments for the backward pass.

    `torch.func` and `torch.export` allow no such thing, so under them it is a plain call.
    """
    if not enabled or torch.compiler.is_compiling() or not needs_gradients(solver, *inputs):
        return operator.call
    if any(map(is_transformed, inputs)):
        return operator.call
    # A `functional_call` will have put the solver's own tensors back before the backward pass.
    holder = _Holder(solver)
    tensors = dict(chain(holder.named_parameters(), holder.named_buffers()))

    def with_these_tensors(*arguments: Any) -> Any:
        now = chain(holder.parameters(), holder.buffers())
        if all(map(operator.is_, now, tensors.values())):
            return operator.call(*arguments)
        return torch.func.functional_call(holder, tensors, arguments)

    return partial(checkpoint, with_these_tensors, use_reentrant=False)


class _Holder(nn.Module):
    def __init__(self, solver: nn.Module) -> None:
        super().__init__()
        self.solver = solver

    def forward(self, *arguments: Any) -> Any:
        return operator.call(*arguments)
