"""The whole job: measure the photos, search for their blur, deconvolve, and fall back."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._fields import join_fields
from ..functional._kernels import extent, fit_window
from ..functional._strips import in_strips
from .coarse_to_fine import KernelSolver
from .measurement import Measurement, measure, picked
from .scoring.fall_back import Assessment, assess
from .scoring.verdict import Scorer
from .search.fields import find_field, search_fields
from .search.views import groups, in_order, rounded_up, widest_window

Members = list[int]


class Stages(NamedTuple):
    """The steps that a layer lends to the pipeline."""

    # Each image's kernel, and its tone curve if the search for that kernel chose one
    estimate: Callable[[Measurement], tuple[Tensor, Tensor | None]]
    deconvolve: Callable[[Members, Measurement, Tensor], Tensor]
    # The input and its deconvolution -> their blend, and the blocks restored
    fall_back: Callable[[Tensor, Tensor, Assessment], tuple[Tensor, Tensor]] | None
    scorer: Scorer
    field_solver: KernelSolver | None  # None if the other stages cannot take a field
    any_size: bool  # whether each image has its own window, which must then be read back


class Restoration(NamedTuple):
    field: Tensor
    image: Tensor
    tone_curve: Tensor
    confidence: Tensor
    already_sharp: Tensor
    expected_gain: Tensor


def deblur(batch: Tensor, mask: Tensor | None, settings: Settings, stages: Stages) -> Restoration:
    photo = measure(batch, settings, mask)
    with torch.no_grad() if settings.detach_kernel else nullcontext():
        kernel, gamma = stages.estimate(photo)
        if photo.gamma is None:
            photo = photo._replace(gamma=gamma)
        order, fields = zip(*_fields(photo, kernel, settings, stages))
    deconvolved = [
        _deconvolve(batch, photo, *each, settings, stages) for each in zip(order, fields)
    ]
    seen = photo.valid.amax((1, 2, 3))
    del photo  # of a large image, its planes are most of the memory
    blended = [_blend(picked(batch, at), *each, stages) for at, each in zip(order, deconvolved)]
    parts = join_fields(fields, kernel.shape[-2:]), *zip(*blended)
    found = Restoration(*(in_order(part, order) for part in parts))
    return found._replace(
        confidence=found.confidence * seen,
        already_sharp=found.already_sharp & (seen > 0),
        expected_gain=found.expected_gain * seen,
    )


def _fields(
    photo: Measurement, kernel: Tensor, settings: Settings, stages: Stages
) -> Iterator[tuple[Members, Tensor]]:
    """Groups of images, each with fields of one shape. One kernel is a 1×1 field."""
    cells, solver, scorer = settings.field_cells, stages.field_solver, stages.scorer
    windows: list[tuple[int | None, Members]] = [(None, list(range(len(kernel))))]
    if stages.any_size:
        # Each in its own window, so that none feels its neighbours.
        sizes = extent(kernel).tolist()
        if solver and cells == "auto":
            for members, field in search_fields(photo, kernel, list(sizes), solver, scorer):
                yield members, field
                sizes = [0 if index in members else size for index, size in enumerate(sizes)]
        keys = [s if s < 2 else max(min(rounded_up(s), widest_window(photo)), s) for s in sizes]
        windows = [group for group in groups(keys, photo) if group[0]]
    for size, members in windows:
        own = picked(kernel, members)
        own = fit_window(own, size, size) if size else own
        if solver and cells != "auto" and cells > 1 and own.shape[-1] > 1:
            yield members, find_field(photo.pick(members), own, cells, solver, scorer)
        else:
            yield members, own[:, None]


def _deconvolve(
    batch: Tensor,
    photo: Measurement,
    members: Members,
    field: Tensor,
    settings: Settings,
    stages: Stages,
) -> tuple[Tensor, Tensor, Assessment | None]:
    """A group's images, their tone curves, and what the scorer expects if it was asked."""
    photo, assessment = photo.pick(members), None
    if stages.fall_back and field.shape[-2:] == (1, 1):  # "no blur" has won
        gamma = torch.ones_like(photo.noise) if photo.gamma is None else photo.gamma
        return (
            in_strips(partial(_gaps_filled, photo), picked(batch, members), photo.image),
            gamma,
            None,
        )
    if stages.fall_back or photo.gamma is None:
        assessment = assess(stages.scorer, photo, field, settings, in_doubt=stages.any_size)
        photo = photo._replace(gamma=assessment.gamma)
    assert photo.gamma is not None
    return stages.deconvolve(members, photo, field), photo.gamma, assessment


def _blend(
    blurred: Tensor, image: Tensor, gamma: Tensor, assessment: Assessment | None, stages: Stages
) -> tuple[Tensor, ...]:
    """A `Restoration`, but for its field."""
    zeros = gamma.new_zeros(len(gamma))
    if stages.fall_back is None:
        return image, gamma.flatten(), zeros + 1, zeros > 0, zeros + torch.nan
    if assessment is None:
        return image, gamma.flatten(), zeros, zeros == 0, zeros
    image, shares = stages.fall_back(blurred, image, assessment)
    confidence = assessment.confidence(shares)
    sharp = (assessment.sharpness > 0) & (confidence == 0)
    return image, gamma.flatten(), confidence, sharp, assessment.gain(shares)


def _gaps_filled(photo: Measurement, blurred: Tensor, guess: Tensor) -> Tensor:
    return blurred.where(blurred.isfinite(), photo.black + photo.span * guess)
