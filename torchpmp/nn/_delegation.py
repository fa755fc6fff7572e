"""How a layer calls its parts, which may be ours, ours in a wrapper, or the user's own."""

import inspect
from dataclasses import dataclass

from torch import Tensor, nn

from .._settings import Settings
from ..solvers.measurement import Measurement, measure


@dataclass
class Preprocessed:
    """A batch with its measurement, which a layer shares with its parts."""

    batch: Tensor
    mask: Tensor | None
    settings: Settings
    photo: Measurement
    chosen_gamma: Tensor | None = None  # the tone curve that the part went by

    @classmethod
    def of(
        cls,
        batch: Tensor,
        mask: Tensor | None,
        settings: Settings,
        known: "Preprocessed | None" = None,
    ) -> "Preprocessed":
        """The `known` one, unless a hook has replaced the input or the part sees it otherwise."""
        if known is not None and known.batch is batch:
            then, now = ((each.tone_curve, each.value_range) for each in (known.settings, settings))
            if then == now:
                return known
        mask = known.mask if mask is None and known is not None else mask
        return cls(batch, mask, settings, measure(batch, settings, mask))


def unwrapped(part: nn.Module, kind: type[nn.Module]) -> nn.Module | None:
    """The module of this kind that a part is or wraps, if its keywords can get through to it."""
    inner = next((module for module in part.modules() if isinstance(module, kind)), None)
    if inner is None:
        return None
    arguments = inspect.signature(part.forward).parameters.values()
    passes = any(each.kind is each.VAR_KEYWORD or each.name == "described" for each in arguments)
    return inner if passes else None


def call_part(
    part: nn.Module, kind: type[nn.Module], given: Preprocessed, *arguments: Tensor
) -> Tensor:
    """Call a part as a module. One that takes no mask gets a smooth guess under it instead."""
    if unwrapped(part, kind) is not None:
        return part(given.batch, *arguments, described=given)
    photo = given.photo
    filled = given.batch.where(photo.valid > 0, photo.black + photo.span * photo.image)
    return part(filled, *arguments)
