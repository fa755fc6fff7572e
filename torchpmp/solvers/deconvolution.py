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


class DeconvolutionSolver(nn.Module):
    """Minimises ‖k ⊗ I − B‖² plus priors on ∇I and on I, by a proximal step for each."""

    data_term: nn.Module
    gradient_prior: nn.Module
    pixel_prior: nn.Module

    def admm(self, context: Context, steps: list[Weights], run: Runner = run) -> Tensor:
        """The image, with the margin of `context.blurred`."""
        equations, first = _equations(context), steps[0]
        spectrum = equations.solve(None, first["beta"] * first["data_penalty"])
        splits: dict[str, tuple[Tensor, Tensor]] = {}
        for each in _at_each_step(context._replace(equations=equations), steps):
            spectrum, splits = run(self._admm_step, spectrum, splits, each)
        return from_spectrum(spectrum, context.blurred.shape[-2:])

    def _admm_step(
        self, spectrum: Tensor, splits: dict[str, tuple[Tensor, Tensor]], context: Context
    ) -> tuple[Tensor, dict[str, tuple[Tensor, Tensor]]]:
        """A split is the input and output of its last proximal step, which differ by its dual."""
        equations, shape, splits = _equations(context), context.blurred.shape[-2:], dict(splits)
        relaxation, pixel_penalty = map(context.weights.get, ("relaxation", "pixel_penalty"))

        def target(name: str, estimate: Tensor, relaxation: Tensor | None) -> Tensor:
            """Update a split, and give what the next image should match."""
            if name in splits:
                start, value = splits[name]
                change = estimate - value
                estimate = (
                    start + change if relaxation is None else start.addcmul(relaxation, change)
                )
            splits[name] = estimate, call_step(getattr(self, name), estimate, context, estimate)
            return torch.lerp(*splits[name], 2)

        image = from_spectrum(spectrum, shape)
        if pixel_penalty is None:  # then the prior acts on the image itself, as in Algorithm 1
            image = call_step(self.pixel_prior, image, context, image)
        context = context._replace(latent=image, gradients=differences(image))
        reblurred = from_spectrum(multiply(spectrum, equations.kernel), shape)

        data = multiply(equations.adjoint, to_spectrum(target("data_term", reblurred, relaxation)))
        gradients = target("gradient_prior", context.gradients, per_direction(relaxation))
        pull = differences_adjoint(gradients)
        if pixel_penalty is not None:
            pixels = target("pixel_prior", image, relaxation)
            pull = pull.addcmul(pixel_penalty / context.beta, pixels)
        return equations._replace(data=data).solve(pull, context.beta, pixel_penalty), splits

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
