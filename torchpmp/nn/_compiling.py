"""The layers under `torch.compile`: their steps compile, and their loops do not."""

import inspect
from collections.abc import Callable
from itertools import product
from typing import Any, TypeVar

import torch
from torch import nn

from ..solvers.deconvolution import DeconvolutionSolver
from ..solvers.estimation import BlindSolver

Result = TypeVar("Result")

# Not the two steps on the kernel: their hundreds of small operations take minutes to compile.
_STEPS = ["pixel_prior", "gradient_prior", "image_step", "edges"]
_STEPS += ["data_term", "split_step", "join_step"]
_VARIANTS = 64  # of one step: for each solver, with gradients and without


def eagerly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` outside `torch.compile`, which would unroll hundreds of steps.

    As a decorator, `torch.compiler.disable` would load the compiler on import.
    """
    if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
        function = torch.compiler.disable(function)
    return function(*arguments)


class CompilesSteps(nn.Module):
    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile the steps on images in place, for all sizes, with `torch.compile`'s arguments."""
        solvers = [m for m in self.modules() if isinstance(m, BlindSolver | DeconvolutionSolver)]
        defaults: dict[str, Any] = {"dynamic": True}
        if "recompile_limit" in inspect.signature(torch.compile).parameters:  # not in older torch
            defaults["recompile_limit"] = _VARIANTS
        for solver, name in product(solvers, _STEPS):
            if hasattr(solver, name):
                getattr(solver, name).compile(*args, **defaults | kwargs)
