"""Refining a kernel against a detailed latent image.

The L0 image finds the kernel's shape from far off, but it is a cartoon, and a kernel fitted to it
absorbs what it leaves out. Once the shape is right, a TV image gives a truer fit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...functional import kernel_to_transfer
from ...functional._differences import inner_differences
from ...functional._fourier import from_spectrum, to_spectrum
from ...functional._kernels import PLANE, clean_up
from ...functional._thresholds import squared_magnitude
from ..image.admm import deconvolve_admm, plain_steps
from .features import KernelNetwork, corrected
from .fit import KernelStep
from .observation import Observation, interior

GAIN_REFINEMENTS = 4
_KERNEL_STEPS = 8
_LIGHTEST_PIECE = 0.02


class RefinementGains(NamedTuple):
    """Positive factors on the weights below, each a vector of `GAIN_REFINEMENTS`."""

    tv_weight: Tensor
    noise_weight: Tensor
    penalty: Tensor
    edge_threshold: Tensor
    kernel_weight: Tensor
    kernel_smoothing: Tensor
    kernel_sparsity: Tensor
    tap_threshold: Tensor


def refine(
    observed: Observation,
    gain: RefinementGains,
    network: KernelNetwork | None,
    temperature: float,
    kernel: Tensor,
) -> tuple[Tensor, Tensor]:
    """A better kernel, and the latent image that it was fitted to."""
    fitted, step, latent = _refit(observed, gain, kernel)
    kernel = corrected(network, fitted, kernel, step, observed, refining=True)
    return clean_up(kernel, 0.03 * gain.tap_threshold, _LIGHTEST_PIECE, temperature), latent


def _refit(
    observed: Observation, gain: RefinementGains, kernel: Tensor
) -> tuple[Tensor, KernelStep, Tensor]:
    """The kernel that fits the TV image for `kernel`; the step that found it; and that image."""
    weight = 1e-3 * gain.tv_weight + 0.33 * gain.noise_weight * observed.noise
    latent = deconvolve_admm(
        observed.image, kernel, plain_steps(weight, gain.penalty), observed.exposure
    )

    # Weak gradients are mostly noise and ringing, so they fade out.
    gradients = inner_differences(latent)
    strength = squared_magnitude(gradients)
    typical = gain.edge_threshold * strength.mean(PLANE, keepdim=True) + 1e-10
    edges = gradients * (strength / (strength + typical))

    shape = observed.periodic.shape[-2:]
    edge_spectrum = to_spectrum(edges, shape)
    target, scale = _completed(observed, edge_spectrum, kernel)
    step = KernelStep(
        edge_spectrum,
        target,
        shape,
        kernel.shape[-1],
        0.7 * observed.area * gain.kernel_weight,
        0.7 * gain.kernel_smoothing * (observed.area * observed.roughness + observed.speckle / 4),
    )
    fitted = step.sparse_from(scale * kernel, 2e-3 * gain.kernel_sparsity, _KERNEL_STEPS)
    return fitted, step, latent


def _completed(
    observed: Observation, edge_spectrum: Tensor, kernel: Tensor
) -> tuple[Tensor, Tensor]:
    """F(∇B), with the kernel's own prediction near borders and highlights; and that one's scale.

    There the blur mixes in light that the latent image does not hold, so the data must not pull.
    """
    shape, blurred = observed.periodic.shape[-2:], inner_differences(observed.image)
    trusted = interior(blurred, kernel.shape[-1] // 2) * observed.usable

    predicted_spectrum = edge_spectrum * kernel_to_transfer(kernel, shape)[:, None]
    predicted = observed.inside(from_spectrum(predicted_spectrum, shape)) * trusted
    scale = _total(predicted * blurred) / (_total(predicted.square()) + 1e-10)
    residual = torch.addcmul(blurred * trusted, scale, predicted, value=-1)
    return to_spectrum(residual, shape) + scale * predicted_spectrum, scale[:, 0]


def _total(gradients: Tensor) -> Tensor:
    return gradients.sum((2, 3, 4), keepdim=True)
