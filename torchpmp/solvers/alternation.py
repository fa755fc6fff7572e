"""Algorithm 2: the latent image and the kernel in turn, at one level of the pyramid."""

from collections.abc import Callable, Iterator
from functools import partial

from torch import Tensor

from .._settings import Settings
from ..functional._borders import crop_like
from ..functional._differences import differences
from ..functional._fourier import to_spectrum
from ..functional._kernels import clean_up, drop_faint_taps
from ..functional._thresholds import keep_strong
from .image.latent import MAX_PENALTY, by_half_quadratic, by_thresholding
from .kernel.edges import first_edge_threshold, lowered_threshold, select_edges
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
    observed: Observation,
    kernel: Tensor,
    edge_threshold: Tensor | None,
    level: Level,
    settings: Settings,
    prior: Prior,
    network: KernelNetwork | None,
) -> Iterator[tuple[Tensor, Tensor]]:
    """The kernel and the latent image after each alternation."""

    def alternate(step: Step, kernel: Tensor, threshold: Tensor | None) -> tuple[Tensor, ...]:
        latent = _latent_image(observed, kernel, step, settings, prior)  # Algorithm 1
        edges, threshold = _salient_edges(observed, latent, threshold, step, settings, level)
        kernel = _fitted_kernel(observed, edges, kernel, step, settings, network)  # (19)
        return kernel, crop_like(latent, observed.image), threshold

    run = partial(run_step, recompute=settings.checkpoint)
    for step, truncated in zip(level.steps, level.truncated):
        kernel = kernel.detach() if truncated else kernel
        if isinstance(step, Step):
            kernel, latent, edge_threshold = run(partial(alternate, step), kernel, edge_threshold)
        else:
            kernel, latent = run(
                partial(refine, observed, step, network, settings.temperature), kernel
            )
        yield kernel, latent


def _latent_image(
    observed: Observation, kernel: Tensor, step: Step, settings: Settings, prior: Prior
) -> Tensor:
    def prior_step(latent: Tensor) -> Tensor:
        latent = prior(latent, threshold=step.minima_threshold)
        return latent.clamp(*observed.bounds) if settings.clip_latent else latent

    weight = step.gradient_weight
    if settings.noise_rejection:  # an edge must cost more than a grain of noise can pay
        weight = weight + step.noise_rejection * observed.noise.square()
    return _LATENT_SOLVERS[settings.latent_solver](
        observed.periodic,
        observed.image_step.with_kernel(kernel),
        weight,
        (weight * step.penalties.view(-1, 1, 1, 1, 1)).clamp_max(MAX_PENALTY).unbind(),
        inner_steps=settings.inner_steps,
        prior=prior_step,
        shrink=partial(keep_strong, temperature=settings.temperature),
    )


def _salient_edges(
    observed: Observation,
    latent: Tensor,
    threshold: Tensor | None,
    step: Step,
    settings: Settings,
    level: Level,
) -> tuple[Tensor, Tensor]:
    if threshold is None:
        count = settings.edge_count * level.kernel_size
        threshold = first_edge_threshold(
            crop_like(latent, observed.image), count, settings.temperature
        )
    gradients = observed.inside(differences(latent))
    if not settings.balance_edges:  # t then comes from another image, and may let nothing pass
        threshold = lowered_threshold(gradients, threshold, step.edge_gain)
    return select_edges(gradients, threshold * step.edge_gain, settings.temperature), threshold


def _fitted_kernel(
    observed: Observation,
    edges: Tensor,
    kernel: Tensor,
    step: Step,
    settings: Settings,
    network: KernelNetwork | None,
) -> Tensor:
    shape = observed.periodic.shape[-2:]
    fit = KernelStep(
        to_spectrum(edges * observed.edge_weights, shape),
        observed.gradient_spectrum,
        shape,
        kernel.shape[-1],
        step.kernel_weight,
        step.kernel_smoothing * observed.speckle,
    )
    fitted = fit.from_flat(settings.kernel_steps, settings.precondition)
    kernel = corrected(network, fitted, kernel, fit, observed, refining=False)
    if network is not None and not step.ends_level:  # it has taken out the stray pieces
        return drop_faint_taps(kernel, step.tap_threshold, settings.temperature)
    return clean_up(kernel, step.tap_threshold, step.piece_threshold, settings.temperature)
