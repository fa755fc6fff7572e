"""The search for the kernels and tone curves of a whole batch, in a window of one size."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...functional._fields import central_kernel, enlarge_field
from ...functional._kernels import PLANE
from ...solvers.estimation import BlindSolver, Iterate
from ...solvers.preprocessed import PreprocessedImage
from ...solvers.pyramid import Level
from ...solvers.unrolling import comparing, needs_gradients
from .candidates import Candidates, advance, prune, scored, together
from .proposals import direct_proposals, proposed, starts, tone_curves
from .views import trial_levels, view_for

_ROUNDING = 1e-3  # of a kernel's mass
_FEWEST_TAPS = 19  # in the window of the level at which a given kernel goes on
# From so many pixels and taps on, half size shows enough of the tone curve.
_CLEAR_PIXELS, _CLEAR_WINDOW = 400**2, 21


class Blur(NamedTuple):
    """What the search finds."""

    kernel: Tensor  # (B, 1, n, n), at the field's centre
    field: Tensor  # (B, rows, columns, n, n)
    tone_curve: Any  # (B, 1, 1, 1), or None while it is not known

    @classmethod
    def of(cls, field: Tensor, tone_curve: Tensor | None) -> "Blur":
        return cls(central_kernel(field), field, tone_curve)


def search_window(
    photo: PreprocessedImage,
    size: int,
    solver: BlindSolver,
    start: Candidates | Tensor | None = None,
    record: list[Iterate] | None = None,
) -> Blur:
    """Each image's blur in a window of `size`: from nothing, the octaves' winners or given kernels.

    No gradient passes back through the comparison of candidates. If one is wanted, or a `record`
    of each alternation, the winner alone runs again as far as the others came.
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
        with comparing(solver):
            winner = run_candidates(views.photo, first, late, coarse, solver)
            winner = _winner(views.photo, winner, size, reduction, middle, levels[-1], solver)
        winner = winner.each(Tensor.detach)
        if record is not None or needs_gradients(solver, like, first.kernel):
            again = _run_again(views.photo, winner, first, late, coarse, middle, solver, record)
            winner = winner._replace(kernel=_with_gradient(winner.kernel, again))
        winner = advance(views.photo, winner, fine[len(middle) :], solver, record)
    if record is not None:  # the loops know only the view, which may be reduced
        record[:] = [each._replace(scale=each.scale / views.factor) for each in record]
    kernel = enlarge_field(winner.kernel[0], views.factor, size)
    return Blur.of(kernel[:, None], winner.tone_curve.reshape(-1, 1, 1, 1))


def run_candidates(
    photo: PreprocessedImage,
    first: Candidates,
    late: list[Candidates],
    levels: list[Level],
    solver: BlindSolver,
) -> Candidates:
    """The `first` candidates advanced through `levels`. The `late` ones join in at the last."""
    candidates = advance(photo, first, levels[:-1], solver)
    if late:
        candidates = together([each.at(levels[-1]) for each in (candidates, *late)])
    rows = torch.arange(len(candidates.score), device=candidates.score.device)
    candidates = candidates._replace(origin=rows[:, None].expand_as(candidates.score))
    return advance(photo, candidates, levels[-1:], solver)


def _winner(
    photo: PreprocessedImage,
    candidates: Candidates,
    size: int,
    reduction: int,
    middle: list[Level],
    finest: Level,
    solver: BlindSolver,
) -> Candidates:
    """The best candidate, advanced through the `middle` levels.

    If there are such levels, the best of each tone curve goes through them, as half size shows
    little of the curve in a small photo.
    """
    clear = photo.grey.shape[-2:].numel() >= _CLEAR_PIXELS and size >= _CLEAR_WINDOW
    each_curve = photo.tone_curve is None and bool(middle) and not clear
    if len(candidates.score) > 1 + each_curve:
        candidates = prune(scored(photo.reduced(reduction), candidates, solver.scorer), each_curve)
    candidates = advance(photo, candidates, middle, solver)
    if len(candidates.score) == 1:
        return candidates
    return prune(
        candidates._replace(score=scored(photo, candidates.at(finest), solver.scorer).score)
    )


def _run_again(
    photo: PreprocessedImage,
    winner: Candidates,
    first: Candidates,
    late: list[Candidates],
    coarse: list[Level],
    fine: list[Level],
    solver: BlindSolver,
    record: list[Iterate] | None,
) -> Tensor:
    origin, count = winner.origin[0], len(first.score)
    own = first.row(origin.clamp_max(count - 1))._replace(tone_curve=winner.tone_curve)
    own = advance(photo, own, coarse[:-1], solver, record)
    if late:
        table = together([each.at(coarse[-1]) for each in (own, *late)])
        own = table.row((origin - (count - 1)).relu())
    return advance(photo, own, coarse[-1:] + fine, solver, record).kernel


def _with_gradient(found: Tensor, again: Tensor) -> Tensor:
    """The second run's kernels. Where they differ only by rounding, with the first one's values.

    Training then gives the results of inference, unless a step is random or keeps a state.
    """
    same = (again.detach() - found).abs().sum(PLANE, keepdim=True) < _ROUNDING
    return (found + (again - again.detach())).where(same, again)


def iterates_of(
    photo: PreprocessedImage, size: int, solver: BlindSolver, start: Tensor | None = None
) -> list[Iterate]:
    """The winner's state after each alternation."""
    iterates: list[Iterate] = []
    kernel = search_window(photo, size, solver, start, iterates).kernel
    if kernel.shape == iterates[-1].kernel.shape:
        iterates[-1] = iterates[-1]._replace(kernel=kernel)
    return iterates
