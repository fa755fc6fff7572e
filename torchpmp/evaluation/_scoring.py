"""One case of a benchmark, restored and measured."""

import time

import torch
from torch import Tensor

from ..api import blur
from ..functional._photometry import luma
from ..nn import PMPDeblur
from ._datasets import Case
from ._metrics import error_ratio, psnr, ssim
from ._tables import Row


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
    elif (kernel := case.true_kernel()) is not None:
        kernel = _the_right_way_round(kernel, blurred, sharp)
        reference, _ = register(layer.deconvolver(blurred.to(device), kernel.to(device)))
        row["error_ratio"] = error_ratio(result, reference, truth).item()
    return row | {"seconds": seconds}


def _the_right_way_round(kernel: Tensor, blurred: Tensor, sharp: Tensor) -> Tensor:
    """Some sets store kernels turned by 180°, so take the turn that explains the pair."""
    turns = kernel, kernel.flip(-2, -1)
    return max(turns, key=lambda turn: psnr(blur(luma(sharp), turn), luma(blurred)).item())
