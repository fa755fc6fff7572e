"""What the scorer makes of some trial deconvolutions."""

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import logsigmoid

from ...functional._kernels import PLANE

FEATURES = 48  # the width of the scorer


class Prediction(NamedTuple):
    """Each tensor starts with the axes (candidates, photos). Errors are logs of squared ones."""

    errors: Tensor  # (2, rows, columns): in each block, restored and as it was
    weights: Tensor  # (1, rows, columns): the blocks' shares of the pixels that count
    features: Tensor  # (FEATURES, rows, columns): from which it expects those errors
    summary: Tensor  # (FEATURES): those of the whole photo
    odds: Tensor  # (candidates): the logarithm of the odds of beating each other candidate

    def gain(self) -> Tensor:
        """By how much the logarithm of the photo's error falls, if it is restored in full."""
        return overall(self.errors, self.weights).diff()[..., 0]

    def lead(self) -> Tensor:
        """The logarithm of the chance of beating all other candidates, up to a constant."""
        return logsigmoid(self.odds).sum(-1)


def overall(errors: Tensor, weights: Tensor) -> Tensor:
    """From the logarithms of blocks' errors, that of the photo's."""
    return (errors.exp() * weights).sum(PLANE).log()
