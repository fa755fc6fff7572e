"""Blind kernel estimation: Algorithm 2 at every level of a pyramid."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._fields import enlarge_field, reduce_field
from ..functional._kernels import centre, normalise, thinned
from ..functional._resampling import zoom
from .alternation import Prior, alternations
from .description import Description, estimating_reduction, repeated
from .kernel.edges import first_edge_threshold
from .kernel.features import KernelNetwork
from .kernel.observation import observe
from .kernel.refinement import RefinementGains
from .kernel.starts import first_kernels
from .kernel.trails import trail_kernel
from .schedule import Gains, Level, plan
from .scoring.selection import Choice, as_rivals, with_each_curve

TRIAL_REDUCTION = 2  # at half size a kernel has found its shape or failed to, at little cost
_KERNELS_A_REGION = 5
_PIXELS_THAT_SHOW_A_CURVE = 200**2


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
    factor = estimating_reduction(photo, size, parts.settings)
    hint = None if hint is None else reduce_field(hint, factor)
    levels = parts.plan(-(-size // factor) | 1)
    kernel = last(coarse_to_fine(photo.colourless().reduced(factor), levels, parts, hint)).kernel
    return enlarge_field(kernel, factor, size)


def coarse_to_fine(
    photo: Description, levels: list[Level], parts: Parts, hint: Tensor | None = None
) -> Iterator[Estimate]:
    """The estimate after each alternation. The last kernel is the answer.

    Every start runs under each tone curve that the photo may have, since a kernel adapts to a
    wrong one and then hides it. These rivals are one batch, and the first is shown until the best
    is known. A `hint`, at full size, is one more start.
    """
    side = parts.settings.region_size
    least = _KERNELS_A_REGION * round(levels[-1].kernel_size - 2 * (levels[-1].margin or 0))
    photo = photo.colourless().region(side and max(side, least))
    count = len(photo.grey)
    if photo.grey[0].numel() >= _PIXELS_THAT_SHOW_A_CURVE * TRIAL_REDUCTION**2:
        steps = _from_best_start(photo, levels, parts, hint)
    else:  # each curve keeps its own best start, and they meet at full size
        steps = _from_best_start(with_each_curve(photo), levels, parts, hint)
        steps = _ending_in_choice(steps, photo, parts)
    for scale, kernel, latent in steps:
        yield Estimate(scale, kernel[:count], latent[:count])


def _from_best_start(
    photo: Description, levels: list[Level], parts: Parts, hint: Tensor | None
) -> Iterator[Estimate]:
    """All rivals run as far as half size, and the best goes on."""
    coarse, reduction = trial_levels(levels)
    rivals = run_starts(photo, coarse, parts, hint)
    kernel, gamma = yield from _ending_in_choice(rivals, photo.reduced(reduction), parts)
    photo = photo._replace(gamma=gamma)
    yield from descend(photo, kernel, coarse[-1].scale, levels[len(coarse) :], parts)


def _ending_in_choice(
    steps: Iterator[Estimate], photo: Description, parts: Parts
) -> Generator[Estimate, None, tuple[Tensor, Tensor | None]]:
    """The steps, the last with only each photo's best rival. Returns that, and its tone curve."""
    held = next(steps)
    for following in steps:
        yield held
        held = following
    kernel, gamma = held.kernel, photo.gamma
    if len(kernel) > len(photo.grey):
        kernel, gamma, *_ = parts.choose(photo, as_rivals(kernel, photo))
    yield held._replace(kernel=kernel)
    return kernel, gamma


def run_starts(
    photo: Description, levels: list[Level], parts: Parts, hint: Tensor | None = None
) -> Iterator[Estimate]:
    """The estimates of all starts under each curve. Trail and hint join in at the last level."""
    settings, first, final = parts.settings, levels[0], levels[-1]
    late = [] if hint is None else [hint]
    if settings.light_trails:
        late.append(trail_kernel(photo, int(final.kernel_size / final.scale) | 1))
    photo = with_each_curve(photo)
    late = [repeated(each, len(photo.grey) // len(each)) for each in late]

    kernel, scale = first_kernels(photo.grey, first.kernel_size, settings.starts), first.scale
    for estimate in descend(photo, kernel, scale, levels[:-1], parts):
        scale, kernel, _ = estimate
        yield estimate
    kernels = [_rescaled(kernel, scale, final), *(_rescaled(each, 1, final) for each in late)]
    yield from descend(photo, torch.cat(kernels), final.scale, [final], parts)


def descend(
    photo: Description, kernel: Tensor, scale: float, levels: list[Level], parts: Parts
) -> Iterator[Estimate]:
    """Carry kernels that were found at `scale` down through `levels`. An image may have several."""
    settings = parts.settings
    patch_size = max(int(settings.patch_fraction * sum(photo.grey.shape[-2:]) / 2), 1)
    seen_at = partial(observe, photo, settings=settings, copies=len(kernel) // len(photo.grey))
    threshold = None
    if levels and not settings.balance_edges:  # the paper takes it from the coarsest blurred image
        coarsest = levels[0].coarsest
        threshold = first_edge_threshold(
            seen_at(*coarsest).image, settings.edge_count * coarsest[1]
        )
    for level in levels:
        seen = seen_at(level.scale, level.kernel_size)
        kernel, scale = _rescaled(kernel, scale, level), level.scale
        prior = partial(parts.prior, patch_size=patch_size, soft=level.soft)
        steps = alternations(seen, kernel, threshold, level, settings, prior, parts.network)
        for done, (kernel, latent) in enumerate(steps, 1):
            if done == len(level.steps):
                kernel = thinned(kernel, settings.kernel_thinning if scale == 1 else 0)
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
