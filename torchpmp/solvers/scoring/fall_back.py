"""Where a deconvolution can be trusted, and under which tone curve."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._settings import Settings
from ...functional._fields import reduce_field
from ...functional._photometry import quantile
from ...functional._resampling import enlarge, soften
from ..description import Description, repeated, working_reduction
from .probe import BLOCK, ERROR_FLOOR, Scorer, gain, overall, probe
from .selection import likeliest, take, with_each_curve

_PIXELS_AT_FULL_SIZE = 300_000
_SMALLEST_SIDE = 8
_NEIGHBOURHOOD = 1.5  # blocks
_CAUTION, _WIDEST_MARGIN = 7.0, 0.6
_SURROGATE_WIDTH = 3.0
_SHARP = 10 * ERROR_FLOOR


class Assessment(NamedTuple):
    """What the scorer expects of a deconvolution."""

    gamma: Tensor
    errors: Tensor  # (B, 2, rows, columns): logarithms in blocks, restored and as it was
    change: Tensor  # (B, 1, rows, columns): the logarithm of what restoring would change
    block: int  # in the photo's pixels

    def gain(self) -> Tensor:
        """(B,): by how much the logarithm of the error falls."""
        return gain(self.errors)

    def is_sharp(self) -> Tensor:
        return overall(self.errors)[:, 1].exp() < _SHARP

    def evidence(self) -> Tensor:
        """For each block, positive if it should be restored.

        The typical block counts too, so that a shaken photo's bare sky is not left noisy. A bold
        change has more to lose, so it must promise more.
        """
        local = soften(self.errors.exp(), _NEIGHBOURHOOD).log().diff(dim=1).nan_to_num(-1)
        typical, change = (quantile(x, 0.5, torch.ones_like(x)) for x in (local, self.change))
        margin = (_CAUTION * (change / 2).exp()).clamp_max(_WIDEST_MARGIN)
        return local + typical + typical.relu() - margin

    def shares(self, trust: Tensor) -> Tensor:
        """One for each block to restore, else zero: a half blend would leave a ghost of the blur.

        `trust` can overrule a veto, and gets the derivative of a sigmoid. It has no say elsewhere,
        since that derivative is against any result that overshoots, however much it gains.
        """
        evidence = self.evidence()
        trusted = evidence + trust
        soft = (trusted / _SURROGATE_WIDTH).sigmoid()
        return ((trusted > 0) + (soft - soft.detach())).masked_fill(evidence > 0, 1)

    def overall(self, shares: Tensor) -> Tensor:
        """(B,): the share of the change that is kept. A bare or black block has little say."""
        weights = (self.change / 2).exp()
        return (shares * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))

    def spread(self, shares: Tensor, like: Tensor) -> Tensor:
        """The blocks' shares for each pixel, fading from block to block."""
        return enlarge(shares, self.block, like.shape[-2:])


@torch.no_grad()
def assess(scorer: Scorer, photo: Description, field: Tensor, settings: Settings) -> Assessment:
    """Probe the whole photo at a size that costs little, and at most the working one."""
    height, width = photo.grey.shape[-2:]
    if min(height, width) < _SMALLEST_SIDE:  # too small to show any blur
        gamma = torch.ones_like(photo.noise) if photo.gamma is None else photo.gamma
        errors = torch.cat((0 * gamma, 0 * gamma - 20), 1)
        return Assessment(gamma, errors, 0 * gamma, max(height, width))
    reduction = working_reduction(photo, max(field.shape[-2:]), settings)
    factor = reduction * (1 if height * width <= _PIXELS_AT_FULL_SIZE * reduction**2 else 2)
    trials = with_each_curve(photo.colourless().reduced(factor))
    assert trials.gamma is not None
    curves = len(trials.grey) // len(field)
    probed = probe(trials, repeated(reduce_field(field, factor), curves))
    verdict = scorer(probed, len(field))
    best = likeliest(verdict.odds, trials)
    gamma, errors, change = (take(x, best) for x in (trials.gamma, verdict.errors, probed.change()))
    return Assessment(gamma, errors, change, BLOCK * factor)
