"""Real FFTs at fast sizes. No other file handles complex numbers.

Elsewhere a *spectrum* is real, (..., H, 2 · (W // 2 + 1)), with real and imaginary parts in turn,
so that the steps compile, export and run on MPS. A *response* has one real value a frequency.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._constants import constant, per_shape
from ._linear import linear_map


def kernel_to_transfer(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """F(k) for images of `shape` (H, W): (..., h, w) gives complex (..., H, W // 2 + 1).

    The kernel's origin is at (h // 2, w // 2).

    >>> kernel_to_transfer(torch.ones(1, 1), (1, 4))
    tensor([[1.+0.j, 1.+0.j, 1.+0.j]])
    """
    height, width = kernel.shape[-2:]
    if height > shape[0] or width > shape[1]:
        raise ValueError(f"kernel is {height}×{width}: shape must be as large, not {tuple(shape)}")
    if kernel.numel() == 0:
        return _as_complex(kernel_to_spectrum(kernel, shape))
    # The quick backward pass of `to_spectrum` holds only for the gradient of a real image.
    return torch.fft.rfft2(_at_origin(kernel, shape))


def transfer_to_kernel(transfer: Tensor, shape: Sequence[int], size: Sequence[int]) -> Tensor:
    """The `size` (h, w) taps around the origin of a transfer function made for `shape` (H, W).

    >>> transfer_to_kernel(kernel_to_transfer(torch.eye(3), (4, 4)), (4, 4), (1, 1))
    tensor([[1.]])
    """
    spectrum = (
        _as_reals(transfer.resolve_conj()) if transfer.is_complex() else as_spectrum(transfer)
    )
    return spectrum_to_kernel(spectrum, shape, size)


def kernel_to_spectrum(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The spectrum of a kernel whose origin is at its centre."""
    return to_spectrum(_at_origin(kernel, shape))


def spectrum_to_kernel(spectrum: Tensor, shape: Sequence[int], size: Sequence[int]) -> Tensor:
    """The `size` taps around the origin."""
    return near_origin(spectrum, shape, size).roll((size[0] // 2, size[1] // 2), (-2, -1))


def near_origin(spectrum: Tensor, shape: Sequence[int], size: Sequence[int]) -> Tensor:
    """The `size` pixels around the origin, which stays in the corner, so that they wrap.

    Only the rows that are wanted are transformed twice.
    """
    if spectrum.numel() == 0:
        return from_spectrum(spectrum, size)
    columns = torch.view_as_real(torch.fft.ifft(_as_complex(spectrum), dim=-2))
    rows = _both_ends(columns, size[0], -3).flatten(-2)
    return _both_ends(from_row_spectra(rows, shape[1]), size[1], -1)


def to_spectrum(image: Tensor, shape: Sequence[int] | None = None) -> Tensor:
    """The real FFT of `image`, after padding it with zeros to `shape`."""
    height, width = shape or image.shape[-2:]
    if image.numel() == 0:  # MKL raises on an empty batch
        return image.new_zeros(*image.shape[:-2], height, 2 * (width // 2 + 1))
    if (height, width) != image.shape[-2:]:  # MPS would pad by a slow route
        image = pad(image, (0, width - image.shape[-1], 0, height - image.shape[-2]))
    if torch.compiler.is_compiling():
        return _forward(image)
    # torch's own backward pass would keep the image, and take a complex FFT of twice the size.
    return linear_map(_forward, partial(_forward_adjoint, width), image)


def from_spectrum(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """The image of `shape` with this spectrum. The shape tells an odd width from an even one."""
    if spectrum.numel() == 0:
        return spectrum.new_zeros(*spectrum.shape[:-2], *shape)
    return torch.fft.irfft2(_as_complex(spectrum), shape)


def to_row_spectra(rows: Tensor) -> Tensor:
    return _as_reals(torch.fft.rfft(rows))


def from_row_spectra(spectra: Tensor, length: int) -> Tensor:
    return torch.fft.irfft(_as_complex(spectra), length)


def separable_spectrum(column: Tensor, row: Tensor) -> Tensor:
    """The spectrum of the outer product of (..., H) and (..., W)."""
    return multiply(torch.view_as_real(torch.fft.fft(column)), to_row_spectra(row)[..., None, :])


def apply_spectrum(image: Tensor, spectrum: Tensor) -> Tensor:
    """Circular convolution with the kernel that has this spectrum."""
    return from_spectrum(multiply(to_spectrum(image), spectrum), image.shape[-2:])


def multiply(
    first: Tensor, second: Tensor, product: Callable[[Tensor, Tensor], Tensor] = torch.mul
) -> Tensor:
    """The complex product of two spectra, or another bilinear `product` of them."""
    if not torch.compiler.is_exporting():  # quicker than real products, compiled or not
        return _as_reals(product(_as_complex(first), _as_complex(second)))
    (a, b), (c, d) = _parts(first), _parts(second)
    return _joined(product(a, c) - product(b, d), product(a, d) + product(b, c))


def correlate(first: Tensor, second: Tensor) -> Tensor:
    """The spectrum of the cross-correlation, from those of two images."""
    return multiply(first, conjugate(second))


def conjugate(spectrum: Tensor) -> Tensor:
    if not torch.compiler.is_compiling():
        return _as_reals(_as_complex(spectrum).conj().resolve_conj())
    real, imaginary = _parts(spectrum)
    return _joined(real, -imaginary)


def power(spectrum: Tensor) -> Tensor:
    """The response |spectrum|²."""
    return torch.add(*_parts(spectrum * spectrum))


def relative_power(response: Tensor) -> Tensor:
    """A power spectrum over its mean, and never near zero."""
    return constant(0.02, response).addcdiv(response, response.mean((-2, -1), keepdim=True) + 1e-12)


def real_part(spectrum: Tensor) -> Tensor:
    return _parts(spectrum)[0]


def as_spectrum(response: Tensor) -> Tensor:
    return _joined(response, torch.zeros_like(response))


def as_factor(response: Tensor) -> Tensor:
    """A response with each value twice, so that it can scale a spectrum."""
    return _joined(response, response)


def fast_size(minimum: int) -> int:
    """The first multiple of 4, from `minimum` on, that has no prime factor above 7."""
    size = minimum + -minimum % 4
    while 210 ** size.bit_length() % size:
        size += 4
    return size


def fast_shape(image: Tensor, margin: Sequence[int]) -> tuple[int, int]:
    """A fast FFT shape with room for `image` and `margin` more rows and columns."""
    return fast_size(image.shape[-2] + margin[0]), fast_size(image.shape[-1] + margin[1])


def _at_origin(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    height, width = kernel.shape[-2:]
    padded = pad(kernel, (0, shape[1] - width, 0, shape[0] - height))
    return padded.roll((-(height // 2), -(width // 2)), (-2, -1))


def _forward(image: Tensor) -> Tensor:
    return _as_reals(torch.fft.rfft2(image))


def _forward_adjoint(width: int, spectrum: Tensor) -> Tensor:
    halved = _as_complex((spectrum * _mirror_weights(width, spectrum)).contiguous())
    return torch.fft.irfft2(halved, (spectrum.shape[-2], width), norm="forward")


@per_shape
def _mirror_weights(width: int, like: Tensor) -> Tensor:
    """A half for the columns that the inverse transform counts twice."""
    columns = torch.arange(width // 2 + 1, device=like.device)
    return as_factor(1 - 0.5 * ((columns > 0) & (2 * columns < width)).to(like.dtype))


def _as_reals(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(-2)


def _as_complex(spectrum: Tensor) -> Tensor:
    return torch.view_as_complex(spectrum.unflatten(-1, (-1, 2)))


def _parts(spectrum: Tensor) -> tuple[Tensor, ...]:
    return spectrum.unflatten(-1, (-1, 2)).unbind(-1)


def _joined(real: Tensor, imaginary: Tensor) -> Tensor:
    if torch.compiler.is_compiling():
        return torch.stack((real, imaginary), -1).flatten(-2)
    return _as_reals(torch.complex(real, imaginary))  # several times quicker


def _both_ends(periodic: Tensor, count: int, axis: int) -> Tensor:
    """`count` values along `axis`: those from the origin on, and then the half before it."""
    period, before = periodic.shape[axis], count // 2
    onward = periodic.narrow(axis, 0, (count - before) % period)
    last = periodic.narrow(axis, period - before % period, before % period)
    parts = *[periodic] * ((count - before) // period), onward, last
    return torch.cat((*parts, *[periodic] * (before // period)), axis)
