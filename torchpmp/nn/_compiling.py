"""The layers under `torch.compile`: their steps compile, and their loops do not."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")


def eagerly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` outside `torch.compile`, which would unroll hundreds of steps.

    As a decorator, `torch.compiler.disable` would load the compiler on import.
    """
    if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
        function = torch.compiler.disable(function)
    return function(*arguments)
