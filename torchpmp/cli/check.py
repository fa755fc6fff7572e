"""Check a GPU: run the tests on it, compare its results with the CPU's, and time it."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from skimage import data
from torch import Tensor, nn

from ..api import blur, deblur
from ..evaluation import align, psnr
from ..nn import PMPDeblur
from ..training import shake_kernels
from . import shared

_PRESETS = "default", "fast"  # the hard thresholds of "paper" amplify even float64's rounding
_TEST_SECONDS, _MOST_WORKERS = 300, 4
_TIMED_SECONDS = 1.0
_NOISE = 0.01
_MOST_DIFFERENCE = 1e-3  # in float64
_MOST_LOSS = 1.0  # dB in float32, where thresholds amplify rounding


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--tests", type=Path, default=Path("tests"), metavar="PATH", help="the project's (tests)")
    add("--no-tests", action="store_true", help="only compare and time")
    add("--presets", nargs="+", choices=_PRESETS, default=_PRESETS, help="(both)")
    add("--batches", nargs="+", type=shared.positive, default=[1, 8, 64], help="(1 8 64)")
    add("--side", type=int, choices=(48, 96, 224, 448), default=224, help="of the crops (224)")
    shared.add_device_argument(parser)


def run(options: argparse.Namespace) -> int:
    device = shared.choose_device(options.device)
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"only CUDA and the CPU can be checked, not {device}")
    if not options.no_tests and not options.tests.exists():
        raise ValueError(f"{options.tests}: not found; run this in a clone, or pass --no-tests")
    if device.type == "cuda":
        torch.cuda.set_device(device)
    name = torch.cuda.get_device_name() if device.type == "cuda" else "the CPU"
    shared.tell(f"torch {torch.__version__} on {name}")

    passed = options.no_tests or _tests_pass(options.tests, device)
    size = options.side // 11 + 1 | 1
    with torch.no_grad():
        agreed = _results_agree(options.presets, options.side, size, device)
        _time(options.presets, options.batches, options.side, size, device)
    if not passed:
        shared.say("torchpmp: the tests did not pass")
    if not agreed:
        shared.say("torchpmp: the results differ from the CPU's")
    return 0 if passed and agreed else 1


def _tests_pass(tests: Path, device: torch.device) -> bool:
    workers = min(os.cpu_count() or 1, _MOST_WORKERS) if tests.is_dir() else 0
    chosen = "cuda or gpu" if device.type == "cuda" else "cpu"
    command = [sys.executable, "-m", "pytest", "-q", f"-n{workers}", "-k", chosen, str(tests)]
    try:
        return subprocess.run(command, timeout=_TEST_SECONDS).returncode == 0
    except subprocess.TimeoutExpired:
        shared.say(f"torchpmp: the tests were stopped after {_TEST_SECONDS} seconds")
        return False


def _results_agree(presets: list[str], side: int, size: int, device: torch.device) -> bool:
    blurred, sharp = _crops(4, side, size)
    cases: dict[str, tuple[Tensor, Tensor, dict[str, Any]]] = {
        "given size": (blurred[:1], sharp[:1], {"kernel_size": size}),
        "any size": (blurred[1:2], sharp[1:2], {}),
        "field": (blurred[2:3], sharp[2:3], {"kernel_size": size, "field_cells": 2}),
        "not shaken": (sharp[3:] + _noise(sharp[3:]), sharp[3:], {"kernel_size": size}),
    }
    agreed = True
    _row("case", "dB on the CPU", f"on {device}", "float64 differs by")
    for preset, (name, (image, truth, keywords)) in product(presets, cases.items()):
        single, single_there, double, double_there = (
            deblur(image.to(where, dtype), preset=preset, **keywords).image.cpu()
            for dtype, where in product((torch.float32, torch.float64), ("cpu", device))
        )
        here, there = (psnr(*align(x.clamp(0, 1), truth, 8, 6)) for x in (single, single_there))
        difference = (double - double_there).abs().max()
        alike = bool(difference < _MOST_DIFFERENCE and there > here - _MOST_LOSS)
        figures = f"{here.item():.2f}", f"{there.item():.2f}", f"{difference.item():.0e}"
        _row(f"{preset}, {name}", *figures, "" if alike else "DIFFERS")
        agreed &= alike
    return agreed


def _time(
    presets: list[str], batches: list[int], side: int, size: int, device: torch.device
) -> None:
    from torchvision.models import resnet18  # which would slow the start of every command

    models = {preset: PMPDeblur(size, preset) for preset in presets} | {"ResNet-18": resnet18()}
    _row(f"{side}×{side}, size {size}", "eager, a second", "GiB", "captured, a second", "GiB")
    for (name, model), count in product(models.items(), batches):
        images, model = _crops(count, side, size)[0].to(device), model.to(device).eval()
        figures = _measured(lambda model, images: partial(model, images), model, images)
        figures += _measured(_captured, model, images) if images.is_cuda else ("-", "-")
        _row(f"{name}, batch of {count}", *figures)


def _measured(
    prepare: Callable[[nn.Module, Tensor], Callable[[], object]], model: nn.Module, images: Tensor
) -> tuple[str, ...]:
    """Images a second, and the peak of the memory that CUDA's allocator held."""
    if images.is_cuda:
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
    call, times = prepare(model, images), list[float]()
    while not times[1:] or sum(times[1:]) < _TIMED_SECONDS:  # the first call makes the plans
        start = time.perf_counter()
        call()
        if images.is_cuda:
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    memory = f"{torch.cuda.max_memory_reserved() / 2**30:.2f}" if images.is_cuda else "-"
    return f"{len(images) / min(times[1:]):.1f}", memory


def _captured(model: nn.Module, images: Tensor) -> Callable[[], object]:
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        model(images)
    with torch.cuda.graph(graph, stream=stream):
        model(images)
    return graph.replay


def _crops(count: int, side: int, size: int) -> tuple[Tensor, Tensor]:
    """Shaken and sharp crops of a public-domain photo (NASA), on the CPU."""
    photo = torch.from_numpy(data.astronaut()).permute(2, 0, 1) / 255
    generator = torch.Generator().manual_seed(0)
    corners = torch.randint(photo.shape[-1] - side, (count, 2), generator=generator).tolist()
    sharp = torch.stack([photo[:, top : top + side, left : left + side] for top, left in corners])
    return blur(sharp, shake_kernels(count, size, seed=0)) + _noise(sharp), sharp


def _noise(like: Tensor) -> Tensor:
    return _NOISE * torch.randn(like.shape, generator=torch.Generator().manual_seed(0))


def _row(name: str, *cells: str) -> None:
    shared.tell((f"{name:24}" + "".join(f"{cell:>19}" for cell in cells)).rstrip())
