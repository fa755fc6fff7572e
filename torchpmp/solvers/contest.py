"""Choosing among kernels for one photo, without the truth."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..functional._kernels import core
from ..functional._photometry import noise_level
from ..functional._resampling import shrink
from .verdict import Judge, verdicts
from .witness import Witness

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
def costs(grey: Tensor, kernels: list[Tensor], judge: Judge, rules: Rules) -> Tensor:
    """(kernels, B): low for a kernel that makes the photo likely and pleases the `judge`.

    The kernels are for `grey` at `TRIAL_SCALE`, and the last is the widest.
    """
    widest = kernels[-1].shape[-2:]
    witness = Witness(shrink(grey, TRIAL_SCALE), 0.4 * noise_level(grey), widest)
    rim = min(widest[0], *(side // 2 - 1 for side in grey.shape[-2:])) // 4

    def cost(kernel: Tensor, verdict: Tensor) -> Tensor:
        energy = witness.undone(kernel, rules.softness)
        energy = energy[..., rim : energy.shape[-2] - rim, rim : energy.shape[-1] - rim]
        return (
            (energy + 1e-12).pow(_SPARSITY / 2).mean((1, 2, 3)).log() / _SPARSITY
            + rules.price_of_error * verdict[:, 0]
            + rules.price_of_core * core(kernel).log()  # the judge is kind to a collapsed kernel
        )

    return torch.stack(list(map(cost, kernels, verdicts(grey, kernels, TRIAL_SCALE, judge))))


def winner(grey: Tensor, rivals: Tensor, judge: Judge) -> Tensor:
    """Of (starts · B, 1, n, n) kernels, the best for each image."""
    kernels = rivals.split(len(grey))
    best = costs(grey, list(kernels), judge, _AMONG_STARTS).argmin(0).view(-1, 1, 1, 1)
    return torch.stack([kernel * (best == start) for start, kernel in enumerate(kernels)]).sum(0)
