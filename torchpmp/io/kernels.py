"""Kernel and mask files: a NumPy array, or a picture that is light on black."""

import io
import re
from pathlib import Path

import numpy as np
import torch
from PIL.ExifTags import Base
from torch import Tensor

from ..functional._fields import central_kernel
from ..functional._kernels import PLANE, fit_window
from ..functional._psf import prepared_psf
from . import exif
from .metadata import Metadata
from .photo import WITH_WHITE, Photo, PhotoError, UnknownFormatError, format_for
from .reading import read_photo
from .writing import encode_photo

_GRID = re.compile(rb"torchpmp field of (\d+) x (\d+)")
_COLOUR_MAPS = ("viridis", "plasma", "inferno", "magma", "cividis", "turbo", "hot", "jet")
_STRAY_COLOUR = 0.1  # of the peak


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


def check_field(field: Tensor, path: Path, photo: Photo) -> None:
    """Raises if an array of one column or row may be a batch of kernels, or one for each channel.

    It is taken for a field only if its cells are nearly square on the photo, as saved ones are.
    """
    grid, shape = field.shape[1:3], photo.pixels.shape[1:]
    square = [max(round(max(grid) * length / max(shape)), 1) for length in shape]
    if path.suffix.lower() == ".npy" and min(grid) == 1 and list(grid) != square:
        raise PhotoError(
            f"{path}: its {max(grid)} kernels could be a batch, channels or a field; "
            "save one of them, or a field with at least two rows and two columns"
        )


def read_kernel(path: Path) -> Tensor:
    """A (1, 1, h, w) kernel: of a field, the one at its centre."""
    return central_kernel(read_field(path))


def read_mask(path: Path) -> Tensor:
    """(H, W), true where the picture is lighter than mid-grey, or is 1 in one of 0 and 1."""
    grey = _brightness(read_photo(path))
    if (grey > 0.5).any():
        return grey > 0.5
    if len(grey[grey > 0].unique()) != 1:
        raise PhotoError(f"{path}: nothing in this mask is white; make it white where pixels count")
    return grey > 0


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
    block, text = exif.Block(exif.EMPTY), b"torchpmp field of %d x %d\0" % (rows, columns)
    grid = block.entry(Base.ImageDescription, exif.ASCII, text)
    tags = block.with_first([grid]) if rows * columns > 1 else None
    mosaic = field.transpose(1, 2).flatten(2).flatten(0, 1)[None] / field.max()
    deep = np.uint8 if format_for(path) == "AVIF" else np.uint16
    return encode_photo(Photo(mosaic, sample_type=deep, metadata=Metadata(tags)), path)


def _brightness(photo: Photo) -> Tensor:
    grey = photo.pixels.nan_to_num().mean(0)
    return grey if photo.alpha is None else grey * torch.from_numpy(photo.alpha)


def _levels(photo: Photo, path: Path) -> Tensor:
    """The brightness of a picture of one hue, or the values behind a colour map."""
    pixels = photo.pixels.nan_to_num()
    grey = pixels.mean(0)
    hue = (pixels * grey).sum(PLANE, keepdim=True) / grey.square().sum().clamp_min(1e-30)
    if (pixels - hue * grey).abs().max() <= _STRAY_COLOUR * pixels.abs().max():
        return _brightness(photo)
    from matplotlib import colormaps

    rgb = photo.samples(np.uint8)[..., :3]
    colours, places = np.unique(rgb.reshape(-1, rgb.shape[-1]), axis=0, return_inverse=True)
    for name in _COLOUR_MAPS:
        table = colormaps[name](np.arange(256), bytes=True)[:, :3].tolist()
        if all(colour in table for colour in colours.tolist()):
            levels = torch.tensor([table.index(colour) for colour in colours.tolist()]) / 255
            return levels[places].reshape(grey.shape)
    raise PhotoError(f"{path}: its colours could stand for any values; save the kernel in grey")


def _read_picture(path: Path) -> Tensor:
    try:
        photo = read_photo(path)
    except UnknownFormatError as error:
        raise PhotoError(f"{path}: not a kernel; use a picture, or an array as .npy") from error
    counts = 2**photo.depth - 1 if photo.sample_type in WITH_WHITE else photo.peak
    taps, grid = counts * _levels(photo, path), _GRID.search(photo.metadata.exif or b"")
    inside, middle = taps[1:-1, 1:-1], (taps.max() + taps.min()) / 2
    if not grid and inside.numel() and taps.median() > middle and inside.mean() < taps.mean():
        raise PhotoError(f"{path}: the kernel is dark on light: invert it")
    rows, columns = map(int, grid.groups()) if grid else (1, 1)
    if not rows * columns or taps.shape[0] % rows or taps.shape[1] % columns:
        raise PhotoError(
            f"{path}: is no longer a grid of {rows}×{columns} kernels; use the original"
        )
    return taps.unflatten(1, (columns, -1)).unflatten(0, (rows, -1)).transpose(1, 2)


def _read_array(path: Path) -> Tensor:
    try:
        array = np.load(path, allow_pickle=False)
        taps = torch.from_numpy(array.astype(np.float32, casting="same_kind"))
        shape = (1, 1, 1, *taps.shape)
        return taps.reshape(shape[-4:] if taps.ndim > 3 else (1, 1, *shape[-2:]))
    except (ValueError, TypeError, EOFError, RuntimeError, AttributeError) as error:
        raise PhotoError(
            f"{path}: not a kernel; save an (h, w) or (rows, columns, h, w) array with numpy.save"
        ) from error
