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
from .verdict import overall, with_margin

DECIBELS = 10 / math.log(10)
_PIXELS_AT_FULL_SIZE, _MOST_PIXELS = 300_000, 2_000_000
_SURROGATE_WIDTH = 3.0


class Assessment(NamedTuple):
    """What the scorer expects of a deconvolution. A `Verdict` explains the fields."""

    gamma: Tensor
    errors: Tensor
    weights: Tensor
    evidence: Tensor
    sharpness: Tensor
    change: Tensor  # (B, 1, rows, columns): the logarithm of what restoring would change
    block: int  # in the photo's pixels

    def shares(self, trust: Tensor) -> Tensor:
        """One for each block to restore, else zero: a half blend would leave a ghost of the blur.

        `trust` can only add blocks, and gets the derivative of a sigmoid. It has no say elsewhere,
        since that derivative is against any result that overshoots, however much it gains.
        """
        trusted = self.evidence + trust
        soft = (trusted / _SURROGATE_WIDTH).sigmoid()
        return ((trusted > 0) + (soft - soft.detach())).masked_fill(self.evidence > 0, 1)

    def confidence(self, shares: Tensor) -> Tensor:
        """(B,): the share of the change that is kept. A bare or black block has little say."""
        weights = (self.change / 2).exp() * self.weights
        return (shares * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))

    def gain(self, shares: Tensor) -> Tensor:
        """(B,): the gain in dB to expect from restoring these blocks."""
        restored, kept = self.errors.split(1, 1)
        errors = torch.cat((restored.where(shares > 0, kept), kept), 1)
        return DECIBELS * overall(errors, self.weights).diff()[:, 0]

    def spread(self, shares: Tensor, like: Tensor) -> Tensor:
        """The blocks' shares for each pixel, fading from block to block."""
        return enlarge(shares, self.block, like.shape[-2:])


@torch.no_grad()
def assess(
    scorer: Scorer,
    photo: PreprocessedImage,
    field: Tensor,
    settings: Settings,
    in_doubt: bool = False,
) -> Assessment:
    """Probe the whole photo at a size that costs little. An unknown tone curve is chosen too.

    A stated kernel or size implies a blur. Otherwise the blur is `in_doubt`, and margins are wider.
    """
    height, width = photo.grey.shape[-2:]
    if min(height, width) < SMALLEST_SIDE:  # too small to show any blur
        one = torch.ones_like(photo.noise)
        gamma, errors = one if photo.gamma is None else photo.gamma, torch.cat((one, one), 1)
        return Assessment(gamma, errors, one, -20 * one, one.flatten(), one, max(height, width))
    factor = reduction = working_reduction(photo, max(field.shape[-2:]), settings)
    while height * width > factor**2 * (
        _MOST_PIXELS if factor > reduction else _PIXELS_AT_FULL_SIZE
    ):
        factor *= 2
    judge = partial(_assess, scorer, factor, factor > reduction, in_doubt)
    return Assessment(*in_groups(judge, settings, photo.colourless(), field), BLOCK * factor)  # type: ignore[call-arg, arg-type]


def _assess(
    scorer: Scorer,
    factor: int,
    finer: bool,
    in_doubt: bool,
    photo: PreprocessedImage,
    field: Tensor,
) -> tuple[Tensor, ...]:
    trials = photo.reduced(factor).with_each_curve()
    curves = 1 if photo.gamma is not None else len(CURVES)
    probed = probe(scorer.solver, trials, repeated(reduce_field(field, factor), curves), finer)
    verdict = scorer(probed, field.shape[0])
    margins = verdict.margins
    evidence = verdict.evidence - margins.restoring
    verdict = verdict._replace(
        evidence=with_margin(evidence, verdict.weights, margins.doubt) if in_doubt else evidence,
        sharpness=verdict.sharpness
        - (margins.sharp_in_doubt if in_doubt else margins.sharp_if_told),
    )
    assert trials.gamma is not None
    gamma, change = (x.unflatten(0, (curves, -1)) for x in (trials.gamma, probed.change()))
    best = verdict.lead().argmax(0)
    return tuple(take(options, best) for options in (gamma, *verdict[:4], change))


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
