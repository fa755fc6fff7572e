"""The kernel for a given latent image: equations 19 and 20."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ._constants import per_shape
from ._fourier import (
    as_factor,
    conjugate,
    fast_size,
    from_spectrum,
    kernel_to_spectrum,
    multiply,
    real_part,
    spectrum_to_kernel,
    to_spectrum,
)
from ._kernels import PLANE
from ._resampling import offsets

Operator = Callable[[Tensor], Tensor]

_FAINT = 0.05  # of the peak


class KernelEquations(NamedTuple):
    """The normal equations of ‖k ⊗ ∇I − ∇B‖² + a penalty on k, over kernels of one size."""

    lags: Tensor  # the autocorrelation of ∇I
    penalty: Tensor | float  # a weight for all frequencies of the `lag_grid`, or for each
    response: Tensor  # of the left side
    target: Tensor  # the right side

    @classmethod
    def of(
        cls,
        latent_spectrum: Tensor,
        blurred_spectrum: Tensor,
        shape: Sequence[int],
        size: int,
        penalty: Tensor | float,
    ) -> "KernelEquations":
        """From the spectra of ∇I and ∇B, padded with zeros to `shape` so that no lag wraps."""
        auto, cross = _correlations(latent_spectrum, blurred_spectrum)
        lags = spectrum_to_kernel(auto, shape, (2 * size - 1,) * 2)
        response = real_part(kernel_to_spectrum(lags, lag_grid(size))) + penalty
        return cls(
            lags, penalty, as_factor(response), spectrum_to_kernel(cross, shape, (size, size))
        )

    @property
    def grid(self) -> tuple[int, int]:
        return (self.response.shape[-2],) * 2

    def edge_energy(self) -> Tensor:
        centre = self.target.shape[-1] - 1
        return self.lags[..., centre : centre + 1, centre : centre + 1]

    def filtered(self, taps: Tensor, response: Tensor | None = None) -> Tensor:
        """The left side for these taps, or another filter of them inside their window."""
        size, grid = taps.shape[-1], self.grid
        spectrum = (self.response if response is None else response) * to_spectrum(taps, grid)
        return from_spectrum(spectrum, grid)[..., :size, :size]


def kernel_step(
    latent_gradients: Tensor,
    blurred_gradients: Tensor,
    size: int,
    weight: Tensor | float,
    *,
    steps: int | None = None,
    precondition: bool = False,
    equations: KernelEquations | None = None,
) -> Tensor:
    """The k that minimises ‖k ⊗ ∇I − ∇B‖² + γ ‖k‖², neither clamped nor normalised.

    The gradients are (B, C, 2, H, W), `weight` is γ, and the result is (B, 1, size, size).

    Without `steps` it is the centre of equation 20, which has circular borders and a kernel as
    large as the image. With them it is equation 19 inside the window, by so many conjugate-gradient
    steps; three steps with `precondition` do the work of ten. A solver passes the `equations` that
    it has built from these gradients.

    >>> edges = torch.eye(4).expand(1, 1, 2, 4, 4)
    >>> kernel_step(edges, edges, 3, 2.0).shape
    torch.Size([1, 1, 3, 3])
    """
    if steps is None:
        auto, cross = _correlations(to_spectrum(latent_gradients), to_spectrum(blurred_gradients))
        spectrum = cross / as_factor(real_part(auto) + weight)
        return spectrum_to_kernel(spectrum, latent_gradients.shape[-2:], (size, size))
    if equations is None:
        shape = [fast_size(side + size) for side in latent_gradients.shape[-2:]]
        spectra = to_spectrum(latent_gradients, shape), to_spectrum(blurred_gradients, shape)
        equations = KernelEquations.of(*spectra, shape, size, weight)
    flat = torch.full_like(equations.target, 1 / (size * size))
    if not precondition:
        return conjugate_gradients(equations.filtered, equations.target, flat, steps)
    inverse = as_factor(
        (smoothed_power(equations.lags, equations.grid) + equations.penalty).reciprocal()
    )
    return conjugate_gradients(
        equations.filtered, equations.target, flat, steps, lambda x: equations.filtered(x, inverse)
    )


def sparse_kernel_step(
    equations: KernelEquations, start: Tensor, sparsity: Tensor, steps: int
) -> Tensor:
    """Solve from `start`, then again on the positive taps, with a penalty on the faint ones."""
    kernel = conjugate_gradients(equations.filtered, equations.target, start, steps).relu()
    active = kernel.detach().sign()
    nearby = avg_pool2d(kernel, 3, 1, 1)  # so that a lone bright tap counts as faint
    relative = nearby / nearby.amax(PLANE, keepdim=True).clamp_min(1e-6)
    penalty = sparsity * equations.edge_energy() / (relative + _FAINT)

    def penalised(taps: Tensor) -> Tensor:
        return equations.filtered(taps).addcmul(penalty, taps) * active

    return conjugate_gradients(penalised, equations.target * active, kernel, steps)


def lag_grid(size: int) -> tuple[int, int]:
    """An FFT shape that holds every lag between two taps of a kernel."""
    return (fast_size(2 * size - 1),) * 2


def smoothed_power(lags: Tensor, grid: Sequence[int]) -> Tensor:
    """Bartlett's estimate of a power spectrum, on the `lag_grid`, from an autocorrelation."""
    return real_part(kernel_to_spectrum(lags * _taper(lags.shape[-1], lags), grid)).relu()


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
        return direction, dot(residual, direction)

    solution, residual = start, target - operator(start)
    direction, energy = descent(residual)
    # Steps fade out at rounding level, where their 0 / 0 would ruin the backward pass.
    scale = dot(target, target) if preconditioner is None else energy
    floor = scale.detach() * torch.finfo(target.dtype).eps ** 2 + 1e-18
    for remaining in reversed(range(steps)):
        image = operator(direction)
        length = energy / (dot(direction, image) + floor)
        solution = solution.addcmul(length, direction)
        if remaining:
            residual, previous = residual.addcmul(length, image, value=-1), energy
            steepest, energy = descent(residual)
            direction = steepest.addcmul(energy / (previous + floor), direction)
    return solution


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(PLANE, keepdim=True)


def _correlations(latent: Tensor, blurred: Tensor) -> tuple[Tensor, Tensor]:
    """The two sums of equation 20."""
    adjoint = conjugate(latent)
    auto, cross = (multiply(adjoint, each).flatten(1, 2) for each in (latent, blurred))
    return auto.sum(1, keepdim=True), cross.sum(1, keepdim=True)


@per_shape
def _taper(side: int, like: Tensor) -> Tensor:
    line = 1 - offsets(side, like).abs() / (side // 2 + 1)
    return line * line[:, None]
