"""Random camera-shake kernels."""

import math

import torch
from torch import Tensor

from .._checks import check_kernel_size
from ..functional._resampling import offsets

_PATH_POINTS = 512
_HARMONICS = 8


def shake_kernels(count: int, size: int, *, seed: int = 0) -> Tensor:
    """`count` random camera shakes as (count, 1, size, size) kernels. A seed fixes them all.

    Each is the trace of a smooth random path, travelled at an uneven speed. It has its centre of
    mass at the origin, and reaches between a seventh and all of the way to the window's edge.

    >>> shake_kernels(2, 15, seed=1).sum((1, 2, 3)).round(decimals=5)
    tensor([1., 1.])
    """
    check_kernel_size(size)
    generator = torch.Generator().manual_seed(seed)

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(count, *shape, generator=generator)

    # A few slow waves make the path; the quicker the higher ones fade, the straighter it is.
    harmonics = torch.arange(1.0, _HARMONICS + 1)[:, None]
    amplitudes = torch.randn(count, 2, _HARMONICS, 1, generator=generator)
    amplitudes = amplitudes * harmonics ** -uniform(0.8, 2.0, 1, 1, 1)
    times = torch.linspace(0, math.pi, _PATH_POINTS) * uniform(0.4, 1.0, 1, 1, 1)
    path = (amplitudes * (harmonics * times + uniform(0, math.tau, 2, _HARMONICS, 1)).cos()).sum(2)
    path = path - path.mean(-1, keepdim=True)
    reach = uniform(0.02, 1.0, 1, 1).sqrt() * max(size // 2 - 1, 0.7)
    path = path * reach / path.abs().amax((1, 2), keepdim=True)

    # Each point of the path lights a small spot, as a lens would.
    distances = offsets(size, path)[:, None] - path[:, :, None]
    rows, columns = (-0.5 * (distances / uniform(0.3, 0.6, 1, 1, 1)).square()).softmax(-2).unbind(1)
    kernels = (rows @ columns.mT)[:, None]
    kernels = kernels * (kernels > 1e-4 * kernels.amax((2, 3), keepdim=True))
    return kernels / kernels.sum((2, 3), keepdim=True)
