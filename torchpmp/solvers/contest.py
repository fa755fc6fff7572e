"""Choosing among kernels for one photo, without the truth."""

import torch
from torch import Tensor

from ..functional._kernels import core
from ..functional._photometry import noise_level
from ..functional._resampling import shrink
from .verdict import Judge, verdicts
from .witness import Witness

TRIAL_SCALE = 0.5  # by here a kernel has found its shape or failed to, at little cost

_SOFTNESS = 1.5
_SPARSITY = 0.3  # exponent of the gradients' hyper-Laplacian distribution
# In log-likelihood a pixel, and fitted on synthetic shake of 3 to 140 pixels.
_PRICE_OF_ERROR = 0.73
_PRICE_OF_CORE = 0.33


def on_trial(scale: float) -> bool:
    return scale < 1.01 * TRIAL_SCALE


@torch.no_grad()
def costs(grey: Tensor, kernels: list[Tensor], judge: Judge) -> Tensor:
    """(kernels, B): low for a kernel that makes the photo likely and pleases the `judge`.

    The kernels are for `grey` at `TRIAL_SCALE`, and the last is the widest.
    """
    widest = kernels[-1].shape[-2:]
    witness = Witness(shrink(grey, TRIAL_SCALE), 0.4 * noise_level(grey), widest)
    rim = min(widest[0], *(side // 2 - 1 for side in grey.shape[-2:])) // 4

    def cost(kernel: Tensor, verdict: Tensor) -> Tensor:
        energy = witness.undone(kernel, _SOFTNESS)
        energy = energy[..., rim : energy.shape[-2] - rim, rim : energy.shape[-1] - rim]
        return (
            (energy + 1e-12).pow(_SPARSITY / 2).mean((1, 2, 3)).log() / _SPARSITY
            + _PRICE_OF_ERROR * verdict[:, 0]
            + _PRICE_OF_CORE * core(kernel).log()  # the judge is kind to a collapsed kernel
        )

    return torch.stack(list(map(cost, kernels, verdicts(grey, kernels, TRIAL_SCALE, judge))))


def winner(grey: Tensor, rivals: Tensor, judge: Judge) -> Tensor:
    """Of (starts · B, 1, n, n) kernels, the best for each image."""
    kernels = rivals.split(len(grey))
    best = costs(grey, list(kernels), judge).argmin(0).view(-1, 1, 1, 1)
    return torch.stack([kernel * (best == start) for start, kernel in enumerate(kernels)]).sum(0)
