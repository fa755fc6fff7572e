"""The paper's studies."""

from typing import Any

import torch

from ..functional import patch_minima
from ._datasets import Case
from ._tables import Row

_HISTOGRAM_PATCH = 20
_BINS = 20

# For each study, the layer's arguments in each row of its table.
VARIANTS: dict[str, dict[str, dict[str, Any]]] = {
    "patch-size": {str(f): {"patch_fraction": f} for f in (0.015, 0.02, 0.025, 0.03, 0.035)},
    "kernel-size": {str(size): {"kernel_size": size} for size in (111, 121, 131, 141, 151)},
    "prior": {"with PMP": {}, "without": {"prior": None}},
    "solvers": {
        "Algorithm 1, PMP": {},
        "Algorithm 3, PMP": {"latent_solver": "half_quadratic"},
        "dark channel": {
            "latent_solver": "half_quadratic",
            "prior": "dark_channel",
            "inner_steps": 1,
        },
    },
}


def minima_histogram(cases: list[Case]) -> list[Row]:
    """Figure 1: the share of patch minima in each band of intensity, blurred and sharp."""
    counts = torch.zeros(2, _BINS)
    for case in cases:
        for count, image in zip(counts, case.images()):
            count += patch_minima(image.clamp(0, 1), _HISTOGRAM_PATCH).histc(_BINS, 0, 1)
    blurred, sharp = (counts / counts.sum(1, keepdim=True)).tolist()
    return [
        {"below": (index + 1) / _BINS, "sharp": sharp[index], "blurred": blurred[index]}
        for index in range(_BINS)
    ]
