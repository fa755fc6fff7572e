"""A photo in memory, and the formats it can come from and go to."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from .metadata import Metadata

FORMATS = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".heic", ".heif", ".hif"), "HEIC"),
    ".png": "PNG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".avif": "AVIF",
    ".jxl": "JPEG XL",
}
STREAM = Path("-")  # standard input or output
MAX_PIXELS = 250_000_000
HEADER_BYTES = 48
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1")


class PhotoError(ValueError):
    """A file that cannot be read or written. The message is one line, and names the file."""


class Damage(str):
    """A note on what a file lacks. Unlike one on what is dropped, it holds for a plain copy too."""


class UnknownFormatError(PhotoError):
    """A file that is no picture, or one in a format that has no reader here."""


@dataclass(frozen=True)
class Photo:
    """Upright pixels, with all that is needed to write them back as they came."""

    pixels: Tensor  # (C, H, W): grey, RGB, or CMYK as the light that each ink leaves; then bands
    alpha: np.ndarray | None = None  # (H, W), from 0 to 1
    bands: int = 0  # how many of the last channels have no stated meaning
    sample_type: type = np.uint8
    bits: int | None = None  # if fewer than the sample type has
    peak: float = 1.0  # what 1 stands for in a float file
    format: str = "PNG"
    metadata: Metadata = field(default_factory=Metadata)
    notes: tuple[str, ...] = ()  # what was missing from the file, or could not be kept
    stored: bytes = field(default=b"", repr=False)  # the file, as a pipe can be read only once

    @property
    def colours(self) -> int:
        return len(self.pixels) - self.bands

    @property
    def mode(self) -> str:
        return {1: "L", 3: "RGB", 4: "CMYK"}[self.colours] + "A" * (self.alpha is not None)

    def samples(self, sample_type: type, bits: int | None = None) -> np.ndarray:
        """(H, W, C) with alpha last. Floats keep their range; integers are clamped."""
        planes = list(self.pixels.numpy())
        if self.colours == 4:
            planes[:4] = [1 - plane for plane in planes[:4]]
        if sample_type is np.float32:
            planes = [plane * self.peak for plane in planes]
        if self.alpha is not None:
            planes.append(self.alpha)
        if sample_type is not np.float32:
            white = 2**bits - 1 if bits else np.iinfo(sample_type).max
            planes = [
                (np.nan_to_num(x.clip(0, 1)) * white).round().astype(sample_type) for x in planes
            ]
        return np.stack(planes, -1)

    def pillow_image(self) -> Image.Image:
        _, height, width = self.pixels.shape
        return Image.frombytes(self.mode, (width, height), self.samples(np.uint8).tobytes())


class Decoded(NamedTuple):
    """What a format's reader gives."""

    samples: np.ndarray  # (H, W) or (H, W, C), alpha last
    metadata: Metadata
    orientation: int | None = None  # if the metadata's does not apply
    already_upright: bool = False
    cmyk: bool = False
    bands: int = 0
    bits: int | None = None  # if the samples do not fill their type
    premultiplied: bool = False
    narrow_range: bool = False


def format_for(path: Path, photo: Photo | None = None) -> str:
    """The format that an output's name asks for. Standard output takes the `photo`'s own."""
    if path == STREAM and photo is not None:
        return photo.format
    if path.suffix.lower() not in FORMATS:
        raise PhotoError(f"{path}: no format has this extension; use one of {' '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def sniff(header: bytes) -> str | None:
    """The format of a file, from its first `HEADER_BYTES`."""
    boxed = header[4:8] == b"ftyp"
    signatures = {
        "JPEG": header.startswith(b"\xff\xd8\xff"),
        "PNG": header.startswith(b"\x89PNG"),
        "TIFF": header.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
        "WEBP": header.startswith(b"RIFF") and header[8:12] == b"WEBP",
        "BMP": header.startswith(b"BM") and header[15:18] == bytes(3),
        "AVIF": boxed and (b"avif" in header or b"avis" in header),
        "HEIC": boxed and header[8:12] in _HEIC_BRANDS,
        "JPEG XL": header.startswith((b"\xff\x0a", b"\0\0\0\x0cJXL ")),
    }
    return next((name for name, matches in signatures.items() if matches), None)


def check_header(width: int, height: int, pages: int = 1) -> None:
    if width * height > MAX_PIXELS:
        raise PhotoError(
            f"{width}×{height} is over the limit of {MAX_PIXELS // 10**6} megapixels; "
            "crop or shrink it"
        )
    if pages > 1:
        raise PhotoError(f"it has {pages} pages or frames; save each as a file of its own")
