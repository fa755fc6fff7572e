"""The network that decides how much of a deconvolution each block keeps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from ...functional._batches import fold
from ...functional._borders import repeat_edges
from ...functional._fields import central_kernel
from ...functional._resampling import soften
from ...networks.layers import Conv2d, Linear
from ...solvers.preprocessed import PreprocessedImage
from .directions import IN_BLOCKS, IN_SPECTRUM, directions_in_blocks, directions_in_spectrum
from .prediction import FEATURES, Prediction, overall
from .trial import CUES, KERNEL_FEATURES, MEASURES, Trial

RAMP = 2.0  # of evidence, over which a block's strength rises from zero to one
_WIDTH, _POOLS = 32, 4
_LOCAL = FEATURES + len(MEASURES) + IN_BLOCKS + 2
_WHOLE = FEATURES + len(KERNEL_FEATURES) + CUES + IN_SPECTRUM + 2
_MOST_BLOCKS = 400  # in training
_ENOUGH_BLOCKS = 64  # to show a blur
_SUREST = 12.0
_NEIGHBOURHOOD = 1.5  # blocks
_MOST_LEANING = 0.4  # of one block's evidence, away from what the scorer expects around it
_SHARP_ERROR = -9.0  # the logarithm of a squared error, 39 dB


class Features(NamedTuple):
    """What the network sees of a batch of photos, each with one candidate."""

    local: Tensor  # (B, channels, rows, columns)
    whole: Tensor  # (B, channels)
    weights: Tensor  # (B, 1, rows, columns): the blocks' shares of the pixels that count
    errors: Tensor  # (B, 2, rows, columns): as the scorer expects them

    @classmethod
    def of(
        cls, photo: PreprocessedImage, field: Tensor, trial: Trial, prediction: Prediction
    ) -> "Features":
        errors, weights, local, summary = map(fold, prediction[:4])
        kernel = central_kernel(field)
        directions = directions_in_blocks(trial.planes[:, :2], kernel)
        local = torch.cat((local, trial.measures, directions, errors / 2 + 4), 1)
        blocks = (1 / weights.amax((2, 3))).clamp_max(_MOST_BLOCKS)  # more of them are surer
        whole = summary, trial.kernel_features, trial.cues, directions_in_spectrum(photo, kernel)
        numbers = torch.cat((*whole, (blocks / 100).log()), 1)
        return cls(local, pad(numbers, (0, 1), value=1), weights, errors)


class Decision(NamedTuple):
    local: Tensor  # (B, 1, rows, columns): the evidence for each block, if there is a blur
    whole: Tensor  # (B, 2, 1, 1): the log odds that restoring pays, with no size and a stated one
    sharpness: Tensor  # (B,): the logarithm of the odds that it has no blur to undo
    errors: Tensor  # (B, 3, rows, columns): squared, with none, half and all of the change
    around: Tensor  # (B, 1, rows, columns): the gain that the scorer expects near each block

    def with_stated_size(self) -> Tensor:
        """A layer's crops seldom have a camera's softness, so the scorer's gain counts twice."""
        return self.local + self.around

    def evidence(self, stated: bool) -> Tensor:
        """For each block. None is surer than the whole photo."""
        if stated:  # a crop that is too small to show its blur is taken to have one
            presumed = 2 * math.log(max(_ENOUGH_BLOCKS / self.local.shape[-2:].numel(), 1))
            local, whole = self.with_stated_size(), self.whole[:, 1:] + presumed
        else:
            local, whole = self.local, self.whole[:, :1]
        return local.minimum(RAMP * whole).clamp_min(-_SUREST)


class StrengthNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.blocks = Conv2d(_LOCAL, _WIDTH, 1, gain=1)
        self.cues = Linear(_WHOLE + 1, 2 * _WIDTH, gain=1)
        self.cue_effects = Linear(2 * _WIDTH, _WIDTH, gain=0.5)
        self.near = Conv2d(_WIDTH, _WIDTH, 3, gain=0.7)
        self.attention = Conv2d(_WIDTH, _POOLS, 1, gain=1)
        self.summary = Linear((_POOLS + 2) * _WIDTH, 2 * _WIDTH, gain=1)
        self.context = Linear(2 * _WIDTH, _WIDTH, gain=1)
        self.far = Conv2d(_WIDTH, _WIDTH, 3, dilation=2, gain=1)
        self.last = Conv2d(_WIDTH, 4, 1, gain=0)
        self.decisions = Linear(2 * _WIDTH, 4, gain=0)

    def forward(self, features: Features) -> Decision:
        after, before = overall(features.errors, features.weights).split(1, 1)
        gain = (before - after).clamp(-1.0, 1.5)
        cued = silu(self.cues(torch.cat((features.whole, 4 * gain), 1)))
        local = self.blocks(features.local) + self.cue_effects(cued)[..., None, None]
        local = silu(local + self.near(_padded(silu(local), 1)))
        attention = (self.attention(local) + features.weights.log()).flatten(2).softmax(2)
        means = (attention @ local.flatten(2).mT).flatten(1)
        summary = silu(self.summary(torch.cat((means, cued), 1)))
        joint = silu(self.far(_padded(local, 2)) + self.context(summary)[..., None, None])
        leaning, corrections = self.last(joint).split((1, 3), 1)
        level, whole, sharpness = self.decisions(summary)[..., None, None].split((1, 2, 1), 1)
        restored, kept = features.errors.split(1, 1)
        errors = torch.cat((kept, (kept + restored) / 2, restored), 1) + corrections
        # A bare block goes by its neighbours, since its own errors are alike either way.
        around = soften(features.errors.exp() * features.weights, _NEIGHBOURHOOD).log().diff(dim=1)
        around = around.nan_to_num(-RAMP).clamp_max(RAMP)
        local = RAMP / 2 + level + around + _MOST_LEANING * leaning.tanh()
        sharpness = 3 * sharpness.flatten() - 2 * (before[:, 0] - _SHARP_ERROR)
        errors = errors.clamp(-12, 0).exp()
        return Decision(local, 3 * whole, sharpness, errors, around)


def strength(evidence: Tensor) -> Tensor:
    """The share of the change that a block keeps."""
    return (evidence / RAMP).clamp(0, 1)


def blended(errors: Tensor, strengths: Tensor) -> Tensor:
    """Each block's squared error at its strength: the parabola through its three `errors`."""
    none, half, full = errors.split(1, 1)
    sag = 2 * (none + full) - 4 * half
    parabola = none.lerp(full, strengths) - sag * strengths * (1 - strengths)
    return parabola.maximum(errors.amin(1, keepdim=True) / 2)


def _padded(blocks: Tensor, rim: int) -> Tensor:
    return repeat_edges(blocks, rim, rim, [side + 2 * rim for side in blocks.shape[-2:]])
