"""What a caller states of the data, checked and in uniform shapes. The rest is found."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._checks import as_mask
from ._settings import Settings


class Stated(NamedTuple):
    """Each field is None, or has the batch as its first axis."""

    mask: Tensor | None = None  # (B, 1, H, W)
    noise: Tensor | None = None  # (B,)
    value_range: Tensor | None = None  # (B, 2, C)

    @classmethod
    def of(
        cls,
        batch: Tensor,
        settings: Settings,
        mask: Tensor | None = None,
        noise: Any = None,
        value_range: Any = None,
    ) -> "Stated":
        """From a call's keywords, or else from the settings of the same names."""
        noise = settings.noise if noise is None else noise
        value_range = settings.value_range if value_range is None else value_range
        return cls(as_mask(mask, batch), _noise(noise, batch), _range(value_range, batch))


def _noise(noise: Any, batch: Tensor) -> Tensor | None:
    if isinstance(noise, str) and noise == "auto":
        return None
    message = (
        f"noise must be 'auto', a number from 0 on, or one for each of {batch.shape[0]} images"
    )
    values = _numbers(noise, batch, message, least=0)
    if values.numel() not in (1, batch.shape[0]):
        raise ValueError(f"{message}, not {tuple(values.shape)}")
    return values.reshape(-1).expand(batch.shape[0])


def _range(ends: Any, batch: Tensor) -> Tensor | None:
    if isinstance(ends, str) and ends == "auto":
        return None
    count, channels = batch.shape[:2]
    message = (
        "value_range must be 'auto' or (black, white), such as (0, 255), where each is a number or "
        f"one for each of {channels} channels"
    )
    if isinstance(ends, Tensor) and ends.ndim == 3:  # as a result has it
        ends = ends.unbind(1)
    if not isinstance(ends, Sequence | Tensor) or len(ends) != 2:
        raise ValueError(f"{message}, not {ends!r}")
    black, white = (_numbers(end, batch, message) for end in ends)
    shapes = (), (1,), (channels,), (1, channels), (count, channels), (count, 1)
    if black.shape not in shapes or white.shape not in shapes:
        raise ValueError(f"{message}, not {tuple(black.shape)} and {tuple(white.shape)}")
    if not any(isinstance(end, Tensor) for end in ends):
        Settings(value_range=tuple(ends))  # which checks that black lies below white
    return torch.stack([end.expand(count, channels) for end in (black, white)], 1)


def _numbers(values: Any, batch: Tensor, message: str, least: float = -math.inf) -> Tensor:
    """Made on the device, so that a CUDA graph can capture it. A tensor is not read back."""
    if isinstance(values, Tensor):
        return values.to(batch)
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, list | tuple) and values:
        return torch.stack([_numbers(value, batch, message, least) for value in values])
    if type(values) not in (int, float) or not (math.isfinite(values) and values >= least):
        raise ValueError(f"{message}, not {values!r}")
    return batch.new_full((), values)
