"""Whether a batch fits in memory, found before any time is spent on it."""

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from .simulation.photos import Shot


def check_batch_size(objective: nn.Module, sample: Shot, batch_size: int) -> None:
    """Measure a step on `sample`, and ask its device for as much as the whole batch would take."""
    with _PeakMemory() as memory:
        objective(sample).backward()
    overhead = 1.8 if sample.blurred.is_cpu else 1  # measured: the heap keeps what was freed
    each = round(overhead * memory.peak / len(sample.blurred))
    try:  # on a CPU, a system that is asked bit by bit agrees, and then kills the process
        sample.blurred.new_empty(min(each * batch_size, 2**62), dtype=torch.uint8)
    except RuntimeError as error:
        raise MemoryError(
            f"a batch of {batch_size} does not fit in memory, at about {each / 1e6:.0f} MB an "
            "image: lower --batch-size or --crop-size"
        ) from error


class _PeakMemory(TorchDispatchMode):
    """The most bytes that the operations' results held at once. Torch counts them only on GPUs."""

    def __init__(self) -> None:
        super().__init__()
        self.storages: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
        self.held = self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if isinstance(result, Tensor) and (data := result.untyped_storage()) not in self.storages:
            self.storages.add(data)
            self._count(data.nbytes())
            weakref.finalize(data, self._count, -data.nbytes())
        return result

    def _count(self, change: int) -> None:
        self.held += change
        self.peak = max(self.peak, self.held)
