"""The threshold t from which a gradient of the latent image counts as an edge."""

import math

from torch import Tensor

from ._differences import inner_differences
from ._thresholds import squared_magnitude

_RELAXATION = 0.81
_SMALLEST_THRESHOLD = 1e-10


def first_edge_threshold(image: Tensor, count: float, temperature: float = 0) -> Tensor:
    """The largest t that keeps `count` gradients in each of four 45° orientation bins."""
    gradients = inner_differences(image if temperature else image.detach())
    horizontal, vertical = gradients.detach().unbind(-3)
    falling, steep = horizontal * vertical < 0, vertical.abs() >= horizontal.abs()
    bins = steep.long().add_(falling, alpha=2).flatten(2)
    squares = squared_magnitude(gradients).flatten(2)
    strengths = squares.new_zeros(squares.shape[0], 4, squares.shape[2]).scatter_(1, bins, squares)
    weakest_kept = strengths.topk(min(max(round(count), 1), strengths.shape[-1])).values[..., -1]
    return weakest_kept.amin(1).clamp_min(_SMALLEST_THRESHOLD).view(-1, 1, 1, 1, 1)


def lowered_threshold(image: Tensor, threshold: Tensor, gain: Tensor) -> Tensor:
    """t, lowered until some gradients reach t times `gain`."""
    strength = squared_magnitude(inner_differences(image.detach()))
    strongest = strength.amax((-2, -1), keepdim=True).clamp_min(_SMALLEST_THRESHOLD)
    shortfall = (strongest / (threshold * gain.detach())).log() / math.log(_RELAXATION)
    return threshold * _RELAXATION ** shortfall.ceil().relu()
