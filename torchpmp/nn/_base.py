"""What the layers share: a preset, its overrides, and its trained state."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .._presets import preset_settings, preset_weights
from .._settings import Settings
from ..solvers.description import Description, describe
from ._state import Schedule

Result = TypeVar("Result")


class Configured(nn.Module):
    """A module set up by a preset and keywords."""

    def __init__(
        self,
        preset: str,
        learnable: bool,
        per_step: bool,
        pretrained: bool,
        changes: dict[str, Any],
    ) -> None:
        super().__init__()
        self.settings = preset_settings(preset).override(changes)
        self.preset = preset
        self.learnable = learnable
        self.per_step = per_step
        self._pretrained = pretrained

    def extra_repr(self) -> str:
        base = asdict(preset_settings(self.preset))
        changed = {
            name: value for name, value in asdict(self.settings).items() if value != base[name]
        }
        shown = {"preset": self.preset, "learnable": self.learnable, **changed}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def _schedule(
        self, part: str, names: Sequence[str], shape: Sequence[int], idle: Iterable[str]
    ) -> Schedule:
        trained = self._trained(f"{part}.")
        tables = {name: trained.get(name, torch.zeros(shape)) for name in names}
        return Schedule(tables, set(idle), self.learnable, self.per_step)

    def _trained(self, prefix: str) -> dict[str, Tensor]:
        return shipped(self.preset, prefix) if self._pretrained else {}


class Described(NamedTuple):
    """A description that a layer hands to its parts, with the tensor that it is of."""

    batch: Tensor
    photo: Description


def description_of(batch: Tensor, described: Described | None, settings: Settings) -> Description:
    """The one handed down, unless a hook has replaced the input since."""
    return (
        described.photo
        if described and described.batch is batch
        else describe(batch, settings.tone_curve)
    )


def call_part(part: nn.Module, described: Described, *arguments: Tensor) -> Tensor:
    """Call a part as a module. One that is not ours gets the tensors alone."""
    if "described" in inspect.signature(part.forward).parameters:
        return part(described.batch, *arguments, described=described)
    return part(described.batch, *arguments)


def shipped(preset: str, prefix: str) -> dict[str, Tensor]:
    """The preset's trained tensors whose names start with `prefix`, by the rest of their names."""
    return {
        name.removeprefix(prefix): torch.tensor(array)
        for name, array in preset_weights(preset).items()
        if name.startswith(prefix)
    }


def eagerly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` outside `torch.compile`, which would unroll thousands of complex steps.

    As a decorator, `torch.compiler.disable` would load the compiler on import.
    """
    if torch.compiler.is_compiling():
        function = torch.compiler.disable(function)
    return function(*arguments)
