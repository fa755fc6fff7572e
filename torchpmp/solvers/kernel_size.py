"""Choosing the kernel's window for each image. This alone reads values back from the device."""

from collections.abc import Callable, Iterator
from itertools import takewhile

import torch
from torch import Tensor

from ..functional._photometry import luma, noise_level
from ..functional._resampling import shrink
from .coarse_to_fine import Estimate, last
from .region import informative_region
from .witness import Witness

# (images, kernel size) -> the estimates, coarse to fine
Estimator = Callable[[Tensor, int], Iterator[Estimate]]

_WINDOWS = (13, 21, 31, 47, 71, 107, 161)
_SMALLEST_SIDE = 14
_TRIAL_SCALE = 0.5
_JUDGED_SIDE = 800
_SOFTNESS = 1.5
_SPARSITY = 0.7  # exponent of the gradients' hyper-Laplacian distribution
_PRICE_OF_WIDTH = 0.01  # log-likelihood a pixel that each wider window must gain


def estimate_any_size(blurred: Tensor, estimator: Estimator) -> list[Tensor]:
    """A (1, 1, n, n) kernel for each image, each in the window that suits it.

    Every window is tried as far as half resolution, which costs little. The one whose kernel
    makes the photo most likely is then estimated in full.
    """
    shortest = min(blurred.shape[-2:])
    if shortest < _SMALLEST_SIDE:  # too small to show its blur
        return list(blurred.new_ones(len(blurred), 1, 1, 1, 1))
    sizes = [size for size in _WINDOWS if size <= shortest / 4] or [shortest // 3 | 1]
    choices = _best_windows(blurred, sizes, estimator) if sizes[1:] else sizes * len(blurred)

    kernels: dict[int, Tensor] = {}
    for size in set(choices):
        members = [index for index, choice in enumerate(choices) if choice == size]
        images = blurred if len(members) == len(blurred) else blurred[members]
        kernels |= zip(members, last(estimator(images, size)).kernel.split(1))
    return [kernels[index] for index in range(len(blurred))]


@torch.no_grad()  # only whole numbers come out
def _best_windows(blurred: Tensor, sizes: list[int], estimator: Estimator) -> list[int]:
    grey = informative_region(luma(blurred), _JUDGED_SIDE)
    trials = [
        last(takewhile(lambda step: step.scale < 1.01 * _TRIAL_SCALE, estimator(grey, size))).kernel
        for size in sizes
    ]
    widest = trials[-1].shape[-2:]
    witness = Witness(shrink(grey, _TRIAL_SCALE), 0.4 * noise_level(grey), widest)
    rim = widest[0] // 4
    costs = []
    for index, kernel in enumerate(trials):
        energy = witness.undone(kernel, _SOFTNESS)[..., rim:-rim, rim:-rim]
        size = (energy + 1e-12).pow(_SPARSITY / 2).mean((1, 2, 3))
        costs.append(size.log() / _SPARSITY + index * _PRICE_OF_WIDTH)
    return [sizes[index] for index in torch.stack(costs).argmin(0).tolist()]
