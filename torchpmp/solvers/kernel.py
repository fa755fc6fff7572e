"""The kernel for a given latent image: equation 19, restricted to the kernel's window."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..functional import kernel_to_transfer, transfer_to_kernel
from ..functional._closed_form import correlation_spectra
from ..functional._differences import differences_power
from ..functional._fourier import fast_size, from_spectrum, to_spectrum
from ..functional._kernels import PLANE

_FAINT = 0.05  # of the peak


def fit_kernel(
    edge_spectrum: Tensor,
    blurred_spectrum: Tensor,
    shape: Sequence[int],
    kernel: Tensor,
    weight: Tensor,
    smoothing: Tensor,
    steps: int,
    sparsity: Tensor | None = None,
) -> Tensor:
    """Minimise ‖k ⊗ edges − ∇B‖² + γ ‖k‖² + smoothing · ‖∇k‖² in the window of `kernel`.

    The spectra are those of the edges and of ∇B, padded with zeros to `shape` so that no lag wraps.
    The search starts from a flat kernel; or, with `sparsity`, from `kernel`, which it also thins.
    """
    size = kernel.shape[-1]
    auto, cross = correlation_spectra(edge_spectrum, blurred_spectrum)

    # Two taps are at most size − 1 apart, so the normal equations fit on a grid of 2 · size.
    lags = 2 * size - 1
    grid = (fast_size(lags),) * 2
    autocorrelation = transfer_to_kernel(auto, shape, (lags, lags))
    penalty = weight + smoothing * differences_power(kernel.new_empty(grid))
    operator = kernel_to_transfer(autocorrelation, grid) + penalty

    def normal(taps: Tensor) -> Tensor:
        return from_spectrum(operator * to_spectrum(taps, grid), grid)[..., :size, :size]

    target = transfer_to_kernel(cross, shape, (size, size))
    if sparsity is None:
        return conjugate_gradients(normal, target, torch.full_like(kernel, size**-2), steps)

    # A second pass keeps to the positive taps, and is reweighted to press the faint ones down.
    kernel = conjugate_gradients(normal, target, kernel, steps).relu()
    active = kernel.detach().sign()
    nearby = avg_pool2d(kernel, 3, 1, 1)  # a lone bright tap is noise, and must not shield itself
    relative = nearby / nearby.amax(PLANE, keepdim=True).clamp_min(1e-6)
    edge_energy = autocorrelation[..., size - 1 : size, size - 1 : size]
    pressure = sparsity * edge_energy / (relative + _FAINT)
    return conjugate_gradients(
        lambda taps: normal(taps).addcmul(pressure, taps) * active, target * active, kernel, steps
    )


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor], target: Tensor, start: Tensor, steps: int
) -> Tensor:
    """Solve operator(x) = target for each image, in a fixed number of steps."""
    # Steps fade out at rounding level, where their 0 / 0 would wreck the backward pass.
    floor = _dot(target, target).detach() * torch.finfo(target.dtype).eps ** 2 + 1e-18
    solution = start
    residual = direction = target - operator(start)
    energy = _dot(residual, residual)
    for _ in range(steps):
        image = operator(direction)
        length = energy / (_dot(direction, image) + floor)
        solution = solution.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        previous, energy = energy, _dot(residual, residual)
        direction = residual.addcmul(energy / (previous + floor), direction)
    return solution


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(PLANE, keepdim=True)
