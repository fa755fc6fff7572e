"""What the scorer makes of some probes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ...functional._kernels import PLANE

RAMP = 3.0  # of evidence, over which a block's strength rises from zero to one


class Verdict(NamedTuple):
    """Every tensor starts with the axes (rivals, photos). Errors are logarithms of squared ones."""

    errors: Tensor  # (2, rows, columns): in each block, restored and as it was
    change: Tensor  # (1, rows, columns): the difference between those two images
    weights: Tensor  # (1, rows, columns): the blocks' shares of the pixels that count
    evidence: Tensor  # (1, rows, columns): for restoring each block
    sharpness: Tensor  # positive if the photo has no blur worth undoing
    odds: Tensor  # (rivals): the logarithm of the odds of beating each other rival

    def gain(self) -> Tensor:
        """By how much the logarithm of the photo's error falls, if it is restored in full."""
        return overall(self.errors, self.weights).diff()[..., 0]

    def lead(self) -> Tensor:
        """The logarithm of the chance of beating all other rivals, up to a constant."""
        return logsigmoid(self.odds).sum(-1)


def overall(errors: Tensor, weights: Tensor) -> Tensor:
    """From the logarithms of blocks' errors, that of the photo's."""
    return (errors.exp() * weights).sum(PLANE).log()


def strength(evidence: Tensor) -> Tensor:
    """The share of the change that a block gets."""
    return (0.5 + evidence / RAMP).clamp(0, 1)


def blended_errors(errors: Tensor, change: Tensor, strengths: Tensor) -> Tensor:
    """Like `errors`, with the blend in place of the restored image.

    A squared error is a parabola in the strength, which sags by the squared change.
    """
    restored, kept = errors.exp().split(1, -3)
    # With the two images' errors at a correlation of −½ or more, no blend's can vanish.
    most = restored + kept + (restored * kept).sqrt()
    sag = change.exp().minimum(most) * strengths * (1 - strengths)
    return torch.cat((kept.lerp(restored, strengths) - sag, kept), -3).log()
