"""Learnable state: parameters in a learnable layer, and buffers of the same names otherwise."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ..solvers.deconvolution import ADAPTED_STEPS, TRAITS, AdaptedGains

# A gain stays within e⁻³ and e³, a factor of 20, whatever an optimiser does.
_MAX_LOG_GAIN = 3.0


class State(nn.Module):
    """A module whose state dict is the same whether or not it is learnable."""

    def __init__(
        self, tensors: dict[str, Tensor], learnable: bool, persistent: bool = True
    ) -> None:
        super().__init__()
        self.names = tuple(tensors)
        for name, tensor in tensors.items():
            if learnable:
                self.register_parameter(
                    name, tensor if isinstance(tensor, nn.Parameter) else nn.Parameter(tensor)
                )
            else:
                self.register_buffer(name, tensor, persistent)

    def tensors(self, like: Tensor) -> list[Tensor]:
        """The state in the dtype and on the device of `like`."""
        return [getattr(self, name).to(like.device, like.dtype) for name in self.names]


class Schedule(State):
    """Positive gains on a solver's weights, stored as logarithms: zero is the setting itself.

    A shared gain is one number for all steps. It multiplies the preset's own per-step gains,
    which then stay fixed.
    """

    def __init__(
        self,
        tables: dict[str, Tensor],
        shared: dict[str, Tensor],
        idle: Iterable[str],
        learnable: bool,
        per_step: bool,
    ) -> None:
        used = {name: table for name, table in tables.items() if name not in idle}
        super().__init__(used, learnable and per_step)
        self.shape = next(iter(tables.values())).shape
        self.order = tuple(tables)
        shared = {name: shared.get(name, torch.zeros(())) for name in used}
        self.shared = None if per_step else State(shared, learnable)

    def forward(self, like: Tensor) -> list[Tensor]:
        """A table of gains for each name; ones for those that the settings leave idle."""
        logs = self.tensors(like)
        if self.shared is not None:
            logs = [table + shift for table, shift in zip(logs, self.shared.tensors(like))]
        gains = dict(zip(self.names, _as_gains(torch.stack(logs)))) if logs else {}
        ones = like.new_ones(self.shape)
        return [gains.get(name, ones) for name in self.order]

    def extra_repr(self) -> str:
        return ", ".join(self.names)


class Adaptation(State):
    """Gains for each photo, whose logarithms are linear in its traits. Untrained, they are one."""

    def __init__(self, trained: dict[str, Tensor], learnable: bool) -> None:
        zeros = {name: torch.zeros(ADAPTED_STEPS, TRAITS) for name in AdaptedGains._fields}
        super().__init__(zeros | trained, learnable)

    def forward(self, traits: Tensor) -> AdaptedGains:
        logs = torch.stack(self.tensors(traits)) @ traits.mT
        return AdaptedGains(*_as_gains(logs)[..., None, None, None])


def _as_gains(logs: Tensor) -> Tensor:
    return (_MAX_LOG_GAIN * (logs / _MAX_LOG_GAIN).tanh()).exp()
