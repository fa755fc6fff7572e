"""The search for a field of kernels, for a shake that varies across the frame.

Windows spread over the photo are each searched, with the one kernel as a hint. One camera path is
fitted to their winners, each by what it promises to gain. The windows go on from what that path
says, so one with few edges borrows from the others, and the path is fitted again.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._settings import Settings
from ...functional._batches import fold
from ...functional._fields import central_kernel, enlarge_field, reduce_field
from ...functional._kernels import drop_faint_taps, extent, fit_window
from ...functional._resampling import positions
from ...solvers.estimation import BlindSolver
from ...solvers.preprocessed import Members, PreprocessedImage, picked
from ...solvers.unrolling import comparing
from ..camera_path import fit_path, kernels_on_path, roll_spread
from ..groups import groups, slices
from ..reduction import estimating_reduction
from ..scoring.assessment import with_tone_curve
from ..scoring.network import Scorer
from ..scoring.trial import SMALLEST_SIDE, joined_trials, trial_deconvolution
from .candidates import Candidates, advance, prune, scored
from .kernels import Blur, run_candidates
from .proposals import direct_proposals, proposed, starts
from .views import Views, rounded_up, up_to_half_size, widest_window, window_for

_SIDE, _KERNELS_A_SIDE, _MOST_WINDOWS = 160, 4, 4
_FAINT = 0.05
_SMALLEST_SIDE, _KERNELS_A_PHOTO = 384, 6  # for a field to be tried unasked
_ROUGH_WINDOW, _ROUGH_CELLS = 33, 5
_CELLS = (4, 6, 12)
_BLEND = 1.0  # pixels of spread by which neighbouring cells may differ
_NEEDED_LEAD = 0.1  # in the logarithm of the error, for a rough field to be finished


class Path(NamedTuple):
    """Each image's camera path."""

    poses: Tensor
    window: int
    reduction: int  # the image's pixels to a tap

    def at(self, places: Tensor) -> Tensor:
        return kernels_on_path(self.poses, places, self.window)

    def pick(self, members: Members) -> "Path":
        return self._replace(poses=picked(self.poses, members))


def fields_for(
    photo: PreprocessedImage,
    kernel: Tensor,
    settings: Settings,
    solver: BlindSolver | None,
    any_size: bool,
) -> Iterator[tuple[Members, Blur]]:
    """Groups of images, each with fields of one shape. With no `solver` these are 1×1: a kernel.

    With `any_size`, each image gets a window of its own, so that none depends on its neighbours.
    """
    cells = 1 if solver is None else settings.field_cells
    windows: list[tuple[int | None, Members]] = [(None, slice(None))]
    if any_size:
        sizes = extent(kernel).tolist()
        if solver is not None and cells == "auto":
            for members, field in search_fields(photo, kernel, list(sizes), solver):
                yield members, Blur.of(field, picked(photo.tone_curve, members))
                sizes = [0 if index in members else size for index, size in enumerate(sizes)]
        keys = [s if s < 2 else max(min(rounded_up(s), widest_window(photo)), s) for s in sizes]
        windows = [group for group in groups(keys, photo, settings) if group[0]]
    for size, group in windows:
        own = fit_window(picked(kernel, group), size, size) if size else kernel
        field = own[:, None]
        if solver is not None and cells != "auto" and cells > 1 and own.shape[-1] > 1:
            field = torch.cat(
                [
                    find_field(photo.pick(group).pick(each), own[each], cells, solver)
                    for each in slices(picked(photo.grey, group), settings)
                ]
            )
        yield group, Blur.of(field, picked(photo.tone_curve, group))


def search_fields(
    photo: PreprocessedImage, kernel: Tensor, sizes: Sequence[int], solver: BlindSolver
) -> Iterator[tuple[list[int], Tensor]]:
    """The images for which a field leads their one kernel at half size, in groups, and the fields.

    `sizes` are the kernels' extents. Values are read back once for each group.
    """
    photo = with_tone_curve(solver.scorer, photo.colourless(), kernel[:, None], solver.settings)
    for factor, members in groups([_octave(size, photo) for size in sizes], photo, solver.settings):
        if not factor:
            continue
        group, plain = photo.pick(members), picked(kernel, members)
        with comparing(solver):
            path, rough = rough_field(group, plain, factor, solver)
        path = path._replace(poses=path.poses.detach())
        with torch.no_grad():
            small = group.reduced(path.reduction)
            single = fit_window(reduce_field(plain, path.reduction), path.window, path.window)
            # The kernel is finished and the field is not, so leading its own centre counts too.
            candidates = rough, single[:, None], central_kernel(rough)[:, None]
            varying, uniform, central = _gains(small, candidates, solver.scorer)
            lead = (varying - uniform.minimum(central)).where(varying > 0, 0)
            taps = extent(rough, _FAINT), roll_spread(path.poses, path.window)
            rows = torch.stack((lead, *(path.reduction * each for each in taps)), 1).tolist()
        for chosen, field in _fields(group, path, [_plan(group, *row) for row in rows], solver):
            with torch.no_grad():
                (gain,) = _gains(
                    small.pick(chosen), [reduce_field(field, path.reduction)], solver.scorer
                )
            better = (gain > picked(uniform, chosen).relu()).tolist()
            if winners := [index for index, wins in enumerate(better) if wins]:
                yield [members[chosen[index]] for index in winners], picked(field, winners)


def find_field(photo: PreprocessedImage, kernel: Tensor, cells: int, solver: BlindSolver) -> Tensor:
    """Each image's (B, rows, columns, n, n) field, with `cells` along the longer side."""
    photo = with_tone_curve(solver.scorer, photo.colourless(), kernel[:, None], solver.settings)
    size = kernel.shape[-1]
    factor = estimating_reduction(photo, size, solver.settings)
    path = _rough_path(photo, kernel, factor, -(-size // factor) | 1, solver)
    return _field(photo, _finished_path(photo, path, size, solver), size, cells)


def rough_field(
    photo: PreprocessedImage, kernel: Tensor, factor: int, solver: BlindSolver
) -> tuple[Path, Tensor]:
    """The path that a short search at this octave finds, and its field at the path's scale."""
    path = _rough_path(photo, kernel, factor, _ROUGH_WINDOW, solver)
    return path, _on_cells(photo, path, _ROUGH_CELLS)


def _rough_path(
    photo: PreprocessedImage, kernel: Tensor, factor: int, window: int, solver: BlindSolver
) -> Path:
    views, places = _windows(photo.reduced(factor), factor, window)
    levels = solver.plan(window, photo.grey, refinements=0)
    levels, reduction = (coarse, 2) if (coarse := up_to_half_size(levels)) else (levels, 1)
    side = min(kernel.shape[-1], 2 * factor * window + 1)  # what the batch added is empty
    hints = fold(fit_window(kernel, side, side).expand(-1, len(places), -1, -1))[:, None]
    few = replace(solver.settings, starts=1, light_trails=False)
    late = [
        *direct_proposals(views, levels[-1], few),
        proposed(views, hints, factor),
    ]
    candidates = run_candidates(views.photo, starts(views, levels[0], few), late, levels, solver)
    winners = prune(scored(views.photo.reduced(reduction), candidates, solver.scorer))
    return _fitted(winners, places, factor * reduction)


def _fields(
    photo: PreprocessedImage, rough: Path, plans: Sequence[tuple[int, int]], solver: BlindSolver
) -> Iterator[tuple[list[int], Tensor]]:
    """The images of each plan, and their fields. Those with one window share their search."""
    for size, members in groups([size for size, _ in plans], photo, solver.settings):
        if size:
            path = _finished_path(photo.pick(members), rough.pick(members), size, solver)
            for cells, own in groups([plans[n][1] for n in members], photo, solver.settings):
                yield [members[n] for n in own], _field(photo, path.pick(own), size, cells)


def _finished_path(photo: PreprocessedImage, path: Path, size: int, solver: BlindSolver) -> Path:
    factor = estimating_reduction(photo, size, solver.settings)
    window = -(-size // factor) | 1
    views, places = _windows(photo.reduced(factor), factor, window)
    shared = fold(path.at(places))[:, None]
    candidates = proposed(views, shared, factor / path.reduction)
    candidates = advance(views.photo, candidates, solver.plan(window, photo.grey)[-2:], solver)
    return _fitted(scored(views.photo, candidates, solver.scorer), places, factor)


def _field(photo: PreprocessedImage, path: Path, size: int, cells: int) -> Tensor:
    return enlarge_field(_on_cells(photo, path, cells), path.reduction, size)


def _fitted(winners: Candidates, places: Tensor, reduction: int) -> Path:
    kernels = winners.kernel.reshape(-1, len(places), *winners.kernel.shape[-2:])
    evidence = (winners.gain.relu().square() + 1e-4).view(-1, len(places), 1, 1)
    return Path(fit_path(kernels, places, evidence), kernels.shape[-1], reduction)


def _gains(photo: PreprocessedImage, fields: Sequence[Tensor], scorer: Scorer) -> Tensor:
    """(candidates, B), for fields of any shapes."""
    return scorer(
        joined_trials([trial_deconvolution(scorer.solver, photo, field) for field in fields]),
        len(photo.grey),
    ).gain()


def _plan(photo: PreprocessedImage, lead: float, span: float, roll: float) -> tuple[int, int]:
    """The window and the cells of a field, or zeros unless it leads."""
    if not lead > _NEEDED_LEAD:
        return 0, 0
    shape = photo.grey.shape[-2:]
    size = window_for(span, photo)
    across = 2 * roll * max(shape) / math.hypot(*shape)
    needed = across / _BLEND / max(size / 45, 1)
    return size, next((cells for cells in _CELLS if cells >= needed), _CELLS[-1])


def _octave(size: int, photo: PreprocessedImage) -> int:
    """The reduction at which the rough window holds a field, or zero if none is to be tried.

    One kernel for a rolled photo keeps only what all places share, and may be far too short.
    """
    shortest = min(photo.grey.shape[-2:])
    if size == 1 or shortest < max(_SMALLEST_SIDE, _KERNELS_A_PHOTO * size):
        return 0
    return 2 ** max(math.ceil(math.log2(max(size / 1.2, shortest / 30) / _ROUGH_WINDOW)), 0)


def _windows(photo: PreprocessedImage, factor: int, window: int) -> tuple[Views, Tensor]:
    """Windows that cover the photo, as one batch, and their places."""
    sides, corners, like = [], [], photo.grey
    for length in like.shape[-2:]:
        side = min(max(_SIDE, _KERNELS_A_SIDE * window), -(-length * 3 // 5))
        count = min(max(round(length / side - 0.2), 2), _MOST_WINDOWS)
        sides.append(max(side, min(max(window, SMALLEST_SIDE), length)))
        corners.append((positions(count, like) * (length - sides[-1]) / (count - 1)).floor())
    top, left = (each.flatten().long().expand(len(like), -1) for each in _mesh(*corners))
    places = _places(photo, *(start + side / 2 for start, side in zip(corners, sides)))
    return Views.of(photo.windows(top, left, (sides[0], sides[1])), factor), places


def _on_cells(photo: PreprocessedImage, path: Path, cells: int) -> Tensor:
    """The path's kernels at the centres of nearly square cells."""
    shape = photo.grey.shape[-2:]
    grid = [max(round(cells * length / max(shape)), 1) for length in shape]
    centres = ((positions(n, photo.grey) + 0.5) * length / n for n, length in zip(grid, shape))
    return drop_faint_taps(path.at(_places(photo, *centres)), _FAINT).unflatten(1, grid)


def _places(photo: PreprocessedImage, rows: Tensor, columns: Tensor) -> Tensor:
    """Each row with each column, from the centre, and with the corners at distance one."""
    height, width = photo.grey.shape[-2:]
    places = torch.stack(_mesh(rows - height / 2, columns - width / 2), -1).flatten(0, 1)
    return places * 2 / math.hypot(height, width)


def _mesh(rows: Tensor, columns: Tensor) -> tuple[Tensor, ...]:
    return torch.meshgrid(rows, columns, indexing="ij")
