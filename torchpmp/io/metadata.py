"""What a file holds besides its pixels, as far as it can go from one format to another."""

import re
from dataclasses import dataclass, replace

from PIL.ExifTags import IFD, Base

from . import exif

_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>))([1-8])""")
# Properties that describe a gain map, a video or more XMP, elsewhere in the old file.
_ATTACHED = rb"Container:Directory|hdrgm:\w+|GCamera:(?:MotionPhoto|MicroVideo)\w*|xmpNote:Has\w+"
_XMP_POINTERS = re.compile(
    rb"""\s(?:%s)=("[^"]*"|'[^']*')|<(%s)>.*?</\2>""" % (_ATTACHED, _ATTACHED), re.S
)
_PLACES = {0x9214, Base.SubjectLocation}  # the first is the subject's area
_PLAIN_COLOUR = {(primaries, curve) for primaries in (1, 2) for curve in (1, 2, 6, 13)}
_RESOLUTION = (Base.XResolution, Base.YResolution, Base.ResolutionUnit)


@dataclass(frozen=True)
class Metadata:
    exif: bytes | None = None  # a TIFF structure, without JPEG's prefix
    xmp: bytes | None = None
    iptc: bytes | None = None
    icc_profile: bytes | None = None
    cicp: tuple[int, int] | None = None  # colour primaries and transfer, as in ITU-T H.273
    gamma: float | None = None  # PNG's gAMA: the power from light to values
    dpi: tuple[float, float] | None = None

    def orientation(self) -> int:
        block, in_xmp = exif.parse(self.exif), _XMP_ORIENTATION.search(self.xmp or b"")
        numbers = block.numbers(Base.Orientation) if block else ()
        return numbers[0] if numbers else int(in_xmp[2]) if in_xmp else 1

    def has_plain_colour(self) -> bool:
        """Whether it would look the same as untagged sRGB, its ICC profile aside."""
        if self.cicp or self.icc_profile:
            return self.cicp is None or self.cicp in _PLAIN_COLOUR
        return not self.gamma or abs(1 / self.gamma - 2.2) < 0.05

    def portable(self) -> tuple["Metadata", list[str]]:
        """For a new file of upright pixels; and the names of what stays behind."""
        block, orientation, behind = exif.parse(self.exif), self.orientation(), []
        tags, dpi = self.exif if block else None, self.dpi or _dpi(block)
        if self.exif and not block:
            behind.append("damaged EXIF")
        xmp, pointers = _XMP_POINTERS.subn(b"", self.xmp or b"")
        if pointers:
            behind.append("links to a gain map, a video or more XMP")
        if orientation in range(2, 9):
            inner = {entry.tag for entry in block.group(IFD.Exif)} if block else set()
            behind += ["subjects' positions"] * bool(inner & _PLACES or b"Region" in xmp)
            behind += ["thumbnail"] * bool(block and block.next)
            tags = exif.upright_block(block, orientation > 4) if block else None
            xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", xmp)
            dpi = (dpi[1], dpi[0]) if dpi and orientation > 4 else dpi
        return replace(self, exif=tags, xmp=xmp or None, dpi=dpi), behind

    def exif_with_dpi(self) -> bytes | None:
        """For formats that have no other place for the resolution."""
        block = exif.Block(self.exif or exif.EMPTY)
        if not self.dpi or _dpi(block):
            return self.exif
        entries = [entry for entry in block.first if entry.tag not in _RESOLUTION]
        for tag, value in zip(_RESOLUTION, self.dpi):
            scale = 10**9 if value < 1 else 100 if value < 2**32 / 101 else 1
            fraction = [min(round(scale * value), 2**32 - 1), scale]
            entries.append(block.entry(tag, exif.RATIONAL, fraction))
        entries.append(block.entry(Base.ResolutionUnit, exif.SHORT, [2]))
        return block.with_first(entries, block.next)


def _dpi(block: exif.Block | None) -> tuple[float, float] | None:
    x, y, unit = (block.numbers(tag) if block else [] for tag in _RESOLUTION)
    scale = {(2,): 1, (): 1, (3,): 2.54}.get(tuple(unit))
    known = len(x) == len(y) == 2 and all(x + y)
    return (scale * x[0] / x[1], scale * y[0] / y[1]) if scale and known else None
