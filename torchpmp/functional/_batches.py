"""Axis 0 as two axes: candidates, tiles or frames of each image are solved as one batch."""

from typing import Any

import torch
from torch import Tensor


def fold(tensor: Tensor) -> Tensor:
    """(m, n, ...) as a batch of m · n."""
    return tensor.flatten(0, 1)


def unfold(batch: Tensor, n: int) -> Tensor:
    """Undo `fold`."""
    return batch.unflatten(0, (-1, n))


def repeated(batch: Tensor, times: int) -> Tensor:
    """The whole batch so many times, folded."""
    return torch.cat([batch] * times) if times > 1 else batch


def for_frames(batch: Any, frames: int) -> Any:
    """What each image has once, for each of its frames. A number serves as it is."""
    shared = frames == 1 or not isinstance(batch, Tensor) or batch.ndim < 4
    return batch if shared else batch.repeat_interleave(frames, 0)


def take(options: Tensor, index: Tensor) -> Tensor:
    """Of (options, B, ...), each image's own."""
    index = index.view(1, -1, *[1] * (options.ndim - 2))
    return options.gather(0, index.expand_as(options[:1]))[0]
