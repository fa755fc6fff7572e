"""What lies past an image's edges, for FFTs that take every image to be periodic."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._constants import per_shape
from ._fourier import (
    apply_spectrum,
    as_factor,
    fast_shape,
    from_row_spectra,
    kernel_to_spectrum,
    to_row_spectra,
)
from ._resampling import gaussian_kernel


def extend_periodic(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Extend (..., H, W) to `shape`, rightwards and downwards, so that it wraps smoothly.

    The new pixels solve Laplace's equation between opposite edges (Liu and Jia, 2008).

    >>> extend_periodic(torch.tensor([[0.0, 3.0]]), (1, 4)).round()
    tensor([[0., 3., 2., 1.]])
    """
    height, width = image.shape[-2:]
    if shape[0] < height or shape[1] < width:
        raise ValueError(f"shape must be at least the image's {height}×{width}, not {tuple(shape)}")
    right = _bridge(image[..., -1], image[..., 0], shape[1] - width)
    image = torch.cat((image, right.mT), -1)
    return torch.cat((image, _bridge(image[..., -1, :], image[..., 0, :], shape[0] - height)), -2)


def extend_for_kernel(image: Tensor, size: Sequence[int]) -> Tensor:
    """Extend to a fast FFT shape on which a kernel of `size` cannot reach across the wrap."""
    return extend_periodic(image, fast_shape(image, (size[0] - 1, size[1] - 1)))


def convolve(image: Tensor, kernel: Tensor) -> Tensor:
    """True convolution at the image's own size, with the edge pixels repeated outwards."""
    height, width = image.shape[-2:]
    shape = fast_shape(image, kernel.shape[-2:])
    top, left = kernel.shape[-2] // 2, kernel.shape[-1] // 2
    extended = repeat_edges(image, top, left, shape)
    blurred = apply_spectrum(extended, kernel_to_spectrum(kernel, shape))
    return blurred[..., top : top + height, left : left + width]


def local_mean(image: Tensor, sigma: float, size: int) -> Tensor:
    """Under a Gaussian of `size` taps."""
    return convolve(image, gaussian_kernel(sigma, size, image))


def repeat_edges(image: Tensor, top: int, left: int, shape: Sequence[int]) -> Tensor:
    """The image at (top, left) in a larger one of `shape`, its edge pixels repeated outwards."""
    height, width = image.shape[-2:]
    planes = image.reshape(math.prod(image.shape[:-2]), 1, height, width)
    padded = pad(planes, (left, shape[1] - width - left, top, shape[0] - height - top), "replicate")
    return padded.view(*image.shape[:-2], *shape)


def pad_to(image: Tensor, shape: Sequence[int]) -> Tensor:
    """Extend to `shape` with zeros, rightwards and downwards."""
    return pad(image, (0, shape[1] - image.shape[-1], 0, shape[0] - image.shape[-2]))


def crop_like(extended: Tensor, image: Tensor) -> Tensor:
    """Undo an extension of `image`."""
    return extended[..., : image.shape[-2], : image.shape[-1]]


def interior(image: Tensor, rim: int) -> Tensor:
    """(H, W) ones, with zeros within `rim` of the border. At least half of each side stays."""
    return _interior(*image.shape[-2:], rim, image)


@per_shape
def _interior(height: int, width: int, rim: int, like: Tensor) -> Tensor:
    rim = min(rim, height // 4, width // 4)
    return pad(like.new_ones(height - 2 * rim, width - 2 * rim), (rim,) * 4)


def _bridge(start: Tensor, end: Tensor, gap: int) -> Tensor:
    """`gap` harmonic rows between the rows `start` and `end`, linear down their two sides."""
    length, ends = start.shape[-1], torch.stack((start, end), -2)
    chords = torch.lerp(ends[..., :1], ends[..., -1:], _ramp(length, start))
    rows = torch.lerp(chords[..., :1, :], chords[..., 1:, :], _ramp(gap + 2, start)[1:-1, None])
    if length < 3 or rows.numel() == 0:
        return rows
    bumps = ends - chords
    sines = to_row_spectra(torch.cat((bumps, -bumps[..., 1:-1].flip(-1)), -1))
    near, far = _decays(length, gap, start)
    series = torch.addcmul(sines[..., :1, :] * near, sines[..., 1:, :], far)
    return rows + from_row_spectra(series, 2 * length - 2)[..., :length]


@per_shape
def _decays(length: int, gap: int, like: Tensor) -> Tensor:
    """What the chords leave is a sine series, and each term of it dies away as a sinh."""
    rate = (math.pi / 2 * _ramp(length, like)).sin().clamp_min(1e-6).asinh() * (-4 * (gap + 1))
    fading = rate * _ramp(gap + 2, like)[1:-1, None]
    decay = as_factor((fading / 2).exp() * fading.flip(0).expm1() / rate.expm1())
    return torch.stack((decay, decay.flip(0)))


@per_shape
def _ramp(length: int, like: Tensor) -> Tensor:
    return torch.linspace(0, 1, length, dtype=like.dtype, device=like.device)
