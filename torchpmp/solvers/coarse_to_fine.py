"""Blind kernel estimation: Algorithm 2 at every level of a pyramid."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from .._settings import Settings
from ..functional._kernels import centre, normalise, thinned
from ..functional._resampling import zoom
from .alternation import Prior, alternations
from .kernel.edges import first_edge_threshold
from .kernel.features import KernelNetwork
from .kernel.observation import observe
from .kernel.refinement import RefinementGains
from .measurement import Measurement
from .schedule import Gains, Level, plan


class Estimate(NamedTuple):
    """The state after an alternation, at its level's resolution."""

    scale: float
    kernel: Tensor
    latent: Tensor


class KernelSolver(NamedTuple):
    """The settings, weights and steps with which Algorithm 2 runs."""

    settings: Settings
    gains: Gains
    refinement_gains: RefinementGains
    prior: Prior
    network: KernelNetwork | None
    callback: Callable[[Estimate], None] = lambda estimate: None

    def plan(self, kernel_size: int) -> list[Level]:
        return plan(kernel_size, self.settings, self.gains, self.refinement_gains)

    def changed(self, **settings: Any) -> "KernelSolver":
        return self._replace(settings=self.settings.override(settings))


def coarse_to_fine(
    photo: Measurement,
    kernel: Tensor,
    levels: list[Level],
    solver: KernelSolver,
    members: Tensor | None = None,
) -> Tensor:
    """Carry kernels of the first level's size through all `levels`.

    `members` says for each kernel which photo it belongs to, if some have several.
    """
    settings, scale = solver.settings, levels[0].scale
    patch_size = max(int(settings.patch_fraction * sum(photo.grey.shape[-2:]) / 2), 1)
    observed_at = partial(observe, photo, settings=settings, members=members)
    threshold = None
    if not settings.balance_edges:  # the paper takes it from the coarsest blurred image
        coarsest = levels[0].coarsest
        count = settings.edge_count * coarsest[1]
        threshold = first_edge_threshold(observed_at(*coarsest).image, count, settings.temperature)
    for level in levels:
        observed = observed_at(level.scale, level.kernel_size)
        kernel, scale = rescaled(kernel, level.scale / scale, level.kernel_size), level.scale
        prior = partial(solver.prior, patch_size=patch_size, soft=level.soft)
        steps = alternations(observed, kernel, threshold, level, settings, prior, solver.network)
        for done, (kernel, latent) in enumerate(steps, 1):
            if done == len(level.steps):
                kernel = thinned(kernel, settings.kernel_thinning if scale == 1 else 0)
                kernel = centre(
                    kernel, level.margin, exactly=scale == 1 and level.margin is not None
                )
            solver.callback(Estimate(scale, kernel, latent))
    return kernel


def rescaled(kernel: Tensor, factor: Tensor | float, size: int) -> Tensor:
    """Each kernel enlarged by one factor, or by its own (B, 1, 1, 1), onto `size` taps."""
    if not isinstance(factor, Tensor) and factor == 1 and kernel.shape[-1] == size:
        return kernel
    return normalise(zoom(kernel, factor, size))
