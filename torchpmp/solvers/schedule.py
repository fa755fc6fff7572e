"""The weights of a solver at each of its steps."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor, nn

Weights = dict[str, Tensor]

_MAX_LOG_GAIN = 3.0  # a gain stays within a factor of 20, whatever an optimiser does


class Schedule(nn.Module):
    """Named weights, each a base value times a table of gains.

    A table is the parameter of the same name, and holds logarithms. Its axes count back from the
    last step, and steps beyond its end share its last entry.

    Args:
        base: The values at a gain of one. The attribute of this name can be edited.
        shape: Of each table.
        fixed: The weights that get no gains.
        shared: Learn one more gain for all steps of each weight, in `shared`, and not the tables.
        each_step: A schedule with finer steps, whose gains come on top.
    """

    def __init__(
        self,
        base: dict[str, float],
        shape: Sequence[int],
        fixed: Collection[str] = (),
        shared: bool = False,
        each_step: "Schedule | None" = None,
    ) -> None:
        super().__init__()
        self.base, self.shape = dict(base), tuple(shape)
        self.names = tuple(name for name in base if name not in fixed)
        for name in self.names:
            table = torch.zeros(self.shape)
            if shared:
                self.register_buffer(name, table)
            else:
                self.register_parameter(name, nn.Parameter(table))
        self.shared = Schedule(dict.fromkeys(self.names, 1), ()) if shared else None
        self.each_step = each_step

    def forward(self, like: Tensor, features: Tensor | None = None) -> Weights:
        """The table of each weight, in the dtype and on the device of `like`.

        With (B, n) `features`, a table's last axis holds n coefficients on them, and becomes B.
        """
        tables = {}
        if self.names:
            logs = (
                self.logarithms(like) if features is None else self.logarithms(like) @ features.mT
            )
            tables = dict(zip(self.names, (_MAX_LOG_GAIN * (logs / _MAX_LOG_GAIN).tanh()).exp()))
        ones = like.new_ones(()).expand(self.shape if features is None else (*self.shape[:-1], 1))
        tables = {name: tables.get(name, ones) for name in self.base}
        return {k: v if self.base[k] == 1 else self.base[k] * v for k, v in tables.items()}

    def logarithms(self, like: Tensor) -> Tensor:
        logs = torch.stack([getattr(self, name) for name in self.names]).to(like.device, like.dtype)
        if self.shared is None:
            return logs
        return logs + self.shared.logarithms(like).view(-1, *[1] * len(self.shape))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value:g}" for name, value in self.base.items())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A table for more or fewer steps is cut, or its last entries are repeated."""
        for key in state.keys() & {prefix + name for name in self.names}:
            if state[key].ndim == len(self.shape) and state[key].shape != self.shape:
                state[key] = resized(state[key], self.shape)
        super()._load_from_state_dict(state, prefix, *rest)


def at(tables: Weights, *steps_back: int) -> Weights:
    """The weights at so many steps before the last, along each axis."""
    return {
        name: table[tuple(min(back, side - 1) for back, side in zip(steps_back, table.shape))]
        for name, table in tables.items()
    }


def resized(table: Tensor, shape: Sequence[int]) -> Tensor:
    """With an entry for each step of `shape`, along its first axes."""
    for axis, length in enumerate(shape):
        if length != table.shape[axis]:
            steps = torch.arange(length, device=table.device).clamp_max(table.shape[axis] - 1)
            table = table.index_select(axis, steps)
    return table
