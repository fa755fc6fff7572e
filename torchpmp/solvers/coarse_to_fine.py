"""Blind kernel estimation: Algorithm 2 at every level of a pyramid."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

from torch import Tensor

from .._settings import Settings
from ..functional._kernels import centre, normalise
from ..functional._photometry import apply_gamma
from ..functional._resampling import zoom
from .alternation import Prior, alternations
from .description import Description
from .kernel.edges import first_edge_threshold
from .kernel.features import KernelNetwork
from .kernel.observation import observe
from .kernel.starts import first_kernels
from .schedule import LEVEL_RATIO, Level
from .scoring.error_prediction import ErrorPredictor
from .scoring.selection import best_start, on_trial

_KERNELS_A_REGION = 5


class Estimate(NamedTuple):
    """The state after an alternation, at its level's resolution."""

    scale: float
    kernel: Tensor
    latent: Tensor


def coarse_to_fine(
    photo: Description,
    levels: list[Level],
    settings: Settings,
    prior: Prior,
    network: KernelNetwork | None,
    predictor: ErrorPredictor,
) -> Iterator[Estimate]:
    """The estimate after each alternation. The last kernel is the answer.

    On the coarse levels the starts run as one batch. The first is shown until the best is known.
    """
    least = _KERNELS_A_REGION * round(levels[-1].kernel_size - 2 * (levels[-1].margin or 0))
    photo = photo.region(settings.region_size and max(settings.region_size, least))
    photo = photo._replace(grey=apply_gamma(photo.grey, settings.gamma))
    count = len(photo.grey)
    patch_size = max(int(settings.patch_fraction * sum(photo.grey.shape[-2:]) / 2), 1)

    threshold = None
    for level in levels:
        size, starts = level.kernel_size, settings.starts if on_trial(level.scale) else 1
        seen = observe(
            photo.repeat(starts),
            level.scale,
            size,
            settings.balance_edges,
            settings.skip_highlights,
        )
        if level is levels[0]:
            kernel = first_kernels(photo.grey, size, starts)
            if not settings.balance_edges:
                threshold = first_edge_threshold(seen.image, settings.edge_count * size)
        else:
            kernel = normalise(zoom(kernel, 1 / LEVEL_RATIO, size))
            threshold = None if threshold is None else threshold[: len(kernel)]

        level_prior = partial(prior, patch_size=patch_size, soft=level.soft)
        steps = alternations(seen, kernel, threshold, level, settings, level_prior, network)
        for done, (kernel, latent) in enumerate(steps, 1):
            if done == len(level.steps):
                kernel = centre(kernel, level.margin)
                if starts > 1 and not on_trial(level.scale / LEVEL_RATIO):
                    kernel = best_start(photo, kernel, predictor)
            yield Estimate(level.scale, kernel[:count], latent[:count])


def last(estimates: Iterable[Estimate]) -> Estimate:
    """The last estimate, with the graphs of the others let go on the way."""
    return deque(estimates, maxlen=1)[0]
