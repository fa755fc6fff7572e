"""One search for the kernels and tone curves of a whole batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._fields import enlarge_field
from ...functional._kernels import centre, extent, fit_window
from ...solvers.estimation import BlindSolver, Estimate
from ...solvers.preprocessed import PreprocessedImage
from ...solvers.pyramid import Level
from ...solvers.unrolling import needs_gradients
from ..groups import groups, in_groups, in_order
from ..scoring.assessment import assess
from .candidates import Candidates, advance, best_views, prune, scored, together
from .proposals import direct_proposals, proposed, starts, tone_curves
from .views import Views, octaves, trial_levels, view_for, window_for

_SMALLEST_SIDE = 14  # a smaller image cannot show its blur
_TAIL = 0.01  # of the mass, which may lie outside a shake's span
_PLAINLY_SHARP = 1.0  # the logarithm of the odds, at which a photo leaves after the trial
_FEWEST_TAPS = 19  # in the window of the level at which a trial's winner goes on
# From so many pixels and taps on, half size shows enough of the tone curve.
_CLEAR_PIXELS, _CLEAR_WINDOW = 400**2, 21


class Blur(NamedTuple):
    kernel: Tensor  # (B, 1, n, n)
    gamma: Tensor  # (B, 1, 1, 1)


def search(photo: PreprocessedImage, solver: BlindSolver) -> Blur:
    """Each image's blur, of any size. The windows are read back, once for the whole batch."""
    if min(photo.grey.shape[-2:]) < _SMALLEST_SIDE:
        return _no_blur(photo)
    photo, settings, finalists, spans = photo.colourless(), solver.settings, [], []
    for _, members in groups([None] * len(photo.grey), photo, settings):
        views, rivals, _ = octave_trial(photo.pick(members), solver)
        best, span = best_octaves(rivals, len(members), photo.gamma is None)
        if settings.fall_back:
            span = span.masked_fill(_shows_no_blur(views, rivals, best, solver), 0)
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
    kernels = [fit_window(blur.kernel, widest, widest) for blur in found]
    return Blur(in_order(kernels, order), in_order([blur.gamma for blur in found], order))


def search_in_groups(
    photo: PreprocessedImage, size: int, solver: BlindSolver, initial: Tensor | None
) -> Blur:
    def each(photo: PreprocessedImage, initial: Tensor | None) -> Blur:
        return search_window(photo, size, solver, initial)

    return Blur(*in_groups(each, solver.settings, photo.colourless(), initial))


def search_window(
    photo: PreprocessedImage,
    size: int,
    solver: BlindSolver,
    start: Candidates | Tensor | None = None,
    record: list[Estimate] | None = None,
) -> Blur:
    """Each image's blur in a window of `size`: from nothing, a trial's winners or given kernels.

    Rivals run without gradients. If those are wanted, or a `record` of each alternation, the
    winner alone runs again as far as its rivals came.
    """
    views, window = view_for(photo, size, solver.settings)
    like = views.photo.grey
    levels = solver.plan(window, like)
    coarse, reduction = trial_levels(views.photo, levels)
    fine, late = levels[len(coarse) :], []
    if isinstance(start, Tensor):
        start = proposed(views, start, views.factor, tone_curves(photo))
    if start is None:
        first = starts(views, coarse[0], solver.settings)
        late = direct_proposals(views, coarse[-1], solver.settings)
    else:
        first = start._replace(octave=views.octave.expand_as(start.octave))
        coarse = [level for level in coarse if level.kernel_size >= _FEWEST_TAPS] or coarse[-1:]

    if len(first.score) == 1 and not late:
        winner = advance(views.photo, first, coarse + fine, solver, record)
    else:
        # A given, long window runs the finest level once, as a training loop needs. The finished
        # kernel shows the tone curve better, and a short shake shows it nowhere else.
        middle = fine[:-1] if start is None and size >= _CLEAR_WINDOW else fine
        with torch.no_grad():
            rivals = trial(views.photo, first, late, coarse, solver)
            winner = _winner(views.photo, rivals, size, reduction, middle, levels[-1], solver)
        if record is not None or needs_gradients(solver, like, first.kernel):
            again = _run_again(views.photo, winner, first, late, coarse, middle, solver, record)
            # The value stays the search's, from which the rerun differs by rounding.
            winner = winner._replace(kernel=winner.kernel + (again - again.detach()))
        winner = advance(views.photo, winner, fine[len(middle) :], solver, record)
    kernel = enlarge_field(winner.kernel[0], views.factor, size)
    return Blur(kernel, winner.gamma.reshape(-1, 1, 1, 1))


def trial(
    photo: PreprocessedImage,
    first: Candidates,
    late: list[Candidates],
    levels: list[Level],
    solver: BlindSolver,
) -> Candidates:
    """The `first` candidates advanced through `levels`. The `late` ones join in at the last."""
    rivals = advance(photo, first, levels[:-1], solver)
    if late:
        rivals = together([each.at(levels[-1]) for each in (rivals, *late)])
    rows = torch.arange(len(rivals.score), device=rivals.score.device)
    rivals = rivals._replace(origin=rows[:, None].expand_as(rivals.score))
    return advance(photo, rivals, levels[-1:], solver)


def _winner(
    photo: PreprocessedImage,
    rivals: Candidates,
    size: int,
    reduction: int,
    middle: list[Level],
    finest: Level,
    solver: BlindSolver,
) -> Candidates:
    """The best rival, advanced through the `middle` levels.

    If there are such levels, the best of each tone curve goes through them, as half size shows
    little of the curve in a small photo.
    """
    clear = photo.grey.shape[-2:].numel() >= _CLEAR_PIXELS and size >= _CLEAR_WINDOW
    each_curve = photo.gamma is None and bool(middle) and not clear
    if len(rivals.score) > 1 + each_curve:
        rivals = prune(scored(photo.reduced(reduction), rivals, solver.scorer), each_curve)
    rivals = advance(photo, rivals, middle, solver)
    if len(rivals.score) == 1:
        return rivals
    return prune(rivals._replace(score=scored(photo, rivals.at(finest), solver.scorer).score))


def _run_again(
    photo: PreprocessedImage,
    winner: Candidates,
    first: Candidates,
    late: list[Candidates],
    coarse: list[Level],
    fine: list[Level],
    solver: BlindSolver,
    record: list[Estimate] | None,
) -> Tensor:
    origin, count = winner.origin[0], len(first.score)
    own = first.row(origin.clamp_max(count - 1))._replace(gamma=winner.gamma)
    own = advance(photo, own, coarse[:-1], solver, record)
    if late:
        table = together([each.at(coarse[-1]) for each in (own, *late)])
        own = table.row((origin - (count - 1)).relu())
    return advance(photo, own, coarse[-1:] + fine, solver, record).kernel


def alternations_of(photo: PreprocessedImage, size: int, solver: BlindSolver) -> list[Estimate]:
    """The winner's estimate after each alternation."""
    steps: list[Estimate] = []
    kernel, _ = search_window(photo, size, solver, record=steps)
    if kernel.shape == steps[-1].kernel.shape:
        steps[-1] = steps[-1]._replace(kernel=kernel)
    return steps


@torch.no_grad()
def octave_trial(photo: PreprocessedImage, solver: BlindSolver) -> tuple[Views, Candidates, int]:
    """One trial on all octaves of all images; and the reduction at which it was scored."""
    (views, window), settings = octaves(photo), solver.settings
    levels, reduction = trial_levels(views.photo, solver.plan(window, photo.grey, refinements=0))
    first, late = starts(views, levels[0], settings), direct_proposals(views, levels[-1], settings)
    rivals = trial(views.photo, first, late, levels, solver)
    return views, scored(views.photo.reduced(reduction), rivals, solver.scorer), reduction


def best_octaves(
    rivals: Candidates, images: int, each_curve: bool = True
) -> tuple[Candidates, Tensor]:
    """Each image's finalists, and the span of its shake."""
    finalists = best_views(prune(rivals, each_curve), images)
    winner = prune(finalists)
    size = 2 * winner.kernel.shape[-1] + 1
    span = extent(centre(fit_window(winner.kernel[0], size, size)), _TAIL) / winner.scale[0]
    return finalists, span


def _shows_no_blur(
    views: Views, rivals: Candidates, finalists: Candidates, solver: BlindSolver
) -> Tensor:
    """(B,): true if no view promises a gain, and the finest one is plainly sharp.

    A coarse view looks sharp after a short shake too, so it cannot say more. The trial's kernel is
    not enlarged: the strength network knows a sharp photo with the short kernel that it ends with.
    """
    finest = slice(-finalists.image.shape[1], None)
    winner = prune(rivals.columns(finest))
    photo = views.photo.pick(finest)._replace(gamma=winner.gamma.reshape(-1, 1, 1, 1))
    field = centre(winner.kernel[0], 0)[:, None]
    sharpness = assess(solver.scorer, photo, field, solver.settings, stated=False).sharpness
    return (sharpness > _PLAINLY_SHARP) & ~(finalists.gain.amax(0) > 0)


def _no_blur(photo: PreprocessedImage) -> Blur:
    one = torch.ones_like(photo.noise)
    return Blur(one, one if photo.gamma is None else photo.gamma)
