"""The kernel for a given latent image: equation 19, restricted to the kernel's window."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...functional import kernel_to_transfer, transfer_to_kernel
from ...functional._closed_form import correlation_spectra
from ...functional._fourier import fast_size, from_spectrum, to_spectrum
from ...functional._kernels import PLANE
from ...functional._resampling import offsets

Operator = Callable[[Tensor], Tensor]

_FAINT = 0.05  # of the peak


class KernelStep:
    """Minimises ‖k ⊗ edges − ∇B‖² + γ ‖k‖² + a smoothing term, over kernels of one size.

    The spectra are those of the edges and of ∇B, padded with zeros to `shape` so that no lag wraps.
    `smoothing` is a weight for each frequency of the kernel's `lag_grid`.
    """

    def __init__(
        self,
        edge_spectrum: Tensor,
        blurred_spectrum: Tensor,
        shape: Sequence[int],
        size: int,
        weight: Tensor,
        smoothing: Tensor,
    ) -> None:
        auto, cross = correlation_spectra(edge_spectrum, blurred_spectrum)
        self._lags = transfer_to_kernel(auto, shape, (2 * size - 1,) * 2)
        grid = lag_grid(size)
        self._penalty = weight + smoothing
        self.response = kernel_to_transfer(self._lags, grid) + self._penalty
        self.target = transfer_to_kernel(cross, shape, (size, size))
        self.edge_energy = self._lags[..., size - 1 : size, size - 1 : size]

    def normal(self, taps: Tensor) -> Tensor:
        """The left side of the normal equations, whose right side is `target`."""
        return filter_taps(taps, self.response)

    def from_flat(self, steps: int, precondition: bool = False) -> Tensor:
        """With the inverse of the edges' smoothed spectrum, three steps do the work of ten."""
        flat = torch.full_like(self.target, self.target.shape[-1] ** -2)
        whiten = None
        if precondition:
            whiten = partial(filter_taps, response=(smoothed(self._lags) + self._penalty) ** -1)
        return conjugate_gradients(self.normal, self.target, flat, steps, whiten)

    def sparse_from(self, start: Tensor, sparsity: Tensor, steps: int) -> Tensor:
        """Solve, then again on the positive taps, reweighted to press the faint ones down."""
        kernel = conjugate_gradients(self.normal, self.target, start, steps).relu()
        active = kernel.detach().sign()
        nearby = avg_pool2d(kernel, 3, 1, 1)  # a lone bright tap is noise, and gets no shelter
        relative = nearby / nearby.amax(PLANE, keepdim=True).clamp_min(1e-6)
        pressure = sparsity * self.edge_energy / (relative + _FAINT)

        def pressed(taps: Tensor) -> Tensor:
            return self.normal(taps).addcmul(pressure, taps) * active

        return conjugate_gradients(pressed, self.target * active, kernel, steps)


def lag_grid(size: int) -> tuple[int, int]:
    """Two taps are at most size − 1 apart, so a grid of twice the size holds every lag."""
    return (fast_size(2 * size - 1),) * 2


def smoothed(autocorrelation: Tensor) -> Tensor:
    """Bartlett's estimate of a power spectrum, on the `lag_grid`, from the lags of one window."""
    size = autocorrelation.shape[-1] // 2 + 1
    taper = torch.rsub(offsets(2 * size - 1, autocorrelation).abs(), 1, alpha=1 / size)
    return kernel_to_transfer(autocorrelation * taper * taper[:, None], lag_grid(size)).real.relu()


def filter_taps(taps: Tensor, response: Tensor) -> Tensor:
    """Filter a kernel inside its window, by a frequency response on its `lag_grid`."""
    size = taps.shape[-1]
    grid = lag_grid(size)
    return from_spectrum(response * to_spectrum(taps, grid), grid)[..., :size, :size]


def conjugate_gradients(
    operator: Operator,
    target: Tensor,
    start: Tensor,
    steps: int,
    preconditioner: Operator | None = None,
) -> Tensor:
    """Solve operator(x) = target for each image, in a fixed number of steps."""

    def descent(residual: Tensor) -> tuple[Tensor, Tensor]:
        direction = residual if preconditioner is None else preconditioner(residual)
        return direction, _dot(residual, direction)

    solution, residual = start, target - operator(start)
    direction, energy = descent(residual)
    # Steps fade out at rounding level, where their 0 / 0 would wreck the backward pass.
    scale = _dot(target, target) if preconditioner is None else energy
    floor = scale.detach() * torch.finfo(target.dtype).eps ** 2 + 1e-18
    for remaining in reversed(range(steps)):
        image = operator(direction)
        length = energy / (_dot(direction, image) + floor)
        solution = solution.addcmul(length, direction)
        if remaining:
            residual, previous = residual.addcmul(length, image, value=-1), energy
            steepest, energy = descent(residual)
            direction = steepest.addcmul(energy / (previous + floor), direction)
    return solution


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(PLANE, keepdim=True)
