"""Separable resampling as matrix products, whose backward pass is deterministic everywhere."""

import math
from collections.abc import Sequence
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ._constants import per_shape


def shrink(image: Tensor, scale: float) -> Tensor:
    """A Gaussian low-pass of σ = 0.5 / scale, cut at its 5% tails, then bilinear samples."""
    if scale == 1:
        return image
    rows, columns = (_shrinking(length, scale, image) for length in image.shape[-2:])
    return rows @ image @ columns.mT


def soften(image: Tensor, sigma: float) -> Tensor:
    """A Gaussian low-pass of a small image. At the borders it averages what is inside."""
    rows, columns = (_softening(length, sigma, image) for length in image.shape[-2:])
    return rows @ image @ columns.mT


def reduce(image: Tensor, factor: int) -> Tensor:
    """The means over `factor` × `factor` pixels."""
    return image if factor == 1 else avg_pool2d(image, factor, ceil_mode=True)


def halve(image: Tensor) -> Tensor:
    """On the pixels of `reduce(image, 2)`, through a cubic low-pass, which aliases far less."""
    steps = range(-3, 5)
    weights = _cubic((positions(len(steps), image) - 3.5) / 2) / 2
    for axis in (-2, -1):
        length = image.shape[axis]
        even = torch.arange(0, length, 2, device=image.device)
        taps = (image.index_select(axis, (even + step).clamp(0, length - 1)) for step in steps)
        halved = next(taps) * weights[0]
        for tap, weight in zip(taps, weights[1:]):
            halved.addcmul_(tap, weight)
        image = halved
    return image


def enlarge(image: Tensor, factor: int, shape: Sequence[int], cubic: bool = False) -> Tensor:
    """Undo `reduce` by interpolation, and crop to `shape`."""
    if factor == 1:
        return image[..., : shape[0], : shape[1]]
    for axis, length in zip((-2, -1), shape):
        places = (positions(length, image) + 0.5) / factor - 0.5
        places = places[:, None] if axis == -2 else places
        left, last = places.floor(), image.shape[axis] - 1

        def tap(step: int) -> Tensor:
            return image.index_select(axis, (left.flatten().long() + step).clamp(0, last))  # noqa: B023

        if cubic:
            enlarged = tap(0).mul_(_cubic(places - left))
            for step in (-1, 1, 2):
                enlarged.addcmul_(tap(step), _cubic(places - left - step))
        else:
            enlarged = tap(0).lerp(tap(1), places - left)
        image = enlarged
    return image


def zoom(kernel: Tensor, factor: Tensor | float, size: int) -> Tensor:
    """Scale square kernels about their centres, bicubically, onto `size` × `size` taps.

    `factor` is one for all, or (B, 1, 1, 1).
    """
    gaps = offsets(size, kernel)[:, None] / factor - offsets(kernel.shape[-1], kernel)
    weights = _cubic(gaps * (factor.clamp_max(1) if isinstance(factor, Tensor) else min(factor, 1)))
    return weights @ kernel @ weights.mT


def translate(kernel: Tensor, down: Tensor, right: Tensor) -> Tensor:
    """Move each kernel by its own (B, 1, 1, 1) amounts. What leaves the window is lost."""

    def matrix(length: int, shift: Tensor) -> Tensor:
        places = positions(length, kernel)
        return _cubic(places[:, None] - places - shift)

    return matrix(kernel.shape[-2], down) @ kernel @ matrix(kernel.shape[-1], right).mT


@per_shape
def gaussian_kernel(sigma: float, size: int, like: Tensor) -> Tensor:
    """A (size, size) Gaussian that sums to one."""
    taps = (-0.5 * (offsets(size, like) / sigma).square()).softmax(0)
    return taps[:, None] * taps


@per_shape
def positions(length: int, like: Tensor) -> Tensor:
    """0, 1, ..., length − 1, in the dtype and on the device of `like`."""
    return torch.arange(length, dtype=like.dtype, device=like.device)


@per_shape
def offsets(length: int, like: Tensor) -> Tensor:
    """Positions counted from a kernel's origin."""
    return torch.arange(-(length // 2), length - length // 2, dtype=like.dtype, device=like.device)


@per_shape
def _shrinking(length: int, scale: float, like: Tensor) -> Tensor:
    spread = offsets(_gaussian_width(0.5 / scale), like)
    weights = (spread.square() * (-2 * scale**2)).softmax(0)
    spread = spread.long() + torch.arange(2, device=like.device)[:, None]
    places = positions(max(int((length - 1) * scale) + 1, 2), like).view(-1, 1, 1) / scale
    pixels = (places.long() + spread).clamp(0, length - 1)  # edges repeat
    onward = places.frac() * weights
    shares = torch.cat((weights - onward, onward), 1).flatten(1)
    return like.new_zeros(len(places), length).scatter_add_(1, pixels.flatten(1), shares)


@per_shape
def _softening(length: int, sigma: float, like: Tensor) -> Tensor:
    places = positions(length, like)
    closeness = -0.5 * ((places[:, None] - places) / sigma).square()
    return closeness.masked_fill(closeness < -12, -math.inf).softmax(1)


def distances(length: int, like: Tensor) -> Tensor:
    """(length, length): each tap's distance from a kernel's origin. ONNX has no `hypot`."""
    squares = offsets(length, like).square()
    return (squares + squares[:, None]).sqrt()


def _cubic(distance: Tensor) -> Tensor:
    """Keys's interpolation weight, with a = −½."""
    inside = (1 - distance.abs()).clamp_min(-1)
    near, far = inside.relu(), inside + 1
    return (near * near * (1 - 2 * near)).addcmul(far * far, inside, value=0.5)


def _gaussian_width(sigma: float) -> int:
    reach = math.ceil(4 * sigma)
    taps = [math.exp(-0.5 * (offset / sigma) ** 2) for offset in range(-reach, reach + 1)]
    tail = 0.05 * sum(taps)
    cut = sum(mass <= tail for mass in accumulate(taps))
    return len(taps) - 2 * cut
