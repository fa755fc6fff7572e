"""Random camera-shake kernels."""

import math
import random
from functools import partial

import torch
from torch import Tensor

from ..._checks import check_kernel_size
from ...functional._kernels import normalise
from ...functional._resampling import offsets, soften
from .scenes import normal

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
    path = _paths(count, size, generator, math.sqrt(0.02))
    return _traces(path, size, _uniform(generator, count, 0.3, 0.6, 1, 1, 1))[:, None]


def hand_shake(size: int, roll: float, rng: random.Random, least_reach: float = 0.14) -> Tensor:
    """A (rows, columns, size, size) field: a shake that lingers in places, at times a soft one.

    A `roll` of one moves the sides as far as the shift moves the centre.
    """
    generator = torch.Generator().manual_seed(rng.getrandbits(62))
    path, other = _paths(2, size, generator, least_reach)
    times = torch.linspace(0, math.pi, _PATH_POINTS)
    dwell = (normal(rng, 6, 1) * (torch.arange(1, 7)[:, None] * times).cos()).sum(0)
    dwell = (rng.uniform(0, 0.8) * dwell).softmax(0)
    cells = 1 if roll == 0 else 2 if roll < 0.15 else 5 if roll < 1 else 9
    # A roll moves each place at right angles to its line from the centre.
    places = (2 * torch.arange(cells) + 1) / cells - 1
    down, right = (axis.reshape(-1, 1) for axis in torch.meshgrid(places, places, indexing="ij"))
    angle = roll * torch.lerp(other[0], path[rng.randrange(2)], rng.random())
    paths = path + torch.stack((right * angle, -down * angle), 1)
    paths = paths - (paths * dwell).sum(-1, keepdim=True)
    paths = paths * (max(size // 2 - 1, 0.7) / paths.abs().max()).clamp_max(1)
    kernels = _traces(paths, size, rng.uniform(0.3, 0.6), dwell)
    if rng.random() < 0.2:
        kernels = soften(kernels, rng.uniform(0.4, 1 + size / 80))
    return normalise(kernels * (kernels > 1e-4 * kernels.max())).view(cells, cells, size, size)


def _paths(count: int, size: int, generator: torch.Generator, least_reach: float) -> Tensor:
    """(count, 2, points). A few slow waves; the quicker the higher ones fade, the straighter."""
    uniform = partial(_uniform, generator, count)
    harmonics = torch.arange(1.0, _HARMONICS + 1)[:, None]
    amplitudes = torch.randn(count, 2, _HARMONICS, 1, generator=generator)
    amplitudes = amplitudes * harmonics ** -uniform(0.8, 2.0, 1, 1, 1)
    times = torch.linspace(0, math.pi, _PATH_POINTS) * uniform(0.4, 1.0, 1, 1, 1)
    path = (amplitudes * (harmonics * times + uniform(0, math.tau, 2, _HARMONICS, 1)).cos()).sum(2)
    path = path - path.mean(-1, keepdim=True)
    reach = uniform(least_reach**2, 1.0, 1, 1).sqrt() * max(size // 2 - 1, 0.7)
    return path * reach / path.abs().amax((1, 2), keepdim=True)


def _traces(paths: Tensor, size: int, spot: Tensor | float, dwell: Tensor | float = 1) -> Tensor:
    """Each point of a path lights a small spot, as a lens would."""
    distances = offsets(size, paths)[:, None] - paths[:, :, None]
    rows, columns = (-0.5 * (distances / spot).square()).clamp_min(-40).softmax(-2).unbind(1)
    kernels = (rows * dwell) @ columns.mT
    return normalise(kernels * (kernels > 1e-4 * kernels.amax((1, 2), keepdim=True)))


def _uniform(
    generator: torch.Generator, count: int, low: float, high: float, *shape: int
) -> Tensor:
    return low + (high - low) * torch.rand(count, *shape, generator=generator)
