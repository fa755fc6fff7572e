"""What the commands share: options for the layer, devices, processes and messages."""

import argparse
import ast
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed
from tqdm import tqdm

from .._atomic import check_replaceable, write_atomically
from .._checks import KernelSize
from ..evaluation._tables import printable
from ..io import Photo, encode_photo
from ..nn import PMPDeblur, load_weights
from ..presets import PRESETS

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError)
# As CUDA, MPS, cuFFT, cuBLAS and the allocators of Linux and Windows word it.
_OUT_OF_MEMORY = re.compile(
    "out of memory|ALLOC_FAILED|CUFFT_INTERNAL_ERROR|allocate memory|not enough memory|bad.alloc"
)


class Process(NamedTuple):
    """This process's place among those that `torchrun` started."""

    rank: int
    world_size: int
    device: torch.device


def add_layer_arguments(parser: argparse.ArgumentParser, kernel_size: KernelSize | None) -> None:
    parser.add_argument(
        "--kernel-size",
        type=_kernel_size,
        default=kernel_size,
        metavar="N|auto",
        help=f"odd side of a window that holds the shake ({kernel_size or 'from the data set'})",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--preset", choices=PRESETS, default="default", help="(%(default)s)")
    source.add_argument("--weights", type=Path, metavar="FILE", help="a file from `torchpmp train`")
    parser.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        dest="settings",
        metavar="NAME=VALUE",
        help="override a setting, such as tone_curve=1; may be repeated",
    )
    add_device_argument(parser)


def add_device_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, cuda, cuda:1, ... (CUDA if there is one)")


def build_layer(options: argparse.Namespace, **overrides: Any) -> PMPDeblur:
    arguments = {"kernel_size": options.kernel_size, **dict(options.settings), **overrides}
    if options.weights:
        return load_weights(options.weights, **arguments)
    return PMPDeblur(**{"preset": options.preset, **arguments})


def choose_device(name: str | None) -> torch.device:
    """The named device or the best one. Under `torchrun`, each process takes its own GPU."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    if name == "cuda" and torch.cuda.is_available():
        wanted, gpus = int(os.environ.get("LOCAL_WORLD_SIZE", 1)), torch.cuda.device_count()
        if wanted > gpus:
            raise ValueError(
                f"{wanted} processes, but {gpus} GPUs: use --nproc-per-node {gpus}, or --device cpu"
            )
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    try:
        probe = torch.zeros(1, device=name)
        probe.item()  # "meta" holds no values
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device {name!r} is not available here: try --device cpu") from error
    return probe.device


@contextmanager
def memory_errors() -> Iterator[None]:
    """Raise a `MemoryError` however torch says that memory ran out."""
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError) or _OUT_OF_MEMORY.search(str(error)):
            raise MemoryError from error
        raise


@contextmanager
def processes(device_name: str | None) -> Iterator[Process]:
    """Join the other processes of a `torchrun`, if there are any."""
    device = choose_device(device_name)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Process(0, 1, device)
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    # One process may wait long for another's share of the photos.
    backend = "nccl" if device.type == "cuda" else "gloo"
    distributed.init_process_group(backend, timeout=timedelta(days=1))
    try:
        # All have looked at the files before any writes.
        distributed.barrier(device_ids=[device.index] if device.type == "cuda" else None)
        yield Process(distributed.get_rank(), distributed.get_world_size(), device)
    finally:
        distributed.destroy_process_group()


def check_output(path: Path, overwrite: bool) -> None:
    """Fail before the work, and not after it, if `path` cannot be written."""
    with suppress(FileNotFoundError):
        path.stat()  # raises on a loop of links, which the tests below take for no file
    if path.is_dir():
        raise IsADirectoryError(f"{path}: is a folder; name a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path}: exists already; pass --overwrite to replace it")
    check_replaceable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path}: its folder is not writable; choose another")


def write_picture(path: Path, pixels: Tensor) -> None:
    write_atomically(path, encode_photo(Photo(pixels), path))


def say(message: str) -> None:
    """A line on standard error that leaves the progress bar whole."""
    tqdm.write(printable(message), file=sys.stderr)


def tell(message: str) -> None:
    """A line on standard output."""
    print(printable(message), flush=True)


def complain(error: BaseException) -> None:
    if isinstance(error, OSError) and error.filename:
        say(f"torchpmp: {error.filename}: {error.strerror}")
    else:
        say(f"torchpmp: {str(error) or 'out of memory'}")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def _kernel_size(text: str) -> KernelSize:
    return "auto" if text == "auto" else positive(text)


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    name = name.replace("-", "_")
    try:
        return name, ast.literal_eval(value.capitalize())
    except (ValueError, SyntaxError):
        return name, value
