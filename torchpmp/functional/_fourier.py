"""Real FFTs at fast sizes, and the passage between kernels and transfer functions."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad


def kernel_to_transfer(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """F(k) for images of `shape` (H, W): (..., h, w) gives complex (..., H, W // 2 + 1).

    The kernel's origin is at (h // 2, w // 2).

    >>> kernel_to_transfer(torch.ones(1, 1), (1, 4))
    tensor([[1.+0.j, 1.+0.j, 1.+0.j]])
    """
    height, width = kernel.shape[-2:]
    if height > shape[0] or width > shape[1]:
        raise ValueError(f"kernel is {height}×{width}: shape must be as large, not {tuple(shape)}")
    padded = pad(kernel, (0, shape[1] - width, 0, shape[0] - height))
    return to_spectrum(padded.roll((-(height // 2), -(width // 2)), (-2, -1)))


def transfer_to_kernel(transfer: Tensor, shape: Sequence[int], size: Sequence[int]) -> Tensor:
    """The `size` (h, w) taps around the origin of a transfer function made for `shape` (H, W).

    >>> transfer_to_kernel(kernel_to_transfer(torch.eye(3), (4, 4)), (4, 4), (1, 1))
    tensor([[1.]])
    """
    if transfer.numel() == 0:
        return from_spectrum(transfer, size)
    rows = _around_origin(torch.fft.ifft(transfer, dim=-2), size[0], -2)
    return _around_origin(torch.fft.irfft(rows, shape[1]), size[1], -1)


def to_spectrum(image: Tensor, shape: Sequence[int] | None = None) -> Tensor:
    """The real FFT of `image`, after padding it with zeros to `shape`."""
    if image.numel() == 0:  # MKL raises on an empty batch
        height, width = shape or image.shape[-2:]
        return image.new_zeros(*image.shape[:-2], height, width // 2 + 1) * 1j
    return torch.fft.rfft2(image, shape)


def from_spectrum(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """The image of `shape` with this real FFT. The shape tells an odd width from an even one."""
    if spectrum.numel() == 0:
        return spectrum.real.new_zeros(*spectrum.shape[:-2], *shape)
    return torch.fft.irfft2(spectrum, shape)


def apply_transfer(image: Tensor, transfer: Tensor) -> Tensor:
    """Circular convolution with the kernel behind `transfer`."""
    return from_spectrum(to_spectrum(image) * transfer, image.shape[-2:])


def power(spectrum: Tensor) -> Tensor:
    """|spectrum|², without the square root that `abs` takes."""
    return torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)


@cache
def fast_size(minimum: int) -> int:
    """The first multiple of 4, from `minimum` on, that has no prime factor above 7."""
    size = minimum + -minimum % 4
    while 210 ** size.bit_length() % size:
        size += 4
    return size


def fast_shape(image: Tensor, margin: Sequence[int]) -> tuple[int, int]:
    """A fast FFT shape with room for `image` and `margin` more rows and columns."""
    return fast_size(image.shape[-2] + margin[0]), fast_size(image.shape[-1] + margin[1])


def _around_origin(periodic: Tensor, count: int, axis: int) -> Tensor:
    """`count` values along `axis`, with the first of a period at `count // 2`."""
    period, before = periodic.shape[axis], count // 2
    whole = [periodic] * (before // period + (count - before) // period)
    head = periodic.narrow(axis, period - before % period, before % period)
    return torch.cat((head, *whole, periodic.narrow(axis, 0, (count - before) % period)), axis)
