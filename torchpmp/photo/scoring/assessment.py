"""How much of a deconvolution can be trusted, where, and under which tone curve."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._settings import Settings
from ...functional._fields import reduce_field
from ...functional._kernels import PLANE
from ...functional._resampling import enlarge
from ...solvers.preprocessed import CURVES, PreprocessedImage, repeated
from ..groups import in_groups
from ..reduction import working_reduction
from .network import Scorer
from .probe import BLOCK, ERROR_FLOOR, SMALLEST_SIDE, Probe, probe
from .strength import RAMP, Features, blended, strength
from .verdict import Verdict

DECIBELS = 10 / math.log(10)
# The most pixels that are judged at the working size, after a short and a long shake, and below it.
_PIXELS_IF_SHORT, _PIXELS_IF_LONG, _MOST_PIXELS = 700_000, 400**2, 2_000_000
_SURROGATE_WIDTH = 3.0


class Assessment(NamedTuple):
    """What the scorer expects of a deconvolution. A `Decision` explains the fields."""

    gamma: Tensor
    errors: Tensor
    weights: Tensor
    evidence: Tensor
    sharpness: Tensor
    change: Tensor  # (B, 1, rows, columns): the logarithm of what restoring would change
    block: int  # in the photo's pixels

    def strengths(self, trust: Tensor) -> Tensor:
        """For each block, the share of the change to keep.

        `trust` can only add to them, and gets the derivative of a sigmoid. It learns only from
        blocks below a half, since that derivative is against any result that overshoots.
        """
        soft = ((self.evidence + trust) / _SURROGATE_WIDTH).sigmoid() * (self.evidence < RAMP / 2)
        return strength(self.evidence + trust.detach().relu()) + (soft - soft.detach())

    def confidence(self, strengths: Tensor) -> Tensor:
        """(B,): the share of the change that is kept. A bare or black block has little say."""
        weights = (self.change / 2).exp() * self.weights
        return (strengths * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))

    def gain(self, strengths: Tensor) -> Tensor:
        """(B,): the gain in dB to expect at these strengths."""
        return DECIBELS * log_gain(self.errors, self.weights, strengths)

    def spread(self, strengths: Tensor, like: Tensor) -> Tensor:
        """The blocks' strengths for each pixel, fading from block to block."""
        return enlarge(strengths, self.block, like.shape[-2:])


def log_gain(errors: Tensor, weights: Tensor, strengths: Tensor) -> Tensor:
    """(B,): by how much the logarithm of a photo's error falls, at these strengths."""
    both = torch.cat((blended(errors, strengths), errors[:, :1]), 1)
    return ((both * weights).sum(PLANE) + ERROR_FLOOR).log().diff()[:, 0]


@torch.no_grad()
def assess(
    scorer: Scorer,
    photo: PreprocessedImage,
    field: Tensor,
    settings: Settings,
    stated: bool = True,
) -> Assessment:
    """Judge a field on the whole photo. An unknown tone curve is chosen too.

    `stated` says that the caller gave the kernel or its size, which is evidence of a blur.
    """
    height, width = photo.grey.shape[-2:]
    if min(height, width) < SMALLEST_SIDE:  # too small to show any blur
        one = torch.ones_like(photo.noise)
        gamma, errors = one if photo.gamma is None else photo.gamma, torch.cat((one, one, one), 1)
        return Assessment(gamma, errors, one, -20 * one, one.flatten(), one, max(height, width))
    factor, finer = _reduction(photo, field, settings)

    def judge(photo: PreprocessedImage, field: Tensor) -> list[Tensor]:
        trials, fields, probed, verdict = probe_each_curve(scorer, photo, field, factor, finer)
        features = Features.of(trials, fields, probed, verdict)
        decision = scorer.strength(features)
        decided = decision.errors, features.weights, decision.evidence(stated), decision.sharpness
        return _of_best_curve(verdict, trials, *decided, probed.change())

    return Assessment(*in_groups(judge, settings, photo.colourless(), field), BLOCK * factor)  # type: ignore[call-arg, arg-type]


def with_tone_curve(
    scorer: Scorer, photo: PreprocessedImage, field: Tensor, settings: Settings
) -> PreprocessedImage:
    """With the tone curve that suits this field, unless one is known."""
    if photo.gamma is not None:
        return photo
    if min(photo.grey.shape[-2:]) < SMALLEST_SIDE:
        return photo._replace(gamma=torch.ones_like(photo.noise))
    factor, finer = _reduction(photo, field, settings)

    @torch.no_grad()  # not on the whole: an exported program cannot save an empty such region
    def choose(photo: PreprocessedImage, field: Tensor) -> list[Tensor]:
        trials, _, _, verdict = probe_each_curve(scorer, photo, field, factor, finer)
        return _of_best_curve(verdict, trials)

    return photo._replace(gamma=in_groups(choose, settings, photo.colourless(), field)[0])


def probe_each_curve(
    scorer: Scorer, photo: PreprocessedImage, field: Tensor, factor: int, finer: bool
) -> tuple[PreprocessedImage, Tensor, Probe, Verdict]:
    """The photos and fields, reduced and once for each tone curve; their probe; the verdict."""
    trials = photo.reduced(factor).with_each_curve()
    fields = repeated(reduce_field(field, factor), 1 if photo.gamma is not None else len(CURVES))
    probed = probe(scorer.solver, trials, fields, finer)
    return trials, fields, probed, scorer(probed, field.shape[0])


def take(options: Tensor, index: Tensor) -> Tensor:
    """Of (options, B, ...), each image's own."""
    index = index.view(1, -1, *[1] * (options.ndim - 2))
    return options.gather(0, index.expand_as(options[:1]))[0]


def _of_best_curve(verdict: Verdict, trials: PreprocessedImage, *batches: Tensor) -> list[Tensor]:
    """Each photo's best tone curve, and its part of each batch."""
    assert trials.gamma is not None
    lead = verdict.lead()
    best = lead.argmax(0)
    return [take(batch.unflatten(0, (len(lead), -1)), best) for batch in (trials.gamma, *batches)]


def _reduction(photo: PreprocessedImage, field: Tensor, settings: Settings) -> tuple[int, bool]:
    """A size at which a probe costs little, and whether the result will be seen larger.

    A short shake hardly shows at half size. A long one reaches past what the networks see around a
    block, and is judged better there.
    """
    pixels, window = photo.grey.shape[-2:].numel(), max(field.shape[-2:])
    factor = reduction = working_reduction(photo, window, settings)
    limit = _PIXELS_IF_LONG if window > 2 * BLOCK * reduction else _PIXELS_IF_SHORT
    while pixels > factor**2 * (_MOST_PIXELS if factor > reduction else limit):
        factor *= 2
    return factor, factor > reduction
