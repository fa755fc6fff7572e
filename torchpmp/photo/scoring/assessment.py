"""How much of a deconvolution can be trusted, where, and under which tone curve."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._settings import Settings
from ...functional._batches import repeated, take, unfold
from ...functional._fields import reduce_field
from ...functional._kernels import PLANE
from ...functional._photometry import luma
from ...functional._resampling import enlarge, reduce
from ...solvers.preprocessed import CURVES, PreprocessedImage
from ..groups import in_groups
from ..reduction import working_reduction
from .network import Scorer
from .prediction import Prediction
from .strength import RAMP, Features, blended, strength
from .trial import BLOCK, ERROR_FLOOR, SMALLEST_SIDE, Trial, trial_deconvolution

DECIBELS = 10 / math.log(10)
# The most pixels that are judged at the working size, after a short and a long shake, and below it.
_PIXELS_IF_SHORT, _PIXELS_IF_LONG, _MOST_PIXELS = 700_000, 400**2, 2_000_000
_SURROGATE_WIDTH = 3.0
_MOST_MISMATCH = 1.5  # times the trial's own squared change, as ours stay below one


class Assessment(NamedTuple):
    """What the scorer expects of a deconvolution. A `Decision` explains the fields."""

    tone_curve: Tensor
    errors: Tensor
    weights: Tensor
    evidence: Tensor
    sharpness: Tensor
    change: Tensor  # (B, 1, rows, columns): the logarithm of what restoring would change
    trial_change: Tensor  # (B, 1, H, W): what the trial deconvolution changed, at its own size
    block: int  # in the photo's pixels
    mismatch: Tensor | float = 0.0  # in each block: the squared distance from that to the result

    def compared_with(
        self, restored: Tensor | None, photo: PreprocessedImage, settings: Settings
    ) -> "Assessment":
        """With the `mismatch` of a result. None stands for one that the scorer cannot judge."""
        if restored is None:
            return self._replace(mismatch=torch.nan)
        if min(photo.grey.shape[-2:]) < SMALLEST_SIDE:
            return self
        compare = partial(_mismatch, self.block // BLOCK)
        (mismatch,) = in_groups(compare, settings, photo, restored, self.trial_change)
        return self._replace(mismatch=mismatch)

    def strengths(self, bias: Tensor) -> Tensor:
        """For each block, the share of the change to keep.

        `bias` can only add to them, and gets the derivative of a sigmoid. It learns only from
        blocks below a half, since that derivative is against any result that overshoots.
        """
        soft = ((self.evidence + bias) / _SURROGATE_WIDTH).sigmoid() * (self.evidence < RAMP / 2)
        return strength(self.evidence + bias.detach().relu()) + (soft - soft.detach())

    def confidence(self, strengths: Tensor) -> Tensor:
        """(B,): the share of the change that is kept. A bare or black block has little say."""
        weights = (self.change / 2).exp() * self.weights
        return (strengths * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))

    def gain(self, strengths: Tensor) -> Tensor:
        """(B,): the gain in dB to expect at these strengths.

        The scorer saw its own trial deconvolution, so it is NaN for a result that is far from that.
        """
        excess = self.mismatch - _MOST_MISMATCH * self.change.exp()
        excess = (excess * strengths.square() * self.weights).where(strengths > 0, 0)
        gain = DECIBELS * log_gain(self.errors, self.weights, strengths)
        return gain.where(excess.sum((1, 2, 3)) < ERROR_FLOOR, torch.nan)

    def spread(self, strengths: Tensor, like: Tensor) -> Tensor:
        """The blocks' strengths for each pixel, fading from block to block."""
        return enlarge(strengths, self.block, like.shape[-2:])


def _mismatch(
    factor: int, photo: PreprocessedImage, restored: Tensor, trial_change: Tensor
) -> list[Tensor]:
    restored = (reduce(restored.detach(), factor) - photo.black.detach()).div_(photo.span.detach())
    change = luma(restored.clamp(0, 1)) - luma(reduce(photo.image.detach(), factor).clamp(0, 1))
    # Our own solvers differ in how much noise they leave, so that is averaged out.
    errors = reduce((change - trial_change) * reduce(photo.valid, factor).floor(), 4)
    return [reduce(errors.square(), BLOCK // 4)]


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
        curve, errors = (
            one if photo.tone_curve is None else photo.tone_curve,
            torch.cat((one, one, one), 1),
        )
        return Assessment(
            curve, errors, one, -20 * one, one.flatten(), one, one, max(height, width)
        )
    factor, finer = _reduction(photo, field, settings)

    def judge(photo: PreprocessedImage, field: Tensor) -> list[Tensor]:
        photos, fields, trial, prediction = try_each_curve(scorer, photo, field, factor, finer)
        features = Features.of(photos, fields, trial, prediction)
        decision = scorer.strength(features)
        decided = decision.errors, features.weights, decision.evidence(stated), decision.sharpness
        change = trial.planes[:, :1] - trial.planes[:, 1:2]
        return _of_best_curve(prediction, photos, *decided, trial.change(), change)

    return Assessment(*in_groups(judge, settings, photo.colourless(), field), BLOCK * factor)  # type: ignore[call-arg, arg-type]


def with_tone_curve(
    scorer: Scorer, photo: PreprocessedImage, field: Tensor, settings: Settings
) -> PreprocessedImage:
    """With the tone curve that suits this field, unless one is known."""
    if photo.tone_curve is not None:
        return photo
    if min(photo.grey.shape[-2:]) < SMALLEST_SIDE:
        return photo._replace(tone_curve=torch.ones_like(photo.noise))
    factor, finer = _reduction(photo, field, settings)

    @torch.no_grad()  # not on the whole: an exported program cannot save an empty such region
    def choose(photo: PreprocessedImage, field: Tensor) -> list[Tensor]:
        photos, _, _, prediction = try_each_curve(scorer, photo, field, factor, finer)
        return _of_best_curve(prediction, photos)

    return photo._replace(tone_curve=in_groups(choose, settings, photo.colourless(), field)[0])


def try_each_curve(
    scorer: Scorer, photo: PreprocessedImage, field: Tensor, factor: int, finer: bool
) -> tuple[PreprocessedImage, Tensor, Trial, Prediction]:
    """The photos and fields, reduced and once for each tone curve; their trial; the prediction."""
    photos = photo.reduced(factor).with_each_curve()
    fields = repeated(
        reduce_field(field, factor), 1 if photo.tone_curve is not None else len(CURVES)
    )
    trial = trial_deconvolution(scorer.solver, photos, fields, finer)
    return photos, fields, trial, scorer(trial, field.shape[0])


def _of_best_curve(
    prediction: Prediction, photos: PreprocessedImage, *batches: Tensor
) -> list[Tensor]:
    """Each photo's best tone curve, and its part of each batch."""
    lead = prediction.lead()
    best = lead.argmax(0)
    return [take(unfold(batch, lead.shape[1]), best) for batch in (photos.curve, *batches)]


def _reduction(photo: PreprocessedImage, field: Tensor, settings: Settings) -> tuple[int, bool]:
    """A size at which a trial costs little, and whether the result will be seen larger.

    A short shake hardly shows at half size. A long one reaches past what the networks see around a
    block, and is judged better there.
    """
    pixels, window = photo.grey.shape[-2:].numel(), max(field.shape[-2:])
    factor = reduction = working_reduction(photo.grey, window, settings)
    limit = _PIXELS_IF_LONG if window > 2 * BLOCK * reduction else _PIXELS_IF_SHORT
    while pixels > factor**2 * (_MOST_PIXELS if factor > reduction else limit):
        factor *= 2
    return factor, factor > reduction
