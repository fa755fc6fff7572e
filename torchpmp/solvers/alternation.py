"""Algorithm 2: the latent image and the kernel in turn, at one level of the pyramid."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._borders import crop_like
from ..functional._differences import differences
from ..functional._fourier import to_spectrum
from ..functional._kernels import clean_up
from .image.latent import by_half_quadratic, by_thresholding
from .kernel.edges import first_edge_threshold, select_edges
from .kernel.features import KernelNetwork, corrected
from .kernel.fit import KernelStep
from .kernel.observation import Observation
from .kernel.refinement import refine
from .schedule import Level, Step
from .unrolling import run_step

# (latent, threshold, ...) -> latent
Prior = Callable[..., Tensor]

_LATENT_SOLVERS = {"thresholding": by_thresholding, "half_quadratic": by_half_quadratic}


def alternations(
    seen: Observation,
    kernel: Tensor,
    edge_threshold: Tensor | None,
    level: Level,
    settings: Settings,
    prior: Prior,
    network: KernelNetwork | None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """The kernel and the latent image after each alternation."""

    def alternate(step: Step, kernel: Tensor, threshold: Tensor | None) -> tuple[Tensor, ...]:
        latent = _latent_image(seen, kernel, step, settings, prior)  # Algorithm 1
        edges, threshold = _salient_edges(seen, latent, threshold, step, settings, level)
        kernel = _fitted_kernel(seen, edges, kernel, step, settings, network)  # (19)
        return kernel, crop_like(latent, seen.image), threshold

    run = partial(run_step, recompute=settings.checkpoint)
    for step, truncated in zip(level.steps, level.truncated):
        kernel = kernel.detach() if truncated else kernel
        if isinstance(step, Step):
            kernel, latent, edge_threshold = run(partial(alternate, step), kernel, edge_threshold)
        else:
            kernel, latent = run(partial(refine, seen, step, network), kernel)
        yield kernel, latent


def _latent_image(
    seen: Observation, kernel: Tensor, step: Step, settings: Settings, prior: Prior
) -> Tensor:
    black = torch.zeros_like(seen.ceiling)

    def prior_step(latent: Tensor) -> Tensor:
        latent = prior(latent, threshold=step.minima_threshold)
        return latent.clamp(black, seen.ceiling) if settings.clip_latent else latent

    weight = step.gradient_weight
    if settings.noise_rejection:  # an edge must cost more than a grain of noise can pay
        weight = weight + step.noise_rejection * seen.noise.square()
    return _LATENT_SOLVERS[settings.latent_solver](
        seen.periodic,
        seen.image_step.with_kernel(kernel),
        weight,
        (weight * step.penalties.view(-1, 1, 1, 1, 1)).unbind(),
        inner_steps=settings.inner_steps,
        prior=prior_step,
    )


def _salient_edges(
    seen: Observation,
    latent: Tensor,
    threshold: Tensor | None,
    step: Step,
    settings: Settings,
    level: Level,
) -> tuple[Tensor, Tensor]:
    if threshold is None:
        count = settings.edge_count * level.kernel_size
        threshold = first_edge_threshold(crop_like(latent, seen.image), count)
    return select_edges(seen.inside(differences(latent)), threshold, step.edge_gain)


def _fitted_kernel(
    seen: Observation,
    edges: Tensor,
    kernel: Tensor,
    step: Step,
    settings: Settings,
    network: KernelNetwork | None,
) -> Tensor:
    shape = seen.periodic.shape[-2:]
    fit = KernelStep(
        to_spectrum(edges * seen.edge_weights, shape),
        seen.gradient_spectrum,
        shape,
        kernel.shape[-1],
        step.kernel_weight,
        seen.area * step.kernel_smoothing * (seen.noise / 0.01).square(),  # noise speckles a kernel
    )
    fitted = fit.from_flat(settings.kernel_steps, settings.precondition)
    kernel = corrected(network, fitted, kernel, fit, seen, refining=False)
    return clean_up(kernel, step.tap_threshold, step.piece_threshold)
