"""A batch in groups, whose memory is bounded."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._constants import is_being_captured
from ..solvers.preprocessed import PreprocessedImage, picked

Key = TypeVar("Key", bound=Hashable)

_CPU_PIXELS = 2**18  # more would leave the cache
_GPU_PIXELS = 2**22  # enough that launches hardly count
_BYTES_A_PIXEL = 6000  # twice the most that the search needs


def group_size(like: Tensor, settings: Settings) -> int:
    """How many images of this size are solved at once."""
    pixels = settings.group_pixels
    if pixels == "auto" and like.is_cuda and torch.cuda.is_available():
        # A power of two, so that the groups, and with them the FFT plans, seldom change.
        fitting = max(_free_bytes(like) // _BYTES_A_PIXEL, 1)
        pixels = min(2 ** int(math.log2(fitting)), _GPU_PIXELS)
    elif pixels == "auto":
        pixels = _CPU_PIXELS if like.is_cpu else _GPU_PIXELS
    return max(int(pixels) // like.shape[-2:].numel(), 1)


def _free_bytes(like: Tensor) -> int:
    """With those that torch has reserved and does not use."""
    used = torch.cuda.memory_allocated(like.device)
    if is_being_captured(like):  # which a call to the driver might spoil
        return torch.cuda.get_device_properties(like.device).total_memory - used
    return torch.cuda.mem_get_info(like.device)[0] + torch.cuda.memory_reserved(like.device) - used


def slices(like: Tensor, settings: Settings) -> list[slice]:
    """The batch in groups of about one size, so that the last is not left small."""
    count, most = like.shape[0], group_size(like, settings)
    if torch.compiler.is_exporting() or count <= most:
        return [slice(None)]
    size = math.ceil(count / math.ceil(count / most))
    return [slice(first, first + size) for first in range(0, count, size)]


def in_groups(
    function: Callable[..., Sequence[Tensor]], settings: Settings, *batches: Any
) -> Sequence[Tensor]:
    """The tensors that `function` gives for each group, joined. The first batch sets the size."""
    like = batches[0].grey if isinstance(batches[0], PreprocessedImage) else batches[0]
    count, all_members = like.shape[0], slices(like, settings)
    if len(all_members) == 1:
        return function(*batches)
    results, joined = list[Sequence[Tensor]](), list[Tensor]()
    for members in all_members:
        parts = function(*(_picked(batch, members) for batch in batches))
        if results or (not joined and any(part.requires_grad for part in parts)):
            results.append(parts)
            continue
        # Without gradients the results go straight to their places, and are not held twice.
        joined = joined or [part.new_empty(count, *part.shape[1:]) for part in parts]
        for whole, part in zip(joined, parts):
            whole[members] = part
    return joined or [torch.cat(parts) for parts in zip(*results)]


def groups(
    keys: Sequence[Key], photo: PreprocessedImage, settings: Settings
) -> Iterator[tuple[Key, list[int]]]:
    """The images that share each key, in groups."""
    members, size = defaultdict(list), group_size(photo.grey, settings)
    for index, key in enumerate(keys):
        members[key].append(index)
    for key, indices in members.items():
        yield from ((key, indices[first : first + size]) for first in range(0, len(indices), size))


def in_order(parts: Sequence[Tensor], members: Sequence[Any]) -> Tensor:
    """The results of `groups`, as one batch in the images' order."""
    if len(parts) == 1:
        return parts[0]
    indices = [index for group in members for index in group]
    return torch.cat(list(parts))[sorted(range(len(indices)), key=indices.__getitem__)]


def _picked(batch: Any, members: slice) -> Any:
    return batch.pick(members) if isinstance(batch, PreprocessedImage) else picked(batch, members)
