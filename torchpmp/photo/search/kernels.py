"""The search for the kernels and tone curves of a whole batch, in a window of one size."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...functional._fields import central_kernel, enlarge_field
from ...functional._kernels import PLANE, centre
from ...solvers.estimation import BlindSolver, Iterate
from ...solvers.preprocessed import PreprocessedImage
from ...solvers.pyramid import Level
from ...solvers.unrolling import comparing, needs_gradients
from ..scoring.assessment import with_tone_curve
from .candidates import Candidates, advance, prune, scored, together
from .proposals import direct_proposals, proposed, starts
from .views import Views, trial_levels, view_for

_ROUNDING = 1e-3  # of a kernel's mass
_FEWEST_TAPS = 19  # in the window of the level at which a given kernel goes on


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

    An unknown tone curve is chosen before the last refinements: a coarser kernel hardly shows it.
    """
    views, window = view_for(photo, size, solver.settings)
    photo, levels = views.photo, solver.plan(window, photo.grey)
    if photo.tone_curve is not None:
        winner = _best_run(views, levels, solver, start, record)
    else:
        finest, refinements = levels[-1].split()
        winner = _best_run(views, [*levels[:-1], finest], solver, start, record)
        field = centre(winner.kernel[0].detach(), 0)[:, None]
        photo = with_tone_curve(solver.scorer, photo, field, solver.settings)
        winner = advance(photo, winner, refinements, solver, record)
    if record is not None:  # the loops know only the view, which may be reduced
        record[:] = [each._replace(scale=each.scale / views.factor) for each in record]
    kernel = enlarge_field(winner.kernel[0], views.factor, size)
    return Blur.of(kernel[:, None], photo.curve)


def _best_run(
    views: Views,
    levels: list[Level],
    solver: BlindSolver,
    start: Candidates | Tensor | None,
    record: list[Iterate] | None,
) -> Candidates:
    """The best of the candidates, advanced through all `levels`.

    No gradient passes back through their comparison. If one is wanted, or a `record` of each
    alternation, the winner alone runs again as far as the others came.
    """
    photo, late = views.photo.between_curves(), []
    coarse, reduction = trial_levels(photo, levels)
    fine = levels[len(coarse) :]
    if isinstance(start, Tensor):
        start = proposed(views, start, views.factor)
    if start is None:
        first = starts(views, coarse[0], solver.settings)
        late = direct_proposals(views, coarse[-1], solver.settings)
    else:
        first = start._replace(octave=views.octave.expand_as(start.octave))
        coarse = [level for level in coarse if level.kernel_size >= _FEWEST_TAPS] or coarse[-1:]
    if len(first.score) == 1 and not late:
        return advance(photo, first, coarse + fine, solver, record)

    with comparing(solver):
        candidates = run_candidates(photo, first, late, coarse, solver).each(Tensor.detach)
    winner = prune(scored(photo.reduced(reduction), candidates, solver.scorer))
    if record is not None or needs_gradients(solver, photo.grey, first.kernel):
        again = _run_again(photo, winner, first, late, coarse, solver, record)
        winner = winner._replace(kernel=_with_gradient(winner.kernel, again))
    return advance(photo, winner, fine, solver, record)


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


def _run_again(
    photo: PreprocessedImage,
    winner: Candidates,
    first: Candidates,
    late: list[Candidates],
    coarse: list[Level],
    solver: BlindSolver,
    record: list[Iterate] | None,
) -> Tensor:
    origin, count = winner.origin[0], len(first.score)
    own = first.row(origin.clamp_max(count - 1))
    own = advance(photo, own, coarse[:-1], solver, record)
    if late:
        table = together([each.at(coarse[-1]) for each in (own, *late)])
        own = table.row((origin - (count - 1)).relu())
    return advance(photo, own, coarse[-1:], solver, record).kernel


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
