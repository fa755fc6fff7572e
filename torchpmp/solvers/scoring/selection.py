"""Choosing among kernels for one photo, without the truth."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._kernels import core
from ...functional._resampling import shrink
from ..description import Description
from .error_prediction import ErrorPredictor, predicted_errors
from .likelihood import InverseFilter

TRIAL_SCALE = 0.5  # by here a kernel has found its shape or failed to, at little cost

_SPARSITY = 0.3  # exponent of the gradients' hyper-Laplacian distribution


class Rules(NamedTuple):
    """How rivals are compared. Prices are in log-likelihood a pixel."""

    softness: float  # more leaves the finest detail out of the likelihood
    price_of_error: float
    price_of_core: float


_AMONG_STARTS = Rules(0.15, 0.35, 0.24)  # fitted on synthetic shake


def on_trial(scale: float) -> bool:
    return scale < 1.01 * TRIAL_SCALE


@torch.no_grad()
def costs(
    photo: Description, kernels: list[Tensor], predictor: ErrorPredictor, rules: Rules
) -> Tensor:
    """(kernels, B): low for a kernel that makes the photo likely and pleases the `predictor`.

    The kernels are for `photo` at `TRIAL_SCALE`, and the last is the widest.
    """
    widest = kernels[-1].shape[-2:]
    inverse = InverseFilter(shrink(photo.grey, TRIAL_SCALE), 0.4 * photo.noise, widest)
    rim = min(widest[0], *(side // 2 - 1 for side in photo.grey.shape[-2:])) // 4

    def cost(kernel: Tensor, errors: Tensor) -> Tensor:
        energy = inverse.undone(kernel, rules.softness)
        energy = energy[..., rim : energy.shape[-2] - rim, rim : energy.shape[-1] - rim]
        return (
            (energy + 1e-12).pow(_SPARSITY / 2).mean((1, 2, 3)).log() / _SPARSITY
            + rules.price_of_error * errors[:, 0]
            + rules.price_of_core
            * core(kernel).log()  # the predictor favours collapse
        )

    return torch.stack(
        list(map(cost, kernels, predicted_errors(photo, kernels, TRIAL_SCALE, predictor)))
    )


def best_start(photo: Description, rivals: Tensor, predictor: ErrorPredictor) -> Tensor:
    """Of (starts · B, 1, n, n) kernels, the best for each image."""
    kernels = rivals.split(len(photo.grey))
    best = costs(photo, list(kernels), predictor, _AMONG_STARTS).argmin(0).view(-1, 1, 1, 1)
    return torch.stack([kernel * (best == start) for start, kernel in enumerate(kernels)]).sum(0)
