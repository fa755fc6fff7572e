"""The kernel step, and what its network sees."""

import torch
from torch import Tensor, nn

from .. import functional
from ..functional._borders import crop_like, interior
from ..functional._constants import constant, per_shape
from ..functional._differences import differences_power
from ..functional._fourier import (
    as_factor,
    from_spectrum,
    kernel_to_spectrum,
    multiply,
    power,
    relative_power,
    to_spectrum,
)
from ..functional._kernel_step import KernelEquations, dot, lag_grid, sparse_kernel_step
from ..functional._kernels import PLANE
from ..networks.kernel import KernelFeatures
from ._blurred_gradients import BlurredGradients
from ._context import Context

_NOISE = 0.01  # at which `kernel_smoothing` counts once


class KernelStep(nn.Module):
    """The `kernel_step`: the kernel that turns these edges into ∇B (equation 19), at any scale.

    Args:
        steps: Of conjugate gradients.
        precondition: Precondition them, so that far fewer will do.
        network: A module that corrects the result, from its `KernelFeatures`.
        refining_steps: Of conjugate gradients, in each of a refinement's two solves.
    """

    def __init__(
        self,
        steps: int = 20,
        precondition: bool = False,
        network: nn.Module | None = None,
        refining_steps: int = 8,
    ) -> None:
        super().__init__()
        self.steps, self.precondition, self.refining_steps = steps, precondition, refining_steps
        self.register_module("network", network)

    def forward(self, edges: Tensor, context: Context) -> Tensor:
        kernel, equations = (self._refit if context.refining else self._fit)(edges, context)
        if self.network is None:
            return kernel
        features = torch.cat(_features(kernel, equations, context), 1)
        return features[:, :1] + self.network(features)  # type: ignore[operator]

    def _fit(self, edges: Tensor, context: Context) -> tuple[Tensor, KernelEquations]:
        data, shape = context.gradient_data, context.blurred.shape[-2:]
        edges, size = edges * data.edge_weights, context.kernel.shape[-1]
        smoothing = _smoothing(context, data, context.noise * context.noise)
        penalty = torch.addcmul(context.gamma, smoothing, _roughness(context), value=_NOISE**-2)
        equations = KernelEquations.of(
            to_spectrum(edges, shape), data.spectrum, shape, size, penalty
        )
        options = {"steps": self.steps, "precondition": self.precondition, "equations": equations}
        return functional.kernel_step(edges, data.gradients, size, penalty, **options), equations  # type: ignore[arg-type]

    def _refit(self, edges: Tensor, context: Context) -> tuple[Tensor, KernelEquations]:
        data, shape = context.gradient_data, context.blurred.shape[-2:]
        spectrum, size = to_spectrum(edges, shape), context.kernel.shape[-1]
        # Near borders and highlights the blur mixes in light that the latent image does not hold,
        # so there the kernel's own prediction stands in for ∇B.
        trusted = interior(data.gradients, size // 2) * data.usable
        predicted_spectrum = multiply(spectrum, kernel_to_spectrum(context.kernel, shape)[:, None])
        predicted = crop_like(from_spectrum(predicted_spectrum, shape), edges) * trusted
        scale = _total(predicted * data.gradients) / (_total(predicted.square()) + 1e-10)
        residual = torch.addcmul(data.gradients * trusted, scale, predicted, value=-1)
        target = to_spectrum(residual, shape).addcmul(scale, predicted_spectrum)

        noisiness = 1 + (context.noise / (2 * _NOISE)).square()
        smoothing = _smoothing(context, data, noisiness)
        penalty = torch.addcmul(data.area * context.gamma, smoothing, _roughness(context))
        equations = KernelEquations.of(spectrum, target, shape, size, penalty)
        start, sparsity = scale[:, 0] * context.kernel, context.weights["kernel_sparsity"]
        return sparse_kernel_step(equations, start, sparsity, self.refining_steps), equations


def _smoothing(context: Context, data: BlurredGradients, noisiness: Tensor) -> Tensor:
    """The weight of the kernel's gradient."""
    return context.weights["kernel_smoothing"] * data.area * noisiness


def _roughness(context: Context) -> Tensor:
    """The gradient's power at each frequency of the kernel's lag grid."""
    return differences_power(*lag_grid(context.kernel.shape[-1]), context.kernel)


def _features(fitted: Tensor, equations: KernelEquations, context: Context) -> KernelFeatures:
    previous, grid = context.kernel, equations.grid
    batch, size = fitted.shape[0], fitted.shape[-1]
    spectrum = to_spectrum(previous, grid)
    # The photo's spectrum dips where the true kernel's does, whatever the latent image shows.
    passed = relative_power(power(spectrum))
    mismatch = (context.gradient_data.power / passed).log()
    mismatches = as_factor(torch.cat((mismatch / 2, mismatch * passed.rsqrt()), 1))
    filtered = from_spectrum(spectrum * torch.cat((equations.response, mismatches), 1), grid)
    explained, dips = filtered[..., :size, :size].split((1, 2), 1)

    energy = equations.edge_energy() + 1e-6
    scale = dot(previous, equations.target) / dot(previous, explained, constant(1e-8, previous))
    unexplained = equations.target.addcmul(scale, explained, value=-1) / energy
    shapes = torch.cat((fitted, previous, explained), 1)
    peaks = shapes.abs().amax(PLANE, keepdim=True) + 1e-8
    (kernels, explained), peak = (shapes / peaks).split((2, 1), 1), peaks[:, 1:2]
    return KernelFeatures(
        kernels=kernels,
        faint_taps=(20 * torch.cat((kernels, unexplained / peak), 1)).asinh() / 3,
        edge_spread=explained,
        spectral_dips=dips / peak,
        edge_energy=energy.log().div(4).tanh().expand_as(fitted),
        flags=_flags(context.refining, context.level == 0, fitted).expand(batch, -1, size, size),
    )


@per_shape
def _flags(refining: bool, finest: bool, like: Tensor) -> Tensor:
    return torch.cat([like.new_full((1, 1, 1), flag) for flag in (refining, finest, 1)])


def _total(gradients: Tensor) -> Tensor:
    return gradients.sum((2, 3, 4), keepdim=True)
