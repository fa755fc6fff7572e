"""Isotropic TV deconvolution by ADMM, which also estimates the pixels that were not seen."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...functional import differences, differences_adjoint
from ...functional._borders import crop_like, extend_for_kernel, pad_to
from ...functional._closed_form import ImageStep
from ...functional._fourier import from_spectrum
from ...functional._thresholds import squared_magnitude
from ..unrolling import Network, run_step

_THRESHOLD = 0.05
_DATA_PENALTY = 0.3


class AdmmStep(NamedTuple):
    """The weights of one step."""

    threshold: Tensor | float  # by which gradients shrink
    penalty: Tensor  # β of the image step
    data_penalty: Tensor | float  # on k ⊗ I against its split copy
    network: Network | None  # corrects the shrunk gradients


class _State(NamedTuple):
    spectrum: Tensor  # F(I)
    data_dual: Tensor
    gradient_dual: Tensor


def admm_step(
    weight: Tensor,
    penalty_gain: Tensor | float = 1.0,
    data_gain: Tensor | float = 1.0,
    network: Network | None = None,
) -> AdmmStep:
    """A step towards the minimum for this TV weight. The gains only change the way there."""
    threshold, data_penalty = _THRESHOLD / penalty_gain, _DATA_PENALTY * data_gain
    return AdmmStep(threshold, weight / (2 * threshold * data_penalty), data_penalty, network)


def deconvolve_admm(
    blurred: Tensor,
    kernel: Tensor,
    steps: list[AdmmStep],
    white: Tensor | None = None,
    recompute: bool = False,
) -> Tensor:
    """Minimise ‖k ⊗ I − B‖² over the pixels seen, plus total variation.

    Past the borders nothing was seen. Where `white` is one, only that k ⊗ I is at least B.
    """
    periodic = extend_for_kernel(blurred, kernel.shape[-2:])
    solve = ImageStep(periodic, kernel)
    seen = pad_to(blurred.new_ones(blurred.shape[-2:]), solve.shape)
    white = None if white is None else pad_to(white, solve.shape)

    def advance(step: AdmmStep, *values: Tensor) -> _State:
        spectrum, data_dual, gradient_dual = values
        reblurred = from_spectrum(spectrum * solve.transfer, solve.shape).add_(data_dual)
        error = reblurred - periodic
        if white is not None:
            error = error.addcmul(white, error.relu(), value=-1)
        data_dual = error * (seen / (1 + step.data_penalty))

        gradients = differences(from_spectrum(spectrum, solve.shape)).add_(gradient_dual)
        inverse_norm = squared_magnitude(gradients).add_(1e-12).rsqrt()
        gradient_dual = gradients * (step.threshold * inverse_norm).clamp_max(1)
        if step.network is not None:
            gradient_dual = gradient_dual - step.network(gradients, gradients - gradient_dual)

        pull = differences_adjoint(gradients.add(gradient_dual, alpha=-2))
        refit = solve.with_blurred(reblurred.add(data_dual, alpha=-2))
        return _State(refit.spectrum_at(step.penalty)(pull), data_dual, gradient_dual)

    zero = blurred.new_zeros(())
    start = solve.spectrum_at(steps[0].penalty * steps[0].data_penalty)(torch.zeros_like(periodic))
    state = _State(start, zero, zero)
    for step in steps:
        state = run_step(partial(advance, step), *state, recompute=recompute)
    return crop_like(from_spectrum(state.spectrum, solve.shape), blurred)
