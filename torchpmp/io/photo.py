"""A photo in memory, and the formats it can come from and go to."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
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
WITH_WHITE = (np.uint8, np.uint16)  # other types hold measurements, in any range
_DIMMEST = 0.01  # floats that all lie below this would be black
_FEW_COUNTS = 16  # from the least value to the greatest
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1")


class PhotoError(ValueError):
    """A file that cannot be read or written. The message is one line, and names the file."""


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
    peak: float = 1.0  # what 1 stands for, if the sample type has no white of its own
    no_data: float | None = None  # the stored value that `pixels` has as NaN
    format: str = "PNG"
    lossless: bool = False  # in a format that could have been lossy
    orientation: int = 1  # of the file's pixels, as in EXIF
    metadata: Metadata = field(default_factory=Metadata)
    extras: tuple[str, ...] = ()  # the names of what only a rewrite of its own file keeps
    lost: tuple[str, ...] = ()  # and of what no new file keeps
    notes: tuple[str, ...] = ()  # what was missing from the file
    stored: bytes = field(default=b"", repr=False)  # the file, as a pipe can be read only once

    @classmethod
    def of(
        cls,
        samples: np.ndarray,
        metadata: Metadata,
        *,
        cmyk: bool = False,
        inverted: bool = False,
        premultiplied: bool = False,
        **fields: Any,
    ) -> "Photo":
        """From a file's (H, W) or (H, W, C) samples, with alpha last."""
        photo = cls(torch.empty(0), **{"orientation": metadata.orientation(), **fields})
        samples = turned(np.atleast_3d(samples).transpose(2, 0, 1), photo.orientation)
        colours = 4 if cmyk else 1 if len(samples) - photo.bands < 3 else 3
        values = np.array(samples, np.result_type(samples, np.float32), order="C")
        pixels, alpha = np.split(values, [colours + photo.bands])
        kind, lost = samples.dtype.type, list(photo.lost)
        if values.itemsize > 4 and not np.array_equal(np.float32(values), values, equal_nan=True):
            lost.append("precision beyond 24 bits")
        if photo.no_data is not None:
            pixels[photo.absent(samples[: len(pixels)])] = np.nan
        white = _white(kind, photo.bits)
        alpha /= white
        if premultiplied and len(alpha):
            if pixels[:colours, alpha[0] <= 0].any():
                lost.append("colour under transparent pixels")
            pixels[:colours] /= np.where(alpha > 0, alpha, np.inf)
        peak = 1.0 if kind in WITH_WHITE else _peak(pixels)
        pixels /= white if kind in WITH_WHITE else peak
        if cmyk or inverted:
            pixels[:colours] = 1 - pixels[:colours]
        return replace(
            photo,
            pixels=torch.from_numpy(pixels).float(),
            alpha=alpha[0].astype(np.float32) if len(alpha) else None,
            sample_type=kind,
            peak=peak,
            metadata=metadata,
            extras=photo.extras + ("premultiplied alpha",) * premultiplied,
            lost=tuple(lost),
        )

    @property
    def colours(self) -> int:
        return len(self.pixels) - self.bands

    @property
    def depth(self) -> int:
        return self.bits or 8 * np.dtype(self.sample_type).itemsize

    @property
    def unit(self) -> float:
        """The stored value that the layer sees as 1."""
        return _white(self.sample_type, self.bits) if self.sample_type in WITH_WHITE else 1

    @property
    def full_scale(self) -> float:
        """The stored value of a 1 in `pixels`."""
        return self.unit * self.peak

    @property
    def mode(self) -> str:
        return {1: "L", 3: "RGB", 4: "CMYK"}[self.colours] + "A" * (self.alpha is not None)

    def needs_fractions(self) -> bool:
        """Whether it has so few counts that rounding them would lose detail, and light."""
        if np.issubdtype(self.sample_type, np.floating) or self.depth < 8:
            return False
        pixels = self.pixels.numpy()
        span = np.fmax.reduce(pixels, None) - np.fmin.reduce(pixels, None)
        if not span * self.full_scale < _FEW_COUNTS:
            return False
        counts = pixels * self.full_scale
        return bool((abs(counts - counts.round()) > 0.1).any())

    def samples(self, sample_type: type, bits: int | None = None) -> np.ndarray:
        """(H, W, C) with alpha last. Floats keep their range; integers are clamped."""
        white, planes = _white(sample_type, bits), list(self.pixels.numpy())
        if self.colours == 4:
            planes[:4] = [1 - plane for plane in planes[:4]]
        scales = [white if sample_type in WITH_WHITE else self.peak] * len(planes)
        if self.alpha is not None:
            planes, scales = [*planes, self.alpha], [*scales, white]
        samples = np.empty((*planes[0].shape, len(planes)), sample_type)
        number = np.result_type(sample_type, np.float32).type
        highest = np.nextafter(number(white), 0)  # as the largest integers are no floats
        for index, (plane, scale) in enumerate(zip(planes, scales)):
            values = plane * number(scale)
            if samples.dtype.kind != "f":
                lowest = -white - 1 if samples.dtype.kind == "i" else 0
                values = np.nan_to_num(values.clip(lowest, highest)).round()
            samples[..., index] = values
        if self.no_data is not None and (sample_type, bits) == (self.sample_type, self.bits):
            stored = np.moveaxis(samples, -1, 0)[: len(self.pixels)]
            if samples.dtype.kind != "f":  # a value that was clamped must not become a hole
                stored[self.absent(stored)] = self.no_data + (1 if self.no_data < white else -1)
            stored[self.pixels.isnan().numpy()] = self.no_data
        return samples

    def absent(self, stored: np.ndarray) -> np.ndarray:
        """Which (C, H, W) samples are `no_data`. In a picture, one channel alone is often 0."""
        equal = stored == stored.dtype.type(self.no_data)
        is_picture = stored.dtype.type in WITH_WHITE and not self.bands
        return equal & equal.all(0) if is_picture else equal

    def as_stored(self) -> "Photo":
        """Turned back to lie as in its file."""
        back = undoing(self.orientation)
        pixels = torch.from_numpy(turned(self.pixels.numpy(), back).copy())
        alpha = None if self.alpha is None else turned(self.alpha, back)
        return replace(self, pixels=pixels, alpha=alpha)


def turned(planes: np.ndarray, orientation: int) -> np.ndarray:
    """(..., H, W) planes as a viewer would show them."""
    if orientation in (5, 6, 7, 8):
        planes = planes.swapaxes(-1, -2)
    if orientation in (2, 3, 6, 7):
        planes = planes[..., ::-1]
    return planes[..., ::-1, :] if orientation in (3, 4, 7, 8) else planes


def undoing(orientation: int) -> int:
    return {6: 8, 8: 6}.get(orientation, orientation)


def _white(sample_type: type, bits: int | None) -> int:
    if np.issubdtype(sample_type, np.floating):
        return 1
    return 2**bits - 1 if bits else np.iinfo(sample_type).max


def _peak(values: np.ndarray) -> float:
    """What becomes white: 1 for values that seem to run from 0 to 1. Hot pixels have no say."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return 1.0
    usual = float(np.quantile(finite, 0.999, method="higher"))
    peak = float(finite.max(where=finite <= 4 * abs(usual), initial=usual))
    return peak if peak > 1 or (peak > 0 and finite.max() < _DIMMEST) else 1.0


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


def on_one_scale(photos: Sequence[Photo]) -> list[Photo]:
    """Pictures of one scene. Each float file was divided by its own peak, and now all by one."""
    white = max(photo.peak for photo in photos)
    return [replace(each, pixels=each.pixels * (each.peak / white), peak=white) for each in photos]
