"""Blind kernel estimation: Algorithm 2 at every level of a pyramid."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._borders import crop_like
from ..functional._closed_form import ImageStep
from ..functional._differences import differences
from ..functional._fourier import to_spectrum
from ..functional._kernels import centre, clean_up, normalise
from ..functional._photometry import apply_gamma, luma, noise_level
from ..functional._resampling import gaussian_kernel, zoom
from .clues import KernelNetwork, corrected
from .contest import on_trial, winner
from .edges import first_edge_threshold, select_edges
from .kernel import KernelStep
from .latent import by_half_quadratic, by_thresholding
from .observation import Observation, observe
from .refinement import refine
from .region import highlights, informative_region
from .schedule import LEVEL_RATIO, Level, Step
from .unrolling import run_step
from .verdict import Judge

# (latent, patch_size, threshold, soft) -> latent
LevelPrior = Callable[..., Tensor]

_LATENT_SOLVERS = {"thresholding": by_thresholding, "half_quadratic": by_half_quadratic}
_KERNELS_A_REGION = 5


class Estimate(NamedTuple):
    """The state after an alternation, at its level's resolution."""

    scale: float
    kernel: Tensor
    latent: Tensor


def alternations(
    blurred: Tensor,
    levels: list[Level],
    settings: Settings,
    prior: LevelPrior,
    network: KernelNetwork | None,
    judge: Judge,
) -> Iterator[Estimate]:
    """The estimate after each alternation, coarse to fine. The last kernel is the answer.

    On the coarse levels the starts run as one batch. The first is shown until the best is known.
    """
    least = _KERNELS_A_REGION * round(levels[-1].kernel_size - 2 * (levels[-1].margin or 0))
    grey = informative_region(
        luma(blurred), settings.region_size and max(settings.region_size, least)
    )
    lights = highlights(grey) if settings.skip_highlights else None
    grey = apply_gamma(grey, settings.gamma)
    noise = noise_level(grey)
    patch_size = max(int(settings.patch_fraction * sum(grey.shape[-2:]) / 2), 1)

    run = partial(run_step, recompute=settings.checkpoint)
    remaining = sum(len(level.steps) for level in levels)
    first_threshold = None
    for level in levels:
        size = level.kernel_size
        starts = settings.starts if on_trial(level.scale) else 1
        seen = observe(grey, lights, noise, level.scale, size, settings.balance_edges)
        if level is levels[0]:
            kernel = _first_kernels(grey, size, starts)
            if not settings.balance_edges:
                first_threshold = first_edge_threshold(seen.image, settings.edge_count * size)
        else:
            kernel = normalise(zoom(kernel, 1 / LEVEL_RATIO, size))
        seen = Observation(*(_repeated(part, starts) for part in seen))
        threshold = _repeated(first_threshold, starts)
        level_prior = partial(prior, patch_size=patch_size, soft=level.soft)

        for step in level.steps:
            if settings.backprop_alternations and remaining % settings.backprop_alternations == 0:
                kernel = kernel.detach()
            remaining -= 1
            if isinstance(step, Step):
                alternate = partial(_alternate, seen, step, settings, level_prior, network)
                kernel, latent, threshold = run(alternate, kernel, threshold)
            else:
                kernel, latent = run(partial(refine, seen, step, network), kernel)
            if step is level.steps[-1]:
                kernel = centre(kernel, level.margin)
                if starts > 1 and not on_trial(level.scale / LEVEL_RATIO):
                    kernel = winner(grey, kernel, judge)
            yield Estimate(level.scale, kernel[: len(grey)], latent[: len(grey)])


def last(estimates: Iterable[Estimate]) -> Estimate:
    """The last estimate, with the graphs of the others let go on the way."""
    return deque(estimates, maxlen=1)[0]


def _alternate(
    seen: Observation,
    step: Step,
    settings: Settings,
    prior: LevelPrior,
    network: KernelNetwork | None,
    kernel: Tensor,
    threshold: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """One pass of Algorithm 2: the latent image, its edges, then the kernel."""

    def prior_step(latent: Tensor) -> Tensor:
        latent = prior(latent, threshold=step.minima_threshold)
        return latent.clamp(0, 1) if settings.clip_latent else latent

    weight = step.gradient_weight
    if settings.noise_rejection:  # an edge must cost more than a grain of noise can pay
        weight = weight + step.noise_rejection * seen.noise.square()
    solve = ImageStep(seen.periodic, kernel)
    latent = _LATENT_SOLVERS[settings.latent_solver](
        seen.periodic,
        solve,
        weight,
        [weight * penalty for penalty in step.penalties],
        inner_steps=settings.inner_steps,
        prior=prior_step,
    )

    image, size = crop_like(latent, seen.image), kernel.shape[-1]
    if threshold is None:
        threshold = first_edge_threshold(image, settings.edge_count * size)
    edges, threshold = select_edges(seen.inside(differences(latent)), threshold, step.edge_gain)

    fit = KernelStep(
        to_spectrum(edges * seen.edge_weights, solve.shape),
        seen.gradient_spectrum,
        solve.shape,
        size,
        step.kernel_weight,
        seen.area * step.kernel_smoothing * (seen.noise / 0.01).square(),  # noise speckles a kernel
    )
    fitted = fit.from_flat(settings.kernel_steps)
    kernel = corrected(network, fitted, kernel, fit, seen, refining=False)
    kernel = clean_up(kernel, step.tap_threshold, step.piece_threshold)
    return kernel, image, threshold


def _first_kernels(grey: Tensor, size: int, starts: int) -> Tensor:
    """For each image the paper's pair of taps, then ever narrower blobs."""
    pair = grey.new_zeros(size, size)
    pair[size // 2 - 1, size // 2 - 1 : size // 2 + 1].fill_(0.5)
    blobs = [gaussian_kernel(size / start**2, size, grey) for start in range(1, starts)]
    return torch.cat([taps.expand(len(grey), 1, size, size) for taps in (pair, *blobs)])


def _repeated(part: Any, times: int) -> Any:
    batched = isinstance(part, Tensor) and part.ndim > 2
    return torch.cat([part] * times) if batched and times > 1 else part
