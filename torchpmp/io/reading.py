"""Reading a photo of any kind, by its content and not its name."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image, PngImagePlugin

from .folders import RAW_SUFFIXES
from .formats import CODECS
from .metadata import upright
from .photo import HEADER_BYTES, STREAM, Decoded, Photo, PhotoError, UnknownFormatError, sniff

_NO_MEMORY = "out of memory while reading it; close other programs, or shrink it"


def read_photo(path: Path) -> Photo:
    """The photo at `path`, or a `PhotoError` that says why not."""
    try:
        with nullcontext(sys.stdin.buffer) if path == STREAM else path.open("rb") as file:
            data = file.read(HEADER_BYTES)
            kind = sniff(data)
            data += file.read() if kind else b""
    except MemoryError as error:
        raise PhotoError(f"{path}: {_NO_MEMORY}") from error
    except OSError as error:
        raise PhotoError(f"{path}: cannot be opened ({error.strerror})") from error
    if not data:
        raise PhotoError(f"{path}: the file is empty")
    if kind in (None, "TIFF") and path.suffix.lower() in RAW_SUFFIXES:
        raise PhotoError(f"{path}: camera raw is not supported; develop it first")
    if kind is None:
        raise UnknownFormatError(
            f"{path}: not in a supported format; convert it to {', '.join(CODECS)}"
        )
    notes: list[str] = []
    try:
        with _quiet_decoders():
            return replace(_as_photo(CODECS[kind].decode(data, notes), kind, notes), stored=data)
    except PhotoError as error:
        raise PhotoError(f"{path}: {error}") from error
    except MemoryError as error:
        raise PhotoError(f"{path}: {_NO_MEMORY}") from error
    except Exception as error:  # decoders raise all sorts on a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        known = isinstance(error, NotImplementedError) or "unsupported" in cause.lower()
        what = f"this kind of {kind} is not supported" if known else "cut off or damaged"
        raise PhotoError(f"{path}: {what} ({cause})") from error


@contextmanager
def _quiet_decoders() -> Iterator[None]:
    """Our own limits replace Pillow's lower ones, and our one line the decoders' remarks."""
    logs = [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]
    limit, disabled = Image.MAX_IMAGE_PIXELS, [log.disabled for log in logs]
    chunk_limit, Image.MAX_IMAGE_PIXELS = PngImagePlugin.MAX_TEXT_CHUNK, None
    PngImagePlugin.MAX_TEXT_CHUNK = PngImagePlugin.MAX_TEXT_MEMORY  # a printer's profile is large
    for log in logs:
        log.disabled = True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        Image.MAX_IMAGE_PIXELS, PngImagePlugin.MAX_TEXT_CHUNK = limit, chunk_limit
        for log, was in zip(logs, disabled):
            log.disabled = was


def _as_photo(decoded: Decoded, kind: str, notes: list[str]) -> Photo:
    orientation = decoded.orientation or decoded.metadata.orientation()
    samples = upright(np.atleast_3d(decoded.samples), 1 if decoded.already_upright else orientation)
    colours = 4 if decoded.cmyk else 1 if samples.shape[2] - decoded.bands < 3 else 3
    channels = colours + decoded.bands
    values = np.array(samples.transpose(2, 0, 1), np.float32, order="C")
    peak = 1.0
    if samples.dtype.kind == "u":
        values /= 2**decoded.bits - 1 if decoded.bits else np.iinfo(samples.dtype).max
    if decoded.premultiplied and len(values) > channels:
        if values[:colours, values[channels] <= 0].any():
            notes.append("the colour of its wholly transparent pixels is dropped")
        values[:colours] /= np.where(values[channels] > 0, values[channels], np.inf)
    if decoded.narrow_range:  # ITU-T H.273: black and white are 16 and 235, shifted to the depth
        step = 256 ** (samples.itemsize - 1) / np.iinfo(samples.dtype).max
        values[:colours] = (values[:colours] - 16 * step) / (219 * step)
        if values[:colours].max() > 1 + 1e-6 or values[:colours].min() < -1e-6:
            notes.append("its values beyond the narrow range's black and white are clipped")
    if samples.dtype.kind == "u":
        values.clip(0, 1, out=values)
    else:
        peak = _peak(values[:channels])
        values[:channels] /= peak
    if decoded.cmyk:
        values[:4] = 1 - values[:4]
    metadata = decoded.metadata.for_upright(orientation in (5, 6, 7, 8), notes)
    return Photo(
        pixels=torch.from_numpy(values[:channels]),
        alpha=values[channels] if len(values) > channels else None,
        bands=decoded.bands,
        sample_type=samples.dtype.type,
        bits=decoded.bits,
        peak=peak,
        format=kind,
        metadata=metadata,
        notes=tuple(notes),
    )


def _peak(values: np.ndarray) -> float:
    """What becomes white if floats are written as integers. Hot pixels have no say."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return 1.0
    usual = float(np.quantile(finite, 0.999, method="higher"))
    return max(float(finite.max(where=finite <= 4 * abs(usual), initial=usual)), 1.0)
