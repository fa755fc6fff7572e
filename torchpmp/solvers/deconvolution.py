"""Deconvolution by splitting: ADMM, and the paper's half-quadratic solver."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from ..functional import differences, differences_adjoint
from ..functional._borders import crop_like, extend_for_kernel, pad_to
from ..functional._fourier import from_spectrum, multiply, to_spectrum
from ..functional._image_step import ImageEquations
from ..functional._kernels import PLANE
from ..functional._photometry import tone_slope
from ..steps import Context, DataTerm, NonNegative, TotalVariation
from ..steps._context import per_direction
from .schedule import Weights
from .unrolling import Runner, call_step, run

THRESHOLD, DATA_PENALTY = 0.05, 0.3  # of an ADMM step, at a gain of one


# For each proximal step, its last input and output. They differ by ADMM's dual variable.
Splits = dict[str, tuple[Tensor, Tensor]]


class SplitStep(nn.Module):
    """The inputs of the proximal steps, k ⊗ I, ∇I and I, each plus its dual; and ∇I itself."""

    def forward(
        self, spectrum: Tensor, image: Tensor, splits: Splits, context: Context
    ) -> tuple[dict[str, Tensor], Tensor]:
        reblurred = from_spectrum(multiply(spectrum, _equations(context).kernel), image.shape[-2:])
        gradients, relaxation = differences(image), context.weights.get("relaxation")
        inputs = {"data_term": reblurred, "gradient_prior": gradients}
        if "pixel_penalty" in context.weights:
            inputs["pixel_prior"] = image
        for name, (last_input, last_output) in splits.items():
            change = inputs[name] - last_output
            rate = per_direction(relaxation) if name == "gradient_prior" else relaxation
            inputs[name] = last_input + change if rate is None else last_input.addcmul(rate, change)
        return inputs, gradients


class JoinStep(nn.Module):
    """The spectrum of the image that best fits the proximal steps' outputs, less their duals."""

    def forward(self, splits: Splits, context: Context) -> Tensor:
        equations, pixel_penalty = _equations(context), context.weights.get("pixel_penalty")
        targets = {name: torch.lerp(*split, 2) for name, split in splits.items()}
        data = multiply(equations.adjoint, to_spectrum(targets["data_term"]))
        pull = differences_adjoint(targets["gradient_prior"])
        if pixel_penalty is not None:
            pull = pull.addcmul(pixel_penalty / context.beta, targets["pixel_prior"])
        return equations._replace(data=data).solve(pull, context.beta, pixel_penalty)


class DeconvolutionSolver(nn.Module):
    """Minimises ‖k ⊗ I − B‖² plus priors on ∇I and on I, by a proximal step for each."""

    data_term: nn.Module
    gradient_prior: nn.Module
    pixel_prior: nn.Module
    split_step: SplitStep
    join_step: JoinStep

    def admm(self, context: Context, steps: list[Weights], run: Runner = run) -> Tensor:
        """The image, with the margin of `context.blurred`."""
        equations, first = _equations(context), steps[0]
        spectrum = equations.solve(None, first["beta"] * first["data_penalty"])
        splits: Splits = {}
        for each in _at_each_step(context._replace(equations=equations), steps):
            spectrum, splits = run(self._admm_step, spectrum, splits, each)
        return from_spectrum(spectrum, context.blurred.shape[-2:])

    def _admm_step(
        self, spectrum: Tensor, splits: Splits, context: Context
    ) -> tuple[Tensor, Splits]:
        image = from_spectrum(spectrum, context.blurred.shape[-2:])
        if "pixel_penalty" not in context.weights:  # then that prior acts as in Algorithm 1
            image = call_step(self.pixel_prior, image, context, image)
        inputs, gradients = self.split_step(spectrum, image, splits, context)
        context = context._replace(latent=image, gradients=gradients)
        splits = {
            name: (value, call_step(getattr(self, name), value, context, value))
            for name, value in inputs.items()
        }
        return self.join_step(splits, context), splits

    def half_quadratic(self, context: Context, steps: list[Weights]) -> Tensor:
        """The same splits with no duals, as β grows. This is the paper's final deconvolution."""
        equations, shape = _equations(context), context.blurred.shape[-2:]
        image, spectrum = context.blurred, to_spectrum(context.blurred)
        for each in _at_each_step(context, steps):
            reblurred = from_spectrum(multiply(spectrum, equations.kernel), shape)
            blurred = call_step(self.data_term, reblurred, each, image)
            if blurred is not context.blurred:
                equations = equations._replace(
                    data=multiply(equations.adjoint, to_spectrum(blurred))
                )
            gradients = differences(call_step(self.pixel_prior, image, each, image))
            gradients = call_step(self.gradient_prior, gradients, each, gradients)
            spectrum = equations.solve(differences_adjoint(gradients), each.beta)
            image = from_spectrum(spectrum, shape)
        return image


def plain_solver() -> DeconvolutionSolver:
    """With our steps, and no network."""
    solver = DeconvolutionSolver()
    solver.data_term, solver.gradient_prior = DataTerm(), TotalVariation()
    solver.pixel_prior = NonNegative()
    solver.split_step, solver.join_step = SplitStep(), JoinStep()
    return solver


def deconvolve_admm(
    solver: DeconvolutionSolver,
    blurred: Tensor,
    kernel: Tensor,
    noise: Tensor,
    steps: list[Weights],
    valid: Tensor | float = 1.0,
    clipped: Tensor | None = None,
    gamma: Tensor | None = None,
    run: Runner = run,
) -> Tensor:
    """The sharp light, from the `valid` pixels of blurred light. Past the borders none was seen.

    With a `gamma`, errors and edges count as they look through that tone curve.
    """
    unit: Tensor | float = 1.0
    if gamma is None:
        weights = valid * torch.ones_like(blurred[:, :1])
    else:  # in units of the typical slope, one schedule suits any exposure
        slope = tone_slope(blurred, gamma)
        unit = slope.log().mean(PLANE, keepdim=True).exp()
        blurred, weights = blurred * unit, valid * (slope / unit).square()
    periodic = extend_for_kernel(blurred, kernel.shape[-2:])
    shape = periodic.shape[-2:]
    clipped = None if clipped is None else pad_to(clipped, shape)
    context = Context(periodic, pad_to(weights, shape), noise, kernel, clipped=clipped)
    sharp = solver.admm(context._replace(tone_curve=gamma, unit=unit), steps, run)
    return crop_like(sharp, blurred) / unit


def admm_weights(mu: Tensor, threshold: Tensor, data_penalty: Tensor, **more: Tensor) -> Weights:
    """For a TV weight `mu`. The other weights change only the way to the minimum."""
    beta = mu / (2 * threshold * data_penalty)
    return {"mu": mu, "beta": beta, "threshold": threshold, "data_penalty": data_penalty, **more}


def plain_steps(mu: Tensor, penalty: Tensor | float, count: int, **more: Tensor) -> list[Weights]:
    """Equal steps, with nothing learned in them."""
    one = torch.ones_like(mu)
    return [admm_weights(mu, THRESHOLD / penalty * one, DATA_PENALTY * one, **more)] * count


def _equations(context: Context) -> ImageEquations:
    if context.equations is not None:
        return context.equations
    blurred = context.blurred
    return ImageEquations.of(to_spectrum(blurred), context.kernel, blurred.shape[-2:])


def _at_each_step(context: Context, steps: list[Weights]) -> Iterator[Context]:
    for step, weights in enumerate(steps):
        numbers = {"step": step, "remaining": len(steps) - 1 - step}
        yield context._replace(mu=weights["mu"], beta=weights["beta"], weights=weights, **numbers)  # type: ignore[arg-type]
