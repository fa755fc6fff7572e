"""True kernels with the errors that estimates have, and wrong ones."""

import math
import random

import torch
from torch import Tensor

from ...functional._fourier import as_spectrum, from_spectrum, power, to_spectrum
from ...functional._kernels import (
    disc_kernels,
    drop_faint_taps,
    identity_like,
    line_kernels,
    normalise,
)
from ...functional._resampling import offsets, soften, zoom
from .scenes import normal
from .shake import shake_kernels


def damaged(kernel: Tensor, severity: float, rng: random.Random) -> Tensor:
    """A (1, n, n) kernel that is uneven, too wide or thin, hazy, branched, cut or out of scale.

    A severity of 0 changes nothing, and 1 is about the worst estimate that still helps.
    """
    size = kernel.shape[-1]

    def some(most: float) -> float:
        return severity * most * rng.random()

    def field(sigma: float) -> Tensor:
        values = soften(normal(rng, 1, size, size), sigma)
        return values / values.std()

    # A real shake turns the camera, so its size differs from place to place.
    kernel = normalise(zoom(kernel, 1 + rng.choice((-1, 1)) * some(0.15) * rng.random(), size))
    if rng.random() < 0.3:
        kernel = torch.lerp(kernel, _arm(kernel, rng), some(0.2))
    if rng.random() < 0.3:
        kernel = _cut_short(kernel, some(0.2), rng)
    if rng.random() < 0.6:
        kernel = soften(kernel, 0.2 + some(0.6))
    else:
        kernel = normalise(kernel ** (1 + some(0.5)))
    uneven = some(0.6) * field(rng.uniform(1, 4)) + some(0.3) * field(0.3)
    haze = normalise(soften(kernel, rng.uniform(1, size / 4 + 1)) * (1.5 * field(0.8)).exp())
    kernel = torch.lerp(normalise(kernel * uneven.exp()), haze, some(0.3) * rng.random())
    return drop_faint_taps(kernel, some(0.08))


def wrong_kernel(grey: Tensor, true: Tensor, rng: random.Random) -> Tensor:
    """The scene's own period, a kernel that is cut, too wide or half undone, or any other."""
    size, sort = true.shape[-1], rng.randrange(7 if true.max() < 1 else 4)
    reach = torch.tensor([rng.uniform(0.1, 0.8) * size])
    if sort == 0:
        gradients = grey.diff(dim=-1)[..., 1:, :] + grey.diff(dim=-2)[..., 1:]
        echoes = as_spectrum(power(to_spectrum(gradients)))
        echoes = from_spectrum(echoes, gradients.shape[-2:])[0].cpu()
        lags = offsets(size, true).long()
        wrong = echoes[:, lags % echoes.shape[1]][..., lags % echoes.shape[2]].relu() ** 2
    elif sort == 1:
        wrong = shake_kernels(1, size, seed=rng.getrandbits(62))[0]
    elif sort == 2:
        wrong = line_kernels(reach, torch.tensor([rng.uniform(0, math.pi)]), size)[0]
    elif sort == 3:
        wrong = disc_kernels(reach / 3, size)[0]
    elif sort == 4:
        wrong = true * (offsets(size, true) * rng.choice((-1, 1)) < rng.uniform(0, size / 6))
    elif sort == 5:
        wrong = zoom(true, rng.choice((0.6, 0.8, 1.25, 1.6)), size)
    else:
        wrong = true.lerp(identity_like(true), rng.uniform(0.1, 0.7))
    return damaged(normalise(wrong), rng.uniform(0, 1.5), rng)


def _arm(kernel: Tensor, rng: random.Random) -> Tensor:
    """A stroke that leaves the path, as a scene's strongest edge draws one."""
    size = kernel.shape[-1]
    (tap,) = rng.choices(range(size**2), kernel.flatten().tolist())
    along, across = _axes(kernel, rng, *(place - size // 2 for place in divmod(tap, size)))
    fading = (1 - along / (rng.uniform(0.15, 0.6) * size)).relu() * (along >= 0)
    return normalise(fading * (-across.square()).exp().expand_as(kernel))


def _cut_short(kernel: Tensor, mass: float, rng: random.Random) -> Tensor:
    """Without this much `mass` at one end."""
    order = _axes(kernel, rng)[0].flatten().argsort()
    kept = kernel.flatten()[order].cumsum(0) > mass
    return normalise(kernel * kept[order.argsort()].view_as(kernel))


def _axes(
    kernel: Tensor, rng: random.Random, row: int = 0, column: int = 0
) -> tuple[Tensor, Tensor]:
    """Each tap's distance from a point, along a random direction and across it."""
    places, angle = offsets(kernel.shape[-1], kernel), rng.uniform(0, math.tau)
    down, right = places[:, None] - row, places - column
    sine, cosine = math.sin(angle), math.cos(angle)
    return down * sine + right * cosine, down * cosine - right * sine
