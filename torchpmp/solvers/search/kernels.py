"""One search for the kernels and tone curves of a whole batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._fields import enlarge_field
from ...functional._kernels import centre, extent, fit_window
from ..coarse_to_fine import Estimate, KernelSolver
from ..measurement import Measurement
from ..schedule import Level
from ..scoring.verdict import Scorer
from .candidates import Candidates, advance, best_views, prune, scored, together
from .proposals import no_blur, readings, starts
from .views import Views, groups, in_order, octaves, trial_levels, view_for, window_for

_SMALLEST_SIDE = 14  # a smaller image cannot show its blur
_TAIL = 0.01  # of the mass, which may lie outside a shake's span
_FEWEST_TAPS = 19  # in the window of the level at which a trial's winner goes on
# From so many pixels and taps on, half size shows enough of the tone curve.
_CLEAR_PIXELS, _CLEAR_WINDOW = 400**2, 21


class Blur(NamedTuple):
    kernel: Tensor  # (B, 1, n, n)
    gamma: Tensor  # (B, 1, 1, 1)


def search(photo: Measurement, solver: KernelSolver, scorer: Scorer) -> Blur:
    """Each image's blur, of any size. The windows are read back, once for the whole batch."""
    if min(photo.grey.shape[-2:]) < _SMALLEST_SIDE:
        return _no_blur(photo)
    photo = photo.colourless()
    finalists, spans = [], []
    for _, members in groups([None] * len(photo.grey), photo):  # one, unless memory forbids
        _, rivals, _ = octave_trial(photo.pick(members), solver, scorer)
        best, span = best_octaves(
            rivals, len(members), solver.settings.fall_back, photo.gamma is None
        )
        finalists.append(best)
        spans.append(span)
    table = together(finalists, 1)
    windows = [window_for(span, photo) for span in torch.cat(spans).tolist()]
    found, order = [], []
    for size, members in groups(windows, photo):
        group, winners = photo.pick(members), table.columns(members)
        found.append(
            search_window(group, size, solver, scorer, winners) if size else _no_blur(group)
        )
        order.append(members)
    widest = max(blur.kernel.shape[-1] for blur in found)
    kernels = [fit_window(blur.kernel, widest, widest) for blur in found]
    return Blur(in_order(kernels, order), in_order([blur.gamma for blur in found], order))


def search_window(
    photo: Measurement,
    size: int,
    solver: KernelSolver,
    scorer: Scorer,
    winners: Candidates | None = None,
) -> Blur:
    """Each image's blur in a window of `size`, from nothing or from a trial's `winners`."""
    views, levels = view_for(photo, size, solver)
    coarse, reduction = trial_levels(views.photo, levels)
    fine = levels[len(coarse) :]
    if winners is None:
        candidates = trial(views, coarse, solver)
    else:
        ahead = [level for level in coarse if level.kernel_size >= _FEWEST_TAPS] or coarse[-1:]
        candidates = advance(
            views.photo,
            winners._replace(octave=views.octave.expand_as(winners.octave)),
            ahead,
            solver,
        )
    clear = views.photo.grey[0].numel() >= _CLEAR_PIXELS and size >= _CLEAR_WINDOW
    each_curve = photo.gamma is None and bool(fine) and not clear
    if len(candidates.score) > 1 + each_curve:
        candidates = prune(scored(views.photo.reduced(reduction), candidates, scorer), each_curve)
    candidates = advance(views.photo, candidates, fine, solver)
    if len(candidates.score) > 1:
        candidates = prune(scored(views.photo, candidates, scorer))
    kernel = enlarge_field(candidates.kernel[0], views.factor, size)
    return Blur(kernel, candidates.gamma.reshape(-1, 1, 1, 1))


def alternations_of(
    photo: Measurement, size: int, solver: KernelSolver, scorer: Scorer
) -> list[Estimate]:
    """The estimate after each alternation: the first rival's, until the best is known."""
    count, steps = len(photo.grey), list[Estimate]()

    def keep(step: Estimate) -> None:
        steps.append(Estimate(step.scale, step.kernel[:count], step.latent[:count]))

    kernel, _ = search_window(photo, size, solver._replace(callback=keep), scorer)
    if kernel.shape == steps[-1].kernel.shape:
        steps[-1] = steps[-1]._replace(kernel=kernel)
    return steps


def trial(
    views: Views, levels: list[Level], solver: KernelSolver, *hints: Candidates
) -> Candidates:
    """Every proposal, advanced through `levels`. Readings and `hints` join in at the last."""
    *early, last = levels
    candidates = advance(views.photo, starts(views, levels[0], solver.settings), early, solver)
    late = [*readings(views, last, solver.settings), *hints]
    if late:
        candidates = together([each.at(last) for each in (candidates, *late)])
    return advance(views.photo, candidates, [last], solver)


@torch.no_grad()
def octave_trial(
    photo: Measurement, solver: KernelSolver, scorer: Scorer
) -> tuple[Views, Candidates, int]:
    """One trial on all octaves of all images; and the reduction at which it was scored."""
    views, window = octaves(photo)
    rough = solver.changed(refinements=0)
    levels, reduction = trial_levels(views.photo, rough.plan(window))
    rivals = scored(views.photo.reduced(reduction), trial(views, levels, rough), scorer)
    return views, rivals, reduction


def best_octaves(
    rivals: Candidates, images: int, may_be_sharp: bool, each_curve: bool = True
) -> tuple[Candidates, Tensor]:
    """Each image's finalists, and the span of its shake, which is zero if "no blur" wins."""
    finalists = best_views(prune(rivals, each_curve), images)
    field = [finalists, no_blur(finalists, prune(rivals))] if may_be_sharp else [finalists]
    winner = prune(together(field))
    size = 2 * winner.kernel.shape[-1] + 1
    span = extent(centre(fit_window(winner.kernel[0], size, size)), _TAIL) / winner.scale[0]
    return finalists, span.where(winner.score[0] < torch.inf, 0)


def _no_blur(photo: Measurement) -> Blur:
    one = torch.ones_like(photo.noise)
    return Blur(one, one if photo.gamma is None else photo.gamma)
