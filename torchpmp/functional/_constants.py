"""A bounded cache for tensors that depend only on sizes, such as grids and filters."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any

import torch
from torch import Tensor

from ._linear import is_transformed

_MOST_BYTES, _MOST_ENTRIES = 2**25, 4096
_kept: dict[Hashable, tuple[Tensor, int]] = {}  # each with the bytes of all up to it


def per_shape(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Keep the results of `function(*sizes, like)`, where `like` gives only a dtype and a device.

    A caller must not write into a result. Nothing is kept from a trace or a CUDA graph's capture,
    whose tensors hold no values yet. Nor do those get a kept tensor, which may later be freed.
    """

    @wraps(function)
    def cached(*arguments: Any) -> Tensor:
        *sizes, like = arguments
        traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or type(like) is not Tensor
        if traced or is_being_captured(like):
            return function(*arguments)
        stream = torch.cuda.current_stream(like.device) if like.is_cuda else like.device
        key = function, *sizes, like.dtype, stream
        if entry := _kept.get(key):
            return entry[0]
        with torch.inference_mode(False):  # a later call may want gradients
            result = function(*arguments)
        if type(result) is Tensor and not is_transformed(result):
            _keep(key, result)
        return result

    return cached


@per_shape
def constant(value: float, like: Tensor) -> Tensor:
    """For the fused operations, which take no Python number."""
    return like.new_full((), value)


def is_being_captured(like: Tensor) -> bool:
    """Whether a CUDA graph is recording the work on this tensor."""
    return like.is_cuda and torch.cuda.is_current_stream_capturing()


def _keep(key: Hashable, result: Tensor) -> None:
    if result.nbytes > _MOST_BYTES // 4:
        return
    entries = list(_kept.values())  # a copy, as another thread may add to it
    total = result.nbytes + (entries[-1][1] if entries else 0)
    if total > _MOST_BYTES or len(entries) >= _MOST_ENTRIES:
        _kept.clear()
        total = result.nbytes
    _kept[key] = result, total
