"""Isotropic TV deconvolution by ADMM, in which every pixel can have its own weights."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...functional import differences, differences_adjoint
from ...functional._borders import crop_like, extend_for_kernel, pad_to
from ...functional._closed_form import ImageStep
from ...functional._fourier import from_spectrum
from ...functional._kernels import PLANE
from ...functional._photometry import tone_slope
from ...functional._thresholds import squared_magnitude
from ..unrolling import Network, run_step

_THRESHOLD = 0.05
_DATA_PENALTY = 0.3

Weight = Tensor | float


class AdmmStep(NamedTuple):
    """The weights of one step, for all images or for each."""

    threshold: Weight  # by which gradients shrink
    penalty: Tensor  # β of the image step
    data_penalty: Weight  # on k ⊗ I against its split copy
    network: Network | None = None  # corrects the shrunk gradients
    floor_penalty: Tensor | None = None  # on I against a copy that is never negative
    outlier_scale: Tensor | None = None  # an error of its inverse counts half
    relaxation: Tensor | None = None  # above one, the step overshoots


class Exposure(NamedTuple):
    """How linear light became the photo's values."""

    valid: Weight = 1.0  # zero where a pixel says nothing
    white: Tensor | None = None  # one where it is only a lower bound
    gamma: Tensor | None = None  # errors and edges count as they look through this curve


class _Split(NamedTuple):
    """An auxiliary variable and its scaled dual."""

    value: Tensor
    dual: Tensor

    def aim(self, estimate: Tensor, relaxation: Tensor | None) -> Tensor:
        """Where the proximal step starts."""
        if self.dual.ndim == 0:
            return estimate
        return self.dual + (
            estimate if relaxation is None else self.value.lerp(estimate, relaxation)
        )


def admm_step(weight: Tensor, penalty_gain: Weight = 1.0, data_gain: Weight = 1.0) -> AdmmStep:
    """A step towards the minimum for this TV weight. The gains only change the way there."""
    threshold, data_penalty = _THRESHOLD / penalty_gain, _DATA_PENALTY * data_gain
    return AdmmStep(threshold, weight / (2 * threshold * data_penalty), data_penalty)


def plain_steps(
    weight: Tensor,
    penalty_gain: Weight,
    count: int = 4,
    floor: float = 0.01,
    relaxation: float = 1.5,
) -> list[AdmmStep]:
    """A quick solve with nothing learned in it."""
    floors, relaxations = (torch.full_like(weight, value) for value in (floor, relaxation))
    return [
        admm_step(weight, penalty_gain)._replace(floor_penalty=floors, relaxation=relaxations)
    ] * count


def deconvolve_admm(
    blurred: Tensor,
    kernel: Tensor,
    steps: list[AdmmStep],
    exposure: Exposure = Exposure(),  # noqa: B008
    recompute: bool = False,
) -> Tensor:
    """Minimise ‖k ⊗ I − B‖² over the pixels seen, plus total variation. I and B are linear light.

    Past the borders nothing was seen.
    """
    valid, white, gamma = exposure
    slope = unit = torch.ones_like(blurred[..., :1, :1])
    if gamma is not None:  # in units of the typical slope, one schedule suits any exposure
        slope = tone_slope(blurred, gamma)
        unit = slope.log().mean(PLANE, keepdim=True).exp()
    periodic = extend_for_kernel(blurred * unit, kernel.shape[-2:])
    solve = ImageStep(periodic, kernel)
    weights = pad_to((valid * (slope / unit).square()).expand_as(blurred), solve.shape)
    white = None if white is None else pad_to(white, solve.shape)

    def data_split(step: AdmmStep, aim: Tensor) -> _Split:
        error, trust = aim - periodic, weights
        if white is not None:
            error = error.addcmul(white, error.relu(), value=-1)
        if step.outlier_scale is not None:
            trust = trust / (1 + trust * (step.outlier_scale * error).square())
        dual = error * (trust / (trust + step.data_penalty))
        return _Split(aim - dual, dual)

    def gradient_split(step: AdmmStep, aim: Tensor, image: Tensor, gradients: Tensor) -> _Split:
        threshold, visible = _with_axis(step.threshold), None
        if gamma is not None:  # so a lamp may rise far above white at little cost
            nearby = image.add(gradients.sum(2), alpha=1 / 3)
            visible = _with_axis(tone_slope(nearby / unit, gamma) / unit)
            threshold = threshold * visible
        dual = aim * (threshold * squared_magnitude(aim).add_(1e-12).rsqrt()).clamp_max(1)
        if step.network is not None:
            visible = _with_axis(unit) if visible is None else visible
            dual = dual - step.network(aim * visible, (aim - dual) * visible) / visible
        return _Split(aim - dual, dual)

    def advance(step: AdmmStep, spectrum: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
        data, edges, floor = (_Split(*parts[index : index + 2]) for index in (0, 2, 4))
        image = from_spectrum(spectrum, solve.shape)
        reblurred = from_spectrum(spectrum * solve.transfer, solve.shape)
        gradients = differences(image)

        data = data_split(step, data.aim(reblurred, step.relaxation))
        aim = edges.aim(gradients, None if step.relaxation is None else step.relaxation[..., None])
        edges = gradient_split(step, aim, image, gradients)
        pull = differences_adjoint(edges.value - edges.dual)
        if step.floor_penalty is not None:
            aim = floor.aim(image, step.relaxation)
            floor = _Split(aim.relu(), aim.clamp_max(0))
            pull = pull.addcmul(step.floor_penalty / step.penalty, floor.value - floor.dual)

        refit = solve.with_blurred(data.value - data.dual)
        return refit.spectrum_at(step.penalty, step.floor_penalty)(pull), *data, *edges, *floor

    start = solve.spectrum_at(steps[0].penalty * steps[0].data_penalty)(torch.zeros_like(periodic))
    state = (start, *blurred.new_zeros(6))
    for step in steps:
        state = run_step(partial(advance, step), *state, recompute=recompute)
    return crop_like(from_spectrum(state[0], solve.shape), blurred) / unit


def _with_axis(weight: Weight) -> Weight:
    """A weight for each image or pixel needs an axis for the two directions."""
    return weight.unsqueeze(-3) if isinstance(weight, Tensor) and weight.ndim else weight
