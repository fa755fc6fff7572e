"""Kernel and mask files: a NumPy array, or a picture that is light on black."""

import io
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..functional._fields import central_kernel
from ..functional._kernels import PLANE, fit_window
from ..functional._psf import prepared_psf
from . import exif
from .metadata import Metadata
from .photo import Photo, PhotoError, UnknownFormatError, format_for
from .reading import read_photo
from .writing import encode_photo

_ASCII, _DESCRIPTION = 2, 270
_GRID = re.compile(rb"torchpmp field of (\d+) x (\d+)")


def read_field(path: Path, notes: list[str] | None = None) -> Tensor:
    """(1, rows, columns, h, w) kernels of sum 1. Even sizes are padded, with origin at n // 2.

    With `notes` a single one may be a measured PSF, and they get what was done to it.
    """
    taps = _read_array(path) if path.suffix.lower() == ".npy" else _read_picture(path)
    if notes is not None and taps.shape[:2] == (1, 1) and taps.numel():
        try:
            kernel, done = prepared_psf(taps[0, 0])
        except ValueError as error:
            raise PhotoError(f"{path}: {error}") from error
        notes += done
        return kernel[None, None, None]
    if not taps.isfinite().all() or taps.amax(PLANE).min() <= 0 or taps.min() < -1e-3 * taps.max():
        raise PhotoError(f"{path}: a kernel must be finite, not negative, and not all zero")
    taps = fit_window(taps.relu(), taps.shape[-2] | 1, taps.shape[-1] | 1)
    return (taps / taps.sum(PLANE, keepdim=True))[None]


def read_kernel(path: Path) -> Tensor:
    """A (1, 1, h, w) kernel: of a field, the one at its centre."""
    return central_kernel(read_field(path))


def read_mask(path: Path) -> Tensor:
    """(H, W), true where the picture is lighter than mid-grey."""
    return _brightness(read_photo(path)) > 0.5


def encode_kernel(kernel: Tensor, path: Path) -> bytes:
    """One kernel or (rows, columns, h, w) of them: exact for `.npy`, and otherwise a picture.

    That has its peak at white, 16 bits if it can, and a field's grid in its EXIF description.
    """
    field = kernel.reshape(*(1, 1, *kernel.shape)[-4:]).float().cpu()
    rows, columns = field.shape[:2]
    if path.suffix.lower() == ".npy":
        buffer = io.BytesIO()
        np.save(buffer, (field[0, 0] if rows * columns == 1 else field).numpy())
        return buffer.getvalue()
    if format_for(path) == "BMP":  # which has no place for the grid
        field, rows, columns = central_kernel(field[None]), 1, 1
    grid = exif.Entry(_ASCII, b"torchpmp field of %d x %d\0" % (rows, columns))
    tags = exif.Block(exif.EMPTY).with_first({_DESCRIPTION: grid}) if rows * columns > 1 else None
    mosaic = field.transpose(1, 2).flatten(2).flatten(0, 1)[None] / field.max()
    deep = np.uint8 if format_for(path) == "AVIF" else np.uint16
    return encode_photo(Photo(mosaic, sample_type=deep, metadata=Metadata(tags)), path)


def _brightness(photo: Photo) -> Tensor:
    grey = photo.pixels.mean(0)
    return grey if photo.alpha is None else grey * torch.from_numpy(photo.alpha)


def _read_picture(path: Path) -> Tensor:
    try:
        photo = read_photo(path)
    except UnknownFormatError as error:
        raise PhotoError(f"{path}: not a kernel; use a picture, or an array as .npy") from error
    white = 2 ** (photo.bits or 8 * np.dtype(photo.sample_type).itemsize) - 1
    counts = photo.peak if photo.sample_type is np.float32 else white
    taps, grid = counts * _brightness(photo), _GRID.search(photo.metadata.exif or b"")
    rows, columns = map(int, grid.groups()) if grid else (1, 1)
    if not rows * columns or taps.shape[0] % rows or taps.shape[1] % columns:
        raise PhotoError(
            f"{path}: is no longer a grid of {rows}×{columns} kernels; use the original"
        )
    return taps.unflatten(1, (columns, -1)).unflatten(0, (rows, -1)).transpose(1, 2)


def _read_array(path: Path) -> Tensor:
    try:
        taps = torch.from_numpy(np.load(path, allow_pickle=False).astype(np.float32))
        shape = (1, 1, 1, *taps.shape)
        return taps.reshape(shape[-4:] if taps.ndim > 3 else (1, 1, *shape[-2:]))
    except (ValueError, EOFError, RuntimeError, AttributeError) as error:
        raise PhotoError(
            f"{path}: not a kernel; save an (h, w) or (rows, columns, h, w) array with numpy.save"
        ) from error
