"""The table of candidates, and the three things done to it: advance, score and prune."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._batches import fold, repeated, take, unfold
from ...functional._kernels import centre, rescaled
from ...solvers.estimation import BlindSolver, Iterate
from ...solvers.preprocessed import Members, PreprocessedImage, picked
from ...solvers.pyramid import Level
from ..scoring.network import Scorer
from ..scoring.trial import SMALLEST_SIDE, trial_deconvolution


class Candidates(NamedTuple):
    """Every field starts with the axes (candidates, views). The candidates in a column compete.

    A view is what its candidates see: a region of one image, at some octave.
    """

    octave: Tensor  # the image's pixels to one of the view's
    scale: Tensor  # the kernel's taps to one of the image's pixels
    kernel: Tensor  # (1, n, n), where n is the window
    gain: Tensor  # the expected fall in the logarithm of the error
    score: Tensor  # by which the candidates are ranked
    origin: Tensor  # its row in the table in which it began

    def each(self, change: Callable[[Tensor], Tensor]) -> "Candidates":
        return Candidates(*map(change, self))

    def columns(self, views: Members) -> "Candidates":
        return self.each(lambda part: picked(part.transpose(0, 1), views).transpose(0, 1))

    def row(self, index: Tensor) -> "Candidates":
        """One candidate of each column."""
        return self.each(lambda part: take(part, index)[None])

    def at(self, level: Level) -> "Candidates":
        """With the kernels resampled for a level of their view."""
        scale = level.scale / self.octave
        factors = (scale / self.scale).reshape(-1, 1, 1, 1)
        kernel = rescaled(fold(self.kernel), factors, level.kernel_size)
        return self._replace(scale=scale, kernel=unfold(kernel, scale.shape[1]))


def together(tables: Sequence[Candidates], axis: int = 0) -> Candidates:
    if len(tables) == 1:
        return tables[0]
    return Candidates(*(torch.cat(parts, axis) for parts in zip(*tables)))


def advance(
    views: PreprocessedImage,
    candidates: Candidates,
    levels: list[Level],
    solver: BlindSolver,
    record: list[Iterate] | None = None,
) -> Candidates:
    """Run Algorithm 2 on every candidate, through `levels`. `record` gets each iterate."""
    if not levels:
        return candidates
    members = _views_of(candidates)
    start = fold(candidates.at(levels[0]).kernel)
    kernel = solver.coarse_to_fine(views, start, levels, members, record)
    scale = levels[-1].scale / candidates.octave
    return candidates._replace(kernel=unfold(kernel, scale.shape[1]), scale=scale)


@torch.no_grad()
def scored(views: PreprocessedImage, candidates: Candidates, scorer: Scorer) -> Candidates:
    """With what the scorer expects of each. The views must be at the kernels' scale."""
    if min(views.grey.shape[-2:]) < SMALLEST_SIDE:
        return candidates
    photo = views.each(lambda part: repeated(part, len(candidates.score)))
    kernels = centre(fold(candidates.kernel), 0)
    prediction = scorer(
        trial_deconvolution(scorer.solver, photo, kernels[:, None]), views.grey.shape[0]
    )
    return candidates._replace(gain=prediction.gain(), score=prediction.lead())


def prune(candidates: Candidates) -> Candidates:
    """The best of each column."""
    return candidates if len(candidates.score) == 1 else candidates.row(candidates.score.argmax(0))


def _views_of(candidates: Candidates) -> Tensor | None:
    """Each candidate's index among the views, unless that is its own."""
    rows, count = candidates.score.shape
    return torch.arange(count, device=candidates.score.device).repeat(rows) if rows > 1 else None
