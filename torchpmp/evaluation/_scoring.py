"""Measuring the cases of a benchmark."""

import time

import torch
from torch import Tensor

from ..api import blur
from ..functional import patch_minima
from ..functional._photometry import luma
from ..io import read_kernel
from ..nn import PMPDeblur
from ._datasets import Case
from ._metrics import error_ratio, psnr, ssim
from ._tables import Row

_HISTOGRAM_PATCH = 20
_BINS = 20


@torch.inference_mode()
def score_case(case: Case, layer: PMPDeblur, device: torch.device) -> Row:
    blurred, sharp = case.images()

    def register(image: Tensor) -> tuple[Tensor, Tensor]:
        return case.protocol(image.cpu().clamp(0, 1).double(), sharp.double())

    start = time.perf_counter()
    restored = layer(blurred.to(device)).cpu()
    seconds = time.perf_counter() - start
    result, truth = register(restored)
    row: Row = {
        "case": case.name,
        "blurred_psnr": psnr(*register(blurred)).item(),
        "psnr": psnr(result, truth).item(),
        "ssim": ssim(result, truth).item(),
    }
    if case.reference_error:
        row["error_ratio"] = (result - truth).square().sum().item() / case.reference_error
    elif case.kernel_file:
        kernel = _the_right_way_round(read_kernel(case.kernel_file), blurred, sharp)
        reference, _ = register(layer.deconvolver(blurred.to(device), kernel.to(device)))
        row["error_ratio"] = error_ratio(result, reference, truth).item()
    return row | {"seconds": seconds}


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


def _the_right_way_round(kernel: Tensor, blurred: Tensor, sharp: Tensor) -> Tensor:
    """Some sets store kernels turned by 180°, so take the turn that explains the pair."""
    turns = kernel, kernel.flip(-2, -1)
    return max(turns, key=lambda turn: psnr(blur(luma(sharp), turn), luma(blurred)).item())
