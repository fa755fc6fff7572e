"""The search with no stated size: one window is tried on every octave of each image."""

import torch
from torch import Tensor

from ...functional._batches import fold, unfold
from ...functional._kernels import centre, extent, fit_window
from ...solvers.estimation import BlindSolver
from ...solvers.preprocessed import PreprocessedImage
from ...solvers.unrolling import comparing
from ..groups import groups, in_order
from ..scoring.assessment import assess
from .candidates import Candidates, prune, scored, together
from .kernels import Blur, run_candidates, search_window
from .proposals import direct_proposals, starts
from .views import Views, octaves, trial_levels, window_for

_SMALLEST_SIDE = 14  # a smaller image cannot show its blur
_TAIL = 0.01  # of the mass, which may lie outside a shake's span
_FINALISTS = 3  # of each view
_CLOSE = 0.5  # of the best gain: a view that promises less has no say in the span


def search_any_size(photo: PreprocessedImage, solver: BlindSolver) -> Blur:
    """Each image's blur, of any size. The windows are read back, once for the whole batch."""
    if min(photo.grey.shape[-2:]) < _SMALLEST_SIDE:
        return _no_blur(photo)
    settings, finalists, spans = solver.settings, [], []
    for _, members in groups([None] * len(photo.grey), photo, settings):
        views, candidates, _ = try_octaves(photo.pick(members), solver)
        best, span = best_octaves(candidates, len(members))
        if settings.fall_back:
            span = span.masked_fill(_shows_no_blur(views, candidates, best, solver), 0)
        finalists.append(best)
        spans.append(span)
    table = together(finalists, 1)
    windows = [window_for(span, photo) for span in torch.cat(spans).tolist()]
    found, order = [], []
    for size, members in groups(windows, photo, settings):
        group, winners = photo.pick(members), table.columns(members)
        found.append(search_window(group, size, solver, winners) if size else _no_blur(group))
        order.append(members)
    widest = max(blur.kernel.shape[-1] for blur in found)
    fields = [fit_window(blur.field, widest, widest) for blur in found]
    return Blur.of(in_order(fields, order), in_order([blur.tone_curve for blur in found], order))


def try_octaves(photo: PreprocessedImage, solver: BlindSolver) -> tuple[Views, Candidates, int]:
    """Candidates on all octaves of all images; and the reduction at which they were scored."""
    (views, window), settings = octaves(photo), solver.settings
    levels, reduction = trial_levels(views.photo, solver.plan(window, photo.grey, refinements=0))
    first, late = starts(views, levels[0], settings), direct_proposals(views, levels[-1], settings)
    photo = views.photo.between_curves()
    with comparing(solver):
        candidates = run_candidates(photo, first, late, levels, solver).each(Tensor.detach)
    return views, scored(photo.reduced(reduction), candidates, solver.scorer), reduction


def best_octaves(candidates: Candidates, images: int) -> tuple[Candidates, Tensor]:
    """Each image's finalists, and the span of its shake.

    A shake that overflows a view's window leaves a cut kernel, which may still promise most there.
    So those of the best coarser view go on too, or of the next finer one if there is none.
    """
    ranks = candidates.score.topk(min(_FINALISTS, len(candidates.score)), 0).indices
    places = [candidates.row(rank).each(lambda part: unfold(part[0], images)) for rank in ranks]
    gains = places[0].gain.nan_to_num(-99)
    best, order = gains.argmax(0), torch.arange(len(gains), device=gains.device)[:, None]
    coarser = gains.where(order < best, -torch.inf).argmax(0)
    views = [best, coarser.where(best > 0, 1)][: len(gains)]
    winners = together([places[0].row(view) for view in views])
    size = 2 * winners.kernel.shape[-1] + 1
    spans = extent(centre(fit_window(fold(winners.kernel), size, size)), _TAIL)
    spans, most = unfold(spans, images) / winners.scale, winners.gain[0]
    span = spans.masked_fill(winners.gain < most - _CLOSE * most.abs(), 0).amax(0)
    return together([place.row(view) for place in places for view in views]), span


def _shows_no_blur(
    views: Views, candidates: Candidates, finalists: Candidates, solver: BlindSolver
) -> Tensor:
    """(B,): true if no view promises a gain, and the finest one looks sharp.

    A coarse view looks sharp after a short shake too, so it cannot say more. The kernel is
    not enlarged: the strength network knows a sharp photo with the short kernel that it ends with.
    """
    finest = slice(-finalists.octave.shape[1], None)
    winner = prune(candidates.columns(finest))
    photo = views.photo.pick(finest)
    field = centre(winner.kernel[0], 0)[:, None]
    sharpness = assess(solver.scorer, photo, field, solver.settings, stated=False).sharpness
    return (sharpness > 0) & ~(finalists.gain.amax(0) > 0)


def _no_blur(photo: PreprocessedImage) -> Blur:
    one = torch.ones_like(photo.noise)
    return Blur.of(one[:, None], one if photo.tone_curve is None else photo.tone_curve)
