"""What a file holds besides its pixels, and turning both upright."""

import re
from dataclasses import dataclass, replace

import numpy as np
from PIL.ExifTags import Base

from . import exif

_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))([1-8])""")
# Properties that describe a gain map, a video or more XMP, elsewhere in the old file.
_ATTACHED = (
    rb"(?:Container:Directory|hdrgm:\w+|GCamera:(?:MotionPhoto|MicroVideo)\w*|xmpNote:Has\w+)"
)
_XMP_POINTERS = re.compile(
    rb"""\s%s=("[^"]*"|'[^']*')|<(%s)>.*?</\2>""" % (_ATTACHED, _ATTACHED), re.S
)
_PLAIN_COLOUR = {(primaries, curve) for primaries in (1, 2) for curve in (1, 2, 6, 13)}


@dataclass(frozen=True)
class Metadata:
    exif: bytes | None = None  # a TIFF structure, without JPEG's prefix
    xmp: bytes | None = None
    iptc: bytes | None = None
    comment: bytes | None = None  # JPEG's
    text: tuple[bytes, ...] = ()  # PNG's chunks, each with its type
    icc_profile: bytes | None = None
    cicp: tuple[int, int] | None = None  # colour primaries and transfer, as in ITU-T H.273
    png_colour: tuple[bytes, ...] = ()  # the gAMA, cHRM and sRGB chunks
    dpi: tuple[float, float] | None = None

    def orientation(self) -> int:
        block, in_xmp = exif.parse(self.exif), _XMP_ORIENTATION.search(self.xmp or b"")
        numbers = block.numbers(block.first, Base.Orientation) if block else ()
        return numbers[0] if numbers else int(in_xmp[2]) if in_xmp else 1

    def png_gamma(self) -> float | None:
        """The power from values to light that a gAMA chunk states."""
        values = [int.from_bytes(chunk[4:]) for chunk in self.png_colour if chunk[:4] == b"gAMA"]
        return 100_000 / values[0] if values and values[0] else None

    def has_plain_colour(self) -> bool:
        """Whether it would look the same as untagged sRGB, its ICC profile aside."""
        if self.cicp or self.icc_profile:
            return self.cicp is None or self.cicp in _PLAIN_COLOUR
        return abs((self.png_gamma() or 2.2) - 2.2) < 0.05

    def for_upright(self, swapped: bool, notes: list[str]) -> "Metadata":
        """For pixels that have been turned, and that no longer come with the old file's extras."""
        block, xmp = exif.parse(self.exif), self.xmp
        if self.exif and not block:
            notes.append("its EXIF is damaged, and is dropped")
        if xmp and _XMP_POINTERS.search(xmp):
            notes.append("its gain map, video or extended XMP is dropped")
            xmp = _XMP_POINTERS.sub(b"", xmp)
        dpi = self.dpi or (block and block.dpi())
        return replace(
            self,
            exif=exif.upright_block(block, swapped) if block else None,
            xmp=xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", xmp),
            dpi=(dpi[1], dpi[0]) if dpi and swapped else dpi or None,
        )

    def exif_with_dpi(self) -> bytes | None:
        """For formats that have no other place for the resolution."""
        block = exif.Block(self.exif or exif.EMPTY)
        if not self.dpi or block.dpi():
            return self.exif
        return block.with_first(block.first | exif.resolution(block, self.dpi))


def upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """(H, W, C) samples as a viewer would show them."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples
