"""Blind kernel estimation: Algorithm 2 at every level of a pyramid."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._fields import enlarge_field, reduce_field
from ..functional._kernels import centre, normalise
from ..functional._resampling import zoom
from .alternation import Prior, alternations
from .description import Description, working_reduction
from .kernel.edges import first_edge_threshold
from .kernel.features import KernelNetwork
from .kernel.observation import observe
from .kernel.refinement import RefinementGains
from .kernel.starts import first_kernels
from .kernel.trails import trail_kernel
from .schedule import Gains, Level, plan
from .scoring.selection import Choice, with_each_curve

TRIAL_REDUCTION = 2  # at half size a kernel has found its shape or failed to, at little cost
_KERNELS_A_REGION = 5


class Estimate(NamedTuple):
    """The state after an alternation, at its level's resolution."""

    scale: float
    kernel: Tensor
    latent: Tensor


class Parts(NamedTuple):
    """What a layer lends to the loops."""

    settings: Settings
    gains: Gains
    refinement_gains: RefinementGains
    prior: Prior
    network: KernelNetwork | None
    choose: Callable[[Description, list[Tensor]], Choice]

    def plan(self, kernel_size: int) -> list[Level]:
        return plan(kernel_size, self.settings, self.gains, self.refinement_gains)

    def changed(self, **settings: Any) -> "Parts":
        return self._replace(settings=self.settings.override(settings))


def find_kernel(photo: Description, size: int, parts: Parts, hint: Tensor | None = None) -> Tensor:
    """Each image's (B, 1, size, size) kernel, found at the resolution where it has signal."""
    factor = working_reduction(photo, size, parts.settings)
    hint = None if hint is None else reduce_field(hint, factor)
    levels = parts.plan(-(-size // factor) | 1)
    kernel = last(coarse_to_fine(photo.colourless().reduced(factor), levels, parts, hint)).kernel
    return enlarge_field(kernel, factor, size)


def coarse_to_fine(
    photo: Description, levels: list[Level], parts: Parts, hint: Tensor | None = None
) -> Iterator[Estimate]:
    """The estimate after each alternation. The last kernel is the answer.

    Each tone curve that the photo may have gets a run, since a kernel adapts to a wrong one and
    then hides it. The runs and their starts are one batch, and the first is shown until the best
    is known. A `hint`, at full size, is one more start.
    """
    side = parts.settings.region_size
    least = _KERNELS_A_REGION * round(levels[-1].kernel_size - 2 * (levels[-1].margin or 0))
    photo = photo.colourless().region(side and max(side, least))
    count, runs = len(photo.grey), with_each_curve(photo)
    if hint is not None:
        hint = hint.repeat(len(runs.grey) // count, 1, 1, 1)

    steps = _from_best_start(runs, levels, parts, hint)
    for scale, kernel, latent in _ending_in_choice(steps, photo, parts):
        yield Estimate(scale, kernel[:count], latent[:count])


def _from_best_start(
    photo: Description, levels: list[Level], parts: Parts, hint: Tensor | None
) -> Iterator[Estimate]:
    """All starts run as far as half size, and the best goes on."""
    coarse, reduction = trial_levels(levels)
    judged = photo.reduced(reduction)
    for estimate in _ending_in_choice(run_starts(photo, coarse, parts, hint), judged, parts):
        yield estimate
    yield from descend(photo, estimate.kernel, estimate.scale, levels[len(coarse) :], parts)


def _ending_in_choice(
    steps: Iterator[Estimate], photo: Description, parts: Parts
) -> Iterator[Estimate]:
    """The steps, the last of them with only the best of its rival kernels for each photo."""
    held = next(steps)
    for following in steps:
        yield held
        held = following
    rivals = list(held.kernel.split(len(photo.grey)))
    yield held._replace(kernel=parts.choose(photo, rivals).kernel) if rivals[1:] else held


def run_starts(
    photo: Description, levels: list[Level], parts: Parts, hint: Tensor | None = None
) -> Iterator[Estimate]:
    """The estimates of all starts, as one batch. Trail and hint join in at the last level."""
    settings, first, final = parts.settings, levels[0], levels[-1]
    late = [] if hint is None else [hint]
    if settings.light_trails:
        late.append(trail_kernel(photo, int(final.kernel_size / final.scale) | 1))

    kernel, scale = first_kernels(photo.grey, first.kernel_size, settings.starts), first.scale
    for estimate in descend(photo.repeat(settings.starts), kernel, scale, levels[:-1], parts):
        scale, kernel, _ = estimate
        yield estimate
    kernels = [_rescaled(kernel, scale, final), *(_rescaled(each, 1, final) for each in late)]
    everyone = photo.repeat(settings.starts + len(late))
    yield from descend(everyone, torch.cat(kernels), final.scale, [final], parts)


def descend(
    photo: Description, kernel: Tensor, scale: float, levels: list[Level], parts: Parts
) -> Iterator[Estimate]:
    """Carry kernels that were found at `scale` down through `levels`."""
    settings = parts.settings
    patch_size = max(int(settings.patch_fraction * sum(photo.grey.shape[-2:]) / 2), 1)
    for level in levels:
        seen = observe(photo, level.scale, level.kernel_size, settings)
        kernel, scale = _rescaled(kernel, scale, level), level.scale
        threshold = None if settings.balance_edges else _papers_threshold(photo, level, settings)
        prior = partial(parts.prior, patch_size=patch_size, soft=level.soft)
        steps = alternations(seen, kernel, threshold, level, settings, prior, parts.network)
        for done, (kernel, latent) in enumerate(steps, 1):
            if done == len(level.steps):
                kernel = centre(kernel, level.margin)
            yield Estimate(scale, kernel, latent)


def trial_levels(levels: list[Level]) -> tuple[list[Level], int]:
    """The levels that all starts run through, and the reduction at which they are then judged."""
    coarse = [level for level in levels if level.scale < 1.01 / TRIAL_REDUCTION]
    return (coarse, TRIAL_REDUCTION) if coarse else (levels[:1], 1)


def last(estimates: Iterable[Estimate]) -> Estimate:
    """The last estimate, with the graphs of the others let go on the way."""
    return deque(estimates, maxlen=1)[0]


def _rescaled(kernel: Tensor, scale: float, level: Level) -> Tensor:
    if scale == level.scale and kernel.shape[-1] == level.kernel_size:
        return kernel
    return normalise(zoom(kernel, level.scale / scale, level.kernel_size))


def _papers_threshold(photo: Description, level: Level, settings: Settings) -> Tensor:
    """The edge threshold starts each level from its value on the coarsest blurred image."""
    scale, size = level.coarsest
    return first_edge_threshold(
        observe(photo, scale, size, settings).image, settings.edge_count * size
    )
