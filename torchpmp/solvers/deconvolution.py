"""Deconvolution by splitting: ADMM, and the paper's half-quadratic solver."""

import operator
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..functional import differences, differences_adjoint
from ..functional._batches import fold, for_frames, unfold
from ..functional._borders import extend_for_kernel, pad_to
from ..functional._fourier import from_spectrum, to_spectrum
from ..functional._kernels import PLANE
from ..functional._photometry import tone_slope
from ..functional._thresholds import squared_magnitude
from ..steps import Context, DataTerm, NonNegative, TotalVariation
from ..steps._context import per_direction
from ..steps._deconvolution import edge_visibility
from .schedule import Weights
from .unrolling import Runner, shaped

THRESHOLD, DATA_PENALTY = 0.05, 0.3  # of an ADMM step, at a gain of one


class Split(NamedTuple):
    """A proximal step's input and output, which differ by ADMM's dual variable."""

    input: Tensor
    output: Tensor

    def next_input(self, value: Tensor, relaxation: Tensor | None) -> Tensor:
        change = value - self.output
        return self.input + change if relaxation is None else self.input.addcmul(relaxation, change)

    def target(self) -> Tensor:
        """The output less the dual variable."""
        return self.input.lerp(self.output, 2)


class DeconvolutionSolver(nn.Module):
    """Minimises ‖k ⊗ I − B‖² plus priors on ∇I and on I, by a proximal step for each."""

    data_term: nn.Module
    gradient_prior: nn.Module
    pixel_prior: nn.Module

    def admm(self, context: Context, steps: list[Weights], run: Runner = operator.call) -> Tensor:
        """The image, with the margin of `context.blurred`."""
        (spectrum,) = deque(self.admm_spectra(context, steps, run), maxlen=1)
        return from_spectrum(spectrum, context.blurred.shape[-2:])

    def admm_spectra(self, context: Context, steps: list[Weights], run: Runner) -> Iterator[Tensor]:
        """The image's spectrum after each step."""
        context, first = context.with_cached(data=context.data), steps[0]
        spectrum = context.data.equations().solve(None, first["beta"] * first["data_penalty"])
        splits: dict[str, Split] = {}
        for each in _at_each_step(context, steps):
            spectrum, splits = run(self._admm_step, spectrum, splits, each)
            yield spectrum

    def _admm_step(
        self, spectrum: Tensor, last: dict[str, Split], context: Context
    ) -> tuple[Tensor, dict[str, Split]]:
        data, image = context.data, from_spectrum(spectrum, context.blurred.shape[-2:])
        pixel_penalty = context.weights.get("pixel_penalty")
        if pixel_penalty is None:  # then that prior acts as in Algorithm 1
            image = shaped(self.pixel_prior(image, context), image, "pixel_prior")
        gradients = differences(image)
        context = context._replace(latent=image, gradients=gradients)

        def proximal(name: str, value: Tensor, context: Context) -> Split:
            rate = context.weights.get("relaxation")
            rate = per_direction(rate) if name == "gradient_prior" else rate
            value = last[name].next_input(value, rate) if last else value
            return Split(value, shaped(getattr(self, name)(value, context), value, name))

        reblurred = fold(data.reblurred(spectrum))
        splits = {
            "data_term": proximal("data_term", reblurred, context.for_each_frame()),
            "gradient_prior": proximal("gradient_prior", gradients, context),
        }
        pull = differences_adjoint(splits["gradient_prior"].target())
        if pixel_penalty is not None:
            splits["pixel_prior"] = proximal("pixel_prior", image, context)
            pull = pull.addcmul(pixel_penalty / context.beta, splits["pixel_prior"].target())
        equations = data.equations(unfold(splits["data_term"].target(), context.frames))
        return equations.solve(pull, context.beta, pixel_penalty), splits

    def half_quadratic(self, context: Context, steps: list[Weights]) -> Iterator[Tensor]:
        """The image after each step, with no duals and a growing β, as the paper finds it."""
        data, image = context.data, context.blurred[:: context.frames]
        spectrum = to_spectrum(image)
        for each in _at_each_step(context.with_cached(data=data), steps):
            reblurred = fold(data.reblurred(spectrum))
            blurred = shaped(
                self.data_term(reblurred, each.for_each_frame()), reblurred, "data_term"
            )
            gradients = differences(shaped(self.pixel_prior(image, each), image, "pixel_prior"))
            gradients = shaped(self.gradient_prior(gradients, each), gradients, "gradient_prior")
            others = None if blurred is context.blurred else unfold(blurred, context.frames)
            spectrum = data.equations(others).solve(differences_adjoint(gradients), each.beta)
            image = from_spectrum(spectrum, image.shape[-2:])
            yield image


def energy_map(image: Tensor, context: Context, mu: Tensor, isotropic: bool) -> Tensor:
    """(B, 1, H, W): each pixel's share in ‖k ⊗ I − B‖² + μ TV(I), without the margin."""
    gradients = differences(image)
    sizes = (squared_magnitude(gradients) + 1e-12).sqrt() if isotropic else gradients.abs()
    sizes = sizes * edge_visibility(context._replace(latent=image, gradients=gradients))
    energies = context.data.squared_errors(image) + mu * sizes.sum(2)
    return context.cropped(energies.sum(1, keepdim=True))


def plain_solver() -> DeconvolutionSolver:
    """With our steps, and no network."""
    solver = DeconvolutionSolver()
    solver.data_term, solver.gradient_prior = DataTerm(), TotalVariation()
    solver.pixel_prior = NonNegative()
    return solver


def context_for(
    blurred: Tensor,
    kernel: Tensor,
    noise: Tensor,
    valid: Tensor | float = 1.0,
    clipped: Tensor | None = None,
    curve: Tensor | None = None,
    frames: int = 1,
) -> Context:
    """The problem for the `valid` pixels of blurred light. Past the borders none was seen.

    With a tone `curve`, errors and edges count as they look through it. All arguments are those of
    each of an image's `frames`.
    """
    exposure: Tensor | float = 1.0
    if curve is None:
        weights = valid * torch.ones_like(blurred[:, :1])
    else:  # in units of the typical slope, one schedule suits any exposure
        slope = tone_slope(blurred, curve)
        exposure, curve = slope[::frames].log().mean(PLANE, keepdim=True).exp(), curve[::frames]
        each = for_frames(exposure, frames)
        blurred, weights = blurred * each, valid * (slope / each).square()
    periodic = extend_for_kernel(blurred, kernel.shape[-2:])
    shape = periodic.shape[-2:]
    return Context(
        periodic,
        pad_to(weights, shape),
        noise,
        kernel,
        frames=frames,
        margin=(shape[0] - blurred.shape[-2], shape[1] - blurred.shape[-1]),
        clipped=None if clipped is None else pad_to(clipped, shape),
        tone_curve=curve,
        exposure=exposure,
    )


def deconvolve_admm(
    solver: DeconvolutionSolver, context: Context, steps: list[Weights], run: Runner = operator.call
) -> Tensor:
    """The sharp light, at its own exposure and without the margin."""
    return context.cropped(solver.admm(context, steps, run)) / context.exposure


def admm_weights(mu: Tensor, threshold: Tensor, data_penalty: Tensor, **more: Tensor) -> Weights:
    """For a TV weight `mu`. The other weights change only the way to the minimum."""
    beta = mu / (2 * threshold * data_penalty)
    return {"mu": mu, "beta": beta, "data_penalty": data_penalty, **more}


def plain_steps(mu: Tensor, penalty: Tensor | float, count: int, **more: Tensor) -> list[Weights]:
    """Equal steps, with nothing learned in them."""
    one = torch.ones_like(mu)
    return [admm_weights(mu, THRESHOLD / penalty * one, DATA_PENALTY * one, **more)] * count


def _at_each_step(context: Context, steps: list[Weights]) -> Iterator[Context]:
    for step, weights in enumerate(steps):
        yield context._replace(
            mu=weights["mu"],
            beta=weights["beta"],
            weights=weights,
            step=step,
            remaining=len(steps) - 1 - step,
        )
