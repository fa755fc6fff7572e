"""Blind kernel estimation: Algorithms 1 to 3 of the paper, from coarse to fine."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._settings import Settings
from ..functional import differences
from ..functional._batches import for_frames
from ..functional._constants import constant
from ..functional._edges import first_edge_threshold, lowered_threshold
from ..functional._kernels import centre, rescaled, thinned
from ..functional._thresholds import squared_magnitude
from ..steps import Context
from ..steps._data_fidelity import joint_noise, prior_share
from .deconvolution import DeconvolutionSolver, plain_steps
from .gradient_bound import after_alternation, before_alternation
from .observation import observe
from .preprocessed import PreprocessedImage
from .pyramid import MAX_PENALTY, Alternation, Level, growing, pyramid
from .schedule import Schedule, Weights
from .unrolling import needs_gradients, recomputing, shaped

_PRIOR_PENALTIES = (0.125, 2.0, 8.0)  # ρ of Algorithm 3: start, growth and limit
_TV_STEPS = 4


class Estimate(NamedTuple):
    """The state at the end of a level."""

    scale: float
    kernel: Tensor
    latent: Tensor


class Iterate(NamedTuple):
    """The state after an alternation, at its level's resolution."""

    scale: float
    kernel: Tensor
    latent: Tensor
    energy: Tensor  # (B,): ‖k ⊗ I − B‖² + γ ‖k‖² + μ ‖∇I‖₀, equation 7


class BlindSolver(nn.Module):
    """The loops of the estimator, over the steps and schedules that are assigned to it."""

    settings: Settings
    schedule: Schedule
    refinement_schedule: Schedule
    pixel_prior: nn.Module
    gradient_prior: nn.Module
    image_step: nn.Module
    edges: nn.Module
    kernel_step: nn.Module
    kernel_prior: nn.Module
    tv_solver: DeconvolutionSolver  # finds the latent image of a refinement
    scorer: Any  # for a search among several runs of these loops

    def plan(self, kernel_size: int, like: Tensor, **changes: Any) -> list[Level]:
        """The pyramid for images `like` this one, perhaps with some settings changed.

        Unless thresholds are always relaxed, they are so only in training.
        """
        if not (self.settings.always_relaxed or (self.training and needs_gradients(self, like))):
            changes["temperature"] = 0
        settings = replace(self.settings, **changes) if changes else self.settings
        return pyramid(kernel_size, settings, self.schedule, self.refinement_schedule, like)

    def coarse_to_fine(
        self,
        photo: PreprocessedImage,
        kernel: Tensor,
        levels: list[Level],
        members: Tensor | None = None,
        record: list[Iterate] | None = None,
        frames: int = 1,
    ) -> Tensor:
        """Algorithm 2 at each level.

        `members` gives each kernel's photo, if some have several. `record` gets each iterate.
        So many `frames` in a row share one latent image, and each has its own kernel.
        """
        settings, scale = self.settings, levels[0].scale
        paper_threshold = self._edge_threshold_of_the_paper(photo, levels[0], members)
        run = recomputing(self, settings.checkpoint, photo.linear(), kernel)
        for level in levels:
            kernel, scale = rescaled(kernel, level.scale / scale, level.kernel_size), level.scale
            context = observe(photo, kernel, level, settings, members, frames)
            threshold = paper_threshold if paper_threshold is None else paper_threshold[::frames]
            for index, alternation in list(enumerate(level.alternations))[level.part]:
                kernel = kernel.detach() if alternation.truncated else kernel
                kernel, limit = before_alternation(kernel, settings.gradient_growth)
                context = context._replace(alternation=index)
                kernel, latent, threshold = run(
                    self._alternate, kernel, context, alternation, threshold
                )
                kernel, latent = after_alternation(kernel, latent, limit)
                if record is not None:
                    energy = run(self._energy, kernel, latent, context, alternation)
                later = len(level.alternations) - 1 - index
                exactly = scale == 1 and level.margin is not None
                if later == 0:
                    kernel = thinned(kernel, settings.kernel_thinning if scale == 1 else 0)
                # A move by a fraction of a pixel smears a kernel, so the last move must be small.
                if later == 0 or (exactly and later == 1):
                    kernel = centre(kernel, level.margin, exactly, frames)
                if record is not None:
                    record.append(Iterate(scale, kernel, context.cropped(latent), energy))
        return kernel

    def _alternate(
        self, kernel: Tensor, context: Context, alternation: Alternation, threshold: Any
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A new kernel, the latent image that it was fitted to, and the level's edge threshold."""
        context = _at_alternation(context, alternation, kernel)
        if context.refining:
            latent = self._total_variation_image(context)
        else:
            contexts = _at_each_step(context)
            thresholding = self.settings.latent_solver == "thresholding"
            latent = (self._algorithm_1 if thresholding else self._algorithm_3)(contexts)
            threshold = self._edge_threshold(latent, threshold, context)
            scaled = {"edge_threshold": threshold * context.weights["edge_threshold"]}
            context = contexts[-1]._replace(weights=context.weights | scaled)
        latent, context = for_frames(latent, context.frames), context.for_each_frame()
        edges = shaped(self.edges(latent, context), context.blurred_gradients, "edges")
        kernel = shaped(self.kernel_step(edges, context), kernel, "kernel_step")  # (19)
        kernel = shaped(self.kernel_prior(kernel, context), kernel, "kernel_prior")
        return kernel, latent, threshold

    def _energy(
        self, kernel: Tensor, latent: Tensor, context: Context, alternation: Alternation
    ) -> Tensor:
        """Equation 7. As in (11), a gradient too faint for the last threshold counts in part.

        A refinement has total variation in place of ‖∇I‖₀.
        """
        context = _at_alternation(context, alternation, kernel)
        squares = squared_magnitude(differences(latent))[:, 0]
        if context.refining:
            prior = context.mu * (squares + 1e-12).sqrt()
        else:
            last = _at_each_step(context)[-1]
            prior = (last.beta * squares).minimum(last.mu)
        norm = context.gamma * kernel.square().sum((1, 2, 3))
        return context.data.energy(latent) + norm + (prior * context.mask).sum((1, 2, 3))

    def _algorithm_1(self, contexts: list[Context]) -> Tensor:
        latent = contexts[0].blurred[:: contexts[0].frames]
        for context in contexts:
            latent = self._sparse_pixels(latent, context)  # (12) to (14)
            gradients = self._sparse_gradients(latent, context)  # (16)
            latent = shaped(self.image_step(gradients, context), latent, "image_step")  # (18)
        return latent

    def _algorithm_3(self, contexts: list[Context]) -> Tensor:
        """The prior's pixels enter the image step as a penalty.

        The inner loop takes turns between those pixels and the rest, and converges to the minimum
        of equation 26. Stopped after one turn, it is the approximation of equation 29.
        """
        latent = contexts[0].blurred[:: contexts[0].frames]
        for rho in growing(*_PRIOR_PENALTIES):
            target = self._sparse_pixels(latent, contexts[0])  # Pᵀ(Z), (23)
            pinned = target != latent
            for context in contexts:
                if context.step % self.settings.inner_steps == 0:
                    gradients = self._sparse_gradients(latent, context)  # (24)
                anchored = context._replace(anchor=target.where(pinned, latent), rho=rho)  # (27)
                latent = shaped(self.image_step(gradients, anchored), latent, "image_step")  # (28)
        return latent

    def _sparse_pixels(self, latent: Tensor, context: Context) -> Tensor:
        latent = shaped(self.pixel_prior(latent, context), latent, "pixel_prior")
        if not self.settings.clip_latent:
            return latent
        return latent.clamp(constant(0, latent), context.white)

    def _sparse_gradients(self, latent: Tensor, context: Context) -> Tensor:
        gradients = differences(latent)
        return shaped(self.gradient_prior(gradients, context), gradients, "gradient_prior")

    def _total_variation_image(self, context: Context) -> Tensor:
        """A kernel fitted to the L0 image absorbs the detail that this image leaves out."""
        steps = refinement_steps(context.weights, context.mu)
        return self.tv_solver.admm(context._replace(tone_curve=None), steps)

    def _edge_threshold(self, latent: Tensor, threshold: Tensor | None, context: Context) -> Tensor:
        image = context.cropped(latent)
        if threshold is None:
            count = self.settings.edge_count * context.kernel.shape[-1]
            return first_edge_threshold(image, count, context.temperature)
        if self.settings.balance_edges:
            return threshold
        # The paper's threshold comes from another image, and may let nothing pass.
        return lowered_threshold(image, threshold, context.weights["edge_threshold"])

    def _edge_threshold_of_the_paper(
        self, photo: PreprocessedImage, level: Level, members: Tensor | None
    ) -> Tensor | None:
        if self.settings.balance_edges:
            return None
        scale, size = level.coarsest
        coarsest = level._replace(scale=scale, kernel_size=size)
        context = observe(
            photo, photo.noise.expand(-1, 1, size, size), coarsest, self.settings, members
        )
        image = context.cropped(context.blurred)
        return first_edge_threshold(image, self.settings.edge_count * size, level.temperature)


def _at_alternation(context: Context, alternation: Alternation, kernel: Tensor) -> Context:
    weights, noise = alternation.weights, joint_noise(context.noise, context.frames)
    if alternation.refining:
        mu = torch.addcmul(weights["tv_weight"], weights["noise_weight"], noise)
        mu = mu if context.frames == 1 else mu * prior_share(context.noise, context.frames)
    else:  # an edge must cost more than a grain of noise can pay
        mu = torch.addcmul(weights["gradient_weight"], weights["noise_rejection"], noise * noise)
    context = context._replace(
        kernel=kernel,
        mu=mu,
        lambda_=weights.get("minima_threshold"),
        gamma=weights["kernel_weight"],
        remaining=alternation.remaining,
        refining=alternation.refining,
        weights=weights,
    )
    return context.with_cached(data=context.data)


def per_step_weights(weights: Weights, mu: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """μ, β and λ of an alternation, each with a first axis for the steps of its latent image."""

    def each(value: Tensor, name: str) -> Tensor:
        gains = weights.get(f"{name}_gains")
        if gains is None:
            return value.expand(len(weights["penalty"]), *value.shape)
        return value * gains.view(-1, *[1] * value.ndim)

    beta = each(mu, "penalty") * weights["penalty"].view(-1, *[1] * mu.ndim)
    lambda_ = each(weights["minima_threshold"], "minima_threshold")
    return each(mu, "gradient_weight"), beta.clamp_max(MAX_PENALTY), lambda_


def refinement_steps(weights: Weights, mu: Tensor) -> list[Weights]:
    more = {name: weights[name] for name in ("pixel_penalty", "relaxation")}
    return plain_steps(mu, weights["penalty"], _TV_STEPS, **more)


def _at_each_step(context: Context) -> list[Context]:
    rows = enumerate(zip(*per_step_weights(context.weights, context.mu)))
    return [context._replace(step=n, mu=mu, beta=beta, lambda_=lam) for n, (mu, beta, lam) in rows]
