"""What the scorer makes of some probes."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import logsigmoid

from ...functional._kernels import PLANE


class Margins(NamedTuple):
    """What each decision must pass, as calibrated on held-out cases."""

    restoring: Tensor  # a block's evidence, if the caller has said that there is a blur
    doubt: Tensor  # the further evidence that it takes if not
    no_blur: Tensor  # the sharpness at which a photo leaves after the trial
    sharp_if_told: Tensor  # that at which an unchanged photo is called sharp,
    sharp_in_doubt: Tensor  # and the same after a whole search


class Verdict(NamedTuple):
    """Every tensor starts with the axes (rivals, photos). Errors are logarithms of squared ones."""

    errors: Tensor  # (2, rows, columns): in each block, restored and as it was
    weights: Tensor  # (1, rows, columns): the blocks' shares of the pixels that count
    evidence: Tensor  # (1, rows, columns): positive where a block should be restored
    sharpness: Tensor  # positive if the photo has no blur worth undoing
    odds: Tensor  # (rivals): the logarithm of the odds of beating each other rival
    margins: Margins

    def gain(self) -> Tensor:
        """By how much the logarithm of the photo's error falls."""
        return overall(self.errors, self.weights).diff()[..., 0]

    def lead(self) -> Tensor:
        """The logarithm of the chance of beating all other rivals, up to a constant."""
        return logsigmoid(self.odds).sum(-1)


def overall(errors: Tensor, weights: Tensor) -> Tensor:
    """From the logarithms of blocks' errors, that of the photo's."""
    return (errors.exp() * weights).sum(PLANE).log()


def with_margin(evidence: Tensor, weights: Tensor, doubt: Tensor) -> Tensor:
    """Less a margin, which shrinks with the share of the blocks that pass it."""
    return evidence - doubt * (weights * (evidence <= doubt)).sum(PLANE, keepdim=True)
