"""Reading a photo of any kind, by its content and not its name."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from PIL import Image, PngImagePlugin

from .folders import RAW_SUFFIXES
from .formats import CODECS
from .photo import HEADER_BYTES, STREAM, Photo, PhotoError, UnknownFormatError, sniff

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
    try:
        return decoded(data, kind)
    except PhotoError as error:
        raise PhotoError(f"{path}: {error}") from error
    except MemoryError as error:
        raise PhotoError(f"{path}: {_NO_MEMORY}") from error
    except Exception as error:  # decoders raise all sorts on a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        known = isinstance(error, NotImplementedError) or "unsupported" in cause.lower()
        what = f"this kind of {kind} is not supported" if known else "cut off or damaged"
        raise PhotoError(f"{path}: {what} ({cause})") from error


def decoded(data: bytes, kind: str) -> Photo:
    with quiet_decoders():
        photo = CODECS[kind].decode(data)
    metadata, behind = photo.metadata.portable()
    extras = (*photo.extras, *behind)
    return replace(photo, format=kind, metadata=metadata, extras=extras, stored=data)


@contextmanager
def quiet_decoders() -> Iterator[None]:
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
