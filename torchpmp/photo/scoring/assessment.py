"""Where a deconvolution can be trusted, and under which tone curve."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._settings import Settings
from ...functional._fields import reduce_field
from ...functional._resampling import enlarge
from ...solvers.preprocessed import CURVES, PreprocessedImage, repeated
from ..groups import in_groups
from ..reduction import working_reduction
from .network import Scorer
from .probe import BLOCK, SMALLEST_SIDE, probe
from .verdict import RAMP, blended_errors, overall, strength

DECIBELS = 10 / math.log(10)
_PIXELS_AT_FULL_SIZE, _MOST_PIXELS = 300_000, 2_000_000
_SURROGATE_WIDTH = 3.0


class Assessment(NamedTuple):
    """What the scorer expects of a deconvolution. A `Verdict` explains the fields."""

    gamma: Tensor
    errors: Tensor
    change: Tensor
    weights: Tensor
    evidence: Tensor
    sharpness: Tensor
    block: int  # in the photo's pixels

    def strengths(self, trust: Tensor) -> Tensor:
        """For each block, the share of the change to keep.

        `trust` can only add to them, and gets the derivative of a sigmoid. It learns only from
        blocks below a half, as that derivative is against any result that overshoots.
        """
        soft = ((self.evidence + trust) / _SURROGATE_WIDTH).sigmoid() * (self.evidence <= 0)
        return strength(self.evidence + trust.detach().relu()) + (soft - soft.detach())

    def confidence(self, strengths: Tensor) -> Tensor:
        """(B,): the share of the change that is kept. A bare or black block has little say."""
        weights = (self.change / 2).exp() * self.weights
        return (strengths * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))

    def gain(self, strengths: Tensor) -> Tensor:
        """(B,): the gain in dB to expect at these strengths."""
        errors = blended_errors(self.errors, self.change, strengths)
        return DECIBELS * overall(errors, self.weights).diff()[:, 0]

    def spread(self, strengths: Tensor, like: Tensor) -> Tensor:
        """The blocks' strengths for each pixel, fading from block to block."""
        return enlarge(strengths, self.block, like.shape[-2:])


@torch.no_grad()
def assess(
    scorer: Scorer,
    photo: PreprocessedImage,
    field: Tensor,
    settings: Settings,
    in_doubt: bool = False,
) -> Assessment:
    """Probe the whole photo at a size that costs little. An unknown tone curve is chosen too.

    The scorer judges as if any blur were `in_doubt`. A stated kernel or size is evidence of one,
    so a block that it would restore by half is then restored in full.
    """
    height, width = photo.grey.shape[-2:]
    if min(height, width) < SMALLEST_SIDE:  # too small to show any blur
        one = torch.ones_like(photo.noise)
        gamma, errors = one if photo.gamma is None else photo.gamma, torch.cat((one, one), 1)
        return Assessment(gamma, errors, one, one, -20 * one, one.flatten(), max(height, width))
    factor = reduction = working_reduction(photo, max(field.shape[-2:]), settings)
    while height * width > factor**2 * (
        _MOST_PIXELS if factor > reduction else _PIXELS_AT_FULL_SIZE
    ):
        factor *= 2
    judge = partial(_assess, scorer, factor, factor > reduction)
    found = Assessment(*in_groups(judge, settings, photo.colourless(), field), BLOCK * factor)  # type: ignore[call-arg, arg-type]
    return found if in_doubt else found._replace(evidence=found.evidence + RAMP / 2)


def _assess(
    scorer: Scorer, factor: int, finer: bool, photo: PreprocessedImage, field: Tensor
) -> tuple[Tensor, ...]:
    trials = photo.reduced(factor).with_each_curve()
    curves = 1 if photo.gamma is not None else len(CURVES)
    probed = probe(scorer.solver, trials, repeated(reduce_field(field, factor), curves), finer)
    verdict = scorer(probed, field.shape[0])
    assert trials.gamma is not None
    gamma, best = trials.gamma.unflatten(0, (curves, -1)), verdict.lead().argmax(0)
    return tuple(take(options, best) for options in (gamma, *verdict[:-1]))


def with_tone_curve(
    scorer: Scorer, photo: PreprocessedImage, field: Tensor, settings: Settings
) -> PreprocessedImage:
    """With the tone curve that suits this field, unless one is known."""
    if photo.gamma is not None:
        return photo
    return photo._replace(gamma=assess(scorer, photo, field, settings).gamma)


def take(options: Tensor, index: Tensor) -> Tensor:
    """Of (options, B, ...), each image's own."""
    index = index.view(1, -1, *[1] * (options.ndim - 2))
    return options.gather(0, index.expand_as(options[:1]))[0]
