"""A photo in memory, and the formats it can come from and go to."""

from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType

import numpy as np
from PIL import Image
from torch import Tensor

FORMATS = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".heic", ".heif"), "HEIC"),
    ".png": "PNG",
    ".webp": "WEBP",
    ".bmp": "BMP",
}
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1")


class PhotoError(ValueError):
    """A file that cannot be read or written. The message is one line, and names the file."""


@dataclass(frozen=True)
class Photo:
    """Upright pixels, with all that is needed to write them back as they came."""

    pixels: Tensor  # (C, H, W): grey, RGB, or CMYK as the light that each ink leaves
    alpha: np.ndarray | None = None  # (H, W), from 0 to 1
    sample_type: type = np.uint8
    peak: float = 1.0  # what 1 stands for in a float file
    format: str = "PNG"
    exif: Image.Exif = field(default_factory=Image.Exif)
    icc_profile: bytes | None = None
    dpi: tuple[float, float] | None = None


def format_for(path: Path) -> str:
    """The format that an output's name asks for."""
    if path.suffix.lower() not in FORMATS:
        raise PhotoError(f"{path}: no format has this extension; use one of {' '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def sniff(header: bytes) -> str | None:
    """The format of a file, from its first 32 bytes."""
    signatures = {
        "JPEG": header.startswith(b"\xff\xd8\xff"),
        "PNG": header.startswith(b"\x89PNG"),
        "TIFF": header.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
        "WEBP": header.startswith(b"RIFF") and header[8:12] == b"WEBP",
        "BMP": header.startswith(b"BM") and header[15:18] == bytes(3),
        "HEIC": header[4:8] == b"ftyp" and header[8:12] in _HEIC_BRANDS,
    }
    return next((name for name, matches in signatures.items() if matches), None)


def heic_library() -> ModuleType:
    try:
        import pillow_heif
    except ImportError:
        raise PhotoError("HEIC needs the `heic` extra: pip install pillow-heif") from None
    return pillow_heif
