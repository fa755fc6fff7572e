"""What the solvers need in order to be unrolled and trained."""

import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import chain, count
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..functional._linear import is_transformed
from ..networks.layers import Scaled
from .schedule import Schedule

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
    holder = _Holder(solver)
    tensors = dict(chain(holder.named_parameters(), holder.named_buffers()))
    # Our buffers are constants. A user's may change with each call, as batch normalisation's do.
    stateful = [
        name
        for path, part in holder.named_modules()
        if not isinstance(part, Scaled | Schedule)
        for name, _ in part.named_buffers(path, recurse=False)
    ]

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        before, calls = {name: holder.get_buffer(name).clone() for name in stateful}, count()

        def call(*arguments: Any) -> Any:
            # A `functional_call` will have put the solver's own tensors back before the second.
            now = chain(holder.parameters(), holder.buffers())
            if next(calls) == 0 or (not before and all(map(operator.is_, now, tensors.values()))):
                return function(*arguments)
            state = tensors | {name: value.clone() for name, value in before.items()}
            return torch.func.functional_call(holder, state, (function, *arguments))

        return checkpoint(call, *arguments, use_reentrant=False)

    return run


def comparing(solver: nn.Module) -> AbstractContextManager[None]:
    """For runs that only choose among candidates, and whose results are then detached.

    In training mode they still build a graph, so that what a hook sees carries its gradient.
    """
    return nullcontext() if solver.training else torch.no_grad()


class _Holder(nn.Module):
    def __init__(self, solver: nn.Module) -> None:
        super().__init__()
        self.solver = solver

    def forward(self, *arguments: Any) -> Any:
        return operator.call(*arguments)
