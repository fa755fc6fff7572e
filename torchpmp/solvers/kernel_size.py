"""Choosing the kernel's window for each image. This alone reads values back from the device."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..functional._resampling import offsets
from .coarse_to_fine import Estimate, last

# (images, kernel size) -> the estimates, coarse to fine
Estimator = Callable[[Tensor, int], Iterator[Estimate]]

_SMALLEST, _LARGEST = 7, 171
_PROBE_TAPS = 25
_MASS_HELD = 0.98
_SETTLED = 0.7


def estimate_any_size(blurred: Tensor, estimator: Estimator) -> list[Tensor]:
    """A (1, 1, n, n) kernel for each image, each in a window that suits it.

    The coarse levels of a wide window cost little and show how far the shake reaches. The window
    closes in on that until the shake fills it, and then the estimate is made in full.
    """
    shortest = min(blurred.shape[-2:])
    if shortest < 2 * _SMALLEST:  # too small to show its blur
        return list(blurred.new_ones(len(blurred), 1, 1, 1, 1))
    sizes = [max(min(_LARGEST, shortest // 3 | 1), _SMALLEST)] * len(blurred)
    unsettled = list(range(len(blurred)))
    while unsettled:
        groups, unsettled = _by_size(sizes, unsettled), []
        for size, members in groups.items():
            for member, needed in zip(members, _probe(blurred, members, size, estimator)):
                sizes[member] = min(max(needed, _SMALLEST), size)
                if size > _PROBE_TAPS and sizes[member] < _SETTLED * size:
                    unsettled.append(member)

    kernels: dict[int, Tensor] = {}
    for size, members in _by_size(sizes, list(range(len(blurred)))).items():
        found = last(estimator(_select(blurred, members), size)).kernel
        kernels |= zip(members, found.split(1))
    return [kernels[index] for index in range(len(blurred))]


def _probe(blurred: Tensor, members: list[int], size: int, estimator: Estimator) -> list[int]:
    """The window that each image needs, as far as a coarse estimate in this one can tell."""
    for estimate in estimator(_select(blurred.detach(), members), size):
        if estimate.kernel.shape[-1] > _PROBE_TAPS:
            break
    kernel = estimate.kernel.detach().nan_to_num()
    radii = offsets(kernel.shape[-1], kernel).abs()
    distances = torch.maximum(radii[:, None], radii)
    held = (kernel * (distances <= radii.unique()[:, None, None])).sum((2, 3))
    reaches = (held < _MASS_HELD).sum(1).tolist()
    return [2 * math.ceil((1.15 * reach + 1.5) / estimate.scale) + 1 for reach in reaches]


def _by_size(sizes: list[int], members: list[int]) -> dict[int, list[int]]:
    groups = defaultdict(list)
    for member in members:
        groups[sizes[member]].append(member)
    return groups


def _select(images: Tensor, members: list[int]) -> Tensor:
    return images if members == list(range(len(images))) else images[members]  # spare a large copy
