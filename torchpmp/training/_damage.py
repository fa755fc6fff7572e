"""True kernels with the errors that estimates have."""

import random

import torch
from torch import Tensor

from ..functional._kernels import drop_faint_taps, normalise
from ..functional._resampling import soften, zoom
from ._scenes import normal


def damaged(kernel: Tensor, severity: float, dice: random.Random) -> Tensor:
    """A (1, n, n) kernel that is uneven, too wide or thin, hazy, trimmed and out of scale.

    A severity of 0 changes nothing, and 1 is about the worst estimate that still helps.
    """
    size = kernel.shape[-1]

    def some(most: float) -> float:
        return severity * most * dice.random()

    def field(sigma: float) -> Tensor:
        values = soften(normal(dice, 1, size, size), sigma)
        return values / values.std()

    # A real shake turns the camera, so its size differs from place to place.
    kernel = normalise(zoom(kernel, 1 + dice.choice((-1, 1)) * some(0.15) * dice.random(), size))
    if dice.random() < 0.6:
        kernel = soften(kernel, 0.2 + some(0.6))
    else:
        kernel = normalise(kernel ** (1 + some(0.5)))
    uneven = some(0.6) * field(dice.uniform(1, 4)) + some(0.3) * field(0.3)
    haze = normalise(soften(kernel, dice.uniform(1, size / 4 + 1)) * (1.5 * field(0.8)).exp())
    kernel = torch.lerp(normalise(kernel * uneven.exp()), haze, some(0.3) * dice.random())
    return drop_faint_taps(kernel, some(0.08))
