"""The kernel for a given latent image: equations 19 and 20."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._checks import full_precision
from ._borders import pad_to
from ._constants import per_shape
from ._fourier import (
    as_factor,
    conjugate,
    fast_size,
    from_spectrum,
    multiply,
    near_origin,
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

    lags: Tensor  # the autocorrelation of ∇I on the `lag_grid`, from its corner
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
        spectra = _correlations(latent_spectrum, blurred_spectrum)
        auto, cross = near_origin(spectra, shape, lag_grid(size)).split(1, 1)
        response = as_factor(real_part(to_spectrum(auto)) + penalty)
        target = cross.roll((size // 2,) * 2, PLANE)[..., :size, :size]
        return cls(auto, penalty, response, target)

    @property
    def grid(self) -> tuple[int, int]:
        return (self.response.shape[-2],) * 2

    def edge_energy(self) -> Tensor:
        return self.lags[..., :1, :1]

    def filtered(self, taps: Tensor, response: Tensor | None = None) -> Tensor:
        """The left side, or another filter, for taps in the corner of the `grid`.

        Outside their window the result means nothing.
        """
        spectrum = (self.response if response is None else response) * to_spectrum(taps)
        return from_spectrum(spectrum, self.grid)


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
        spectra = to_spectrum(latent_gradients), to_spectrum(blurred_gradients)
        auto, cross = _correlations(*spectra).split(1, 1)
        spectrum = cross / as_factor(real_part(auto) + weight)
        return spectrum_to_kernel(spectrum, latent_gradients.shape[-2:], (size, size))
    if equations is None:
        shape = [fast_size(side + size) for side in latent_gradients.shape[-2:]]
        spectra = to_spectrum(latent_gradients, shape), to_spectrum(blurred_gradients, shape)
        equations = KernelEquations.of(*spectra, shape, size, weight)
    target, window = pad_to(equations.target, equations.grid), _window(size, equations.target)

    def filtered(taps: Tensor, response: Tensor | None = None) -> Tensor:
        return equations.filtered(taps, response) * window

    preconditioner = None
    if precondition:
        inverse = (smoothed_power(equations.lags, size) + equations.penalty).reciprocal()
        preconditioner = partial(filtered, response=as_factor(inverse))
    flat = (window / size**2).expand_as(target)
    return conjugate_gradients(filtered, target, flat, steps, preconditioner)[..., :size, :size]


def sparse_kernel_step(
    equations: KernelEquations, start: Tensor, sparsity: Tensor, steps: int
) -> Tensor:
    """Solve from `start`, then again on the positive taps, with a penalty on the faint ones."""
    size, window = start.shape[-1], _window(start.shape[-1], start)
    target, start = pad_to(equations.target, equations.grid), pad_to(start, equations.grid)
    kernel = conjugate_gradients(lambda x: equations.filtered(x) * window, target, start, steps)
    kernel = kernel.relu()
    active = kernel.detach().sign()
    nearby = avg_pool2d(kernel, 3, 1, 1)  # so that a lone bright tap counts as faint
    relative = nearby / nearby[..., :size, :size].amax(PLANE, keepdim=True).clamp_min(1e-6)
    penalty = sparsity * equations.edge_energy() / (relative + _FAINT)

    def penalised(taps: Tensor) -> Tensor:
        return equations.filtered(taps).addcmul(penalty, taps) * active

    return conjugate_gradients(penalised, target * active, kernel, steps)[..., :size, :size]


def lag_grid(size: int) -> tuple[int, int]:
    """An FFT shape that holds every lag between two taps of a kernel."""
    return (fast_size(2 * size - 1),) * 2


def smoothed_power(lags: Tensor, size: int) -> Tensor:
    """Bartlett's estimate of a power spectrum, from an autocorrelation on the `lag_grid`."""
    return real_part(to_spectrum(lags * _taper(size, lags))).relu()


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
        length = energy / dot(direction, image, floor)
        solution = solution.addcmul(length, direction)
        if remaining:
            residual, previous = residual.addcmul(length, image, value=-1), energy
            steepest, energy = descent(residual)
            direction = steepest.addcmul(energy / (previous + floor), direction)
    return solution


def dot(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """Of (B, 1, h, w) planes, as (B, 1, 1, 1), in one operation."""
    row, column = a.flatten(2), b.flatten(2).mT
    with full_precision(a):
        total = row @ column if plus is None else plus.view(-1, 1, 1).baddbmm(row, column)
    return total[:, None]


def _correlations(latent: Tensor, blurred: Tensor) -> Tensor:
    """The two sums of equation 20, as two channels."""
    adjoint = conjugate(latent)
    products = (multiply(adjoint, each).flatten(1, 2).unbind(1) for each in (latent, blurred))
    return torch.stack([reduce(torch.add, each) for each in products], 1)  # quicker than `sum`


@per_shape
def _window(size: int, like: Tensor) -> Tensor:
    return pad_to(like.new_ones(size, size), lag_grid(size))


@per_shape
def _taper(size: int, like: Tensor) -> Tensor:
    side = lag_grid(size)[0]
    line = (1 - offsets(side, like).roll(side // 2).abs() / size).relu()
    return line * line[:, None]
