"""Axis 0 as two axes: candidates, tiles or frames of each image are solved as one batch."""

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


def take(options: Tensor, index: Tensor) -> Tensor:
    """Of (options, B, ...), each image's own."""
    index = index.view(1, -1, *[1] * (options.ndim - 2))
    return options.gather(0, index.expand_as(options[:1]))[0]
