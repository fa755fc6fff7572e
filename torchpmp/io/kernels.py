"""Kernel files: a NumPy array, or a picture of the kernel, light on black."""

import io
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..functional._kernels import fit_window
from .photo import Photo, PhotoError
from .reading import read_photo
from .writing import encode_photo


def read_kernel(path: Path) -> Tensor:
    """A (1, 1, h, w) kernel with sum 1. Even sizes are padded, keeping the origin at n // 2."""
    taps = _read_array(path) if path.suffix.lower() == ".npy" else _read_picture(path)
    if not taps.isfinite().all() or taps.max() <= 0 or taps.min() < -1e-3 * taps.max():
        raise PhotoError(f"{path}: a kernel must be finite, not negative, and not all zero")
    taps = fit_window(taps.relu(), taps.shape[0] | 1, taps.shape[1] | 1)
    return (taps / taps.sum())[None, None]


def encode_kernel(kernel: Tensor, path: Path) -> bytes:
    """Exact floats for `.npy`; otherwise a picture with the peak at white, 16 bits if it can."""
    taps = kernel.reshape(kernel.shape[-2:]).float().cpu()
    if path.suffix.lower() != ".npy":
        return encode_photo(Photo((taps / taps.max())[None], sample_type=np.uint16), path)
    buffer = io.BytesIO()
    np.save(buffer, taps.numpy())
    return buffer.getvalue()


def _read_picture(path: Path) -> Tensor:
    photo = read_photo(path)
    taps = photo.pixels.mean(0)
    return taps if photo.alpha is None else taps * torch.from_numpy(photo.alpha)


def _read_array(path: Path) -> Tensor:
    try:
        taps = torch.from_numpy(np.load(path, allow_pickle=False).astype(np.float32))
        return taps.reshape(torch.atleast_2d(taps).shape[-2:])
    except (ValueError, EOFError, RuntimeError, AttributeError) as error:
        raise PhotoError(f"{path}: not one kernel; save a 2-D array with numpy.save") from error
