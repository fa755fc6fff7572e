"""EXIF as the bytes that it came in.

Libraries decode tags and write them anew, which mangles text that is not ASCII and moves maker
notes, whose offsets count from the start of the block. So a block is only patched or added to.
"""

import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from PIL.ExifTags import IFD, Base

BYTE, SHORT, LONG, RATIONAL, UNDEFINED = 1, 3, 4, 5, 7
EMPTY = b"MM\0*\0\0\0\x08" + bytes(6)
_SIZES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8), 1))
_CODES = {BYTE: "B", SHORT: "H", LONG: "I", RATIONAL: "I", 13: "I", 16: "Q", 18: "Q"}
_GROUPS = (IFD.Exif, IFD.GPSInfo)
# About the shot and its place on the Earth, and not about how its pixels were stored.
_DESCRIPTIVE = {269, 270, 271, 272, 282, 283, 285, 296, 305, 306, 315, 316, 318, 319, 33432}
_DESCRIPTIVE |= {
    18246,
    18249,
    *range(40091, 40096),
    33550,
    33922,
    34264,
    34735,
    34736,
    34737,
    42113,
}
_ACROSS_AND_DOWN = (
    (Base.ImageWidth, Base.ImageLength),
    (Base.ExifImageWidth, Base.ExifImageHeight),
    (Base.XResolution, Base.YResolution),
    (Base.FocalPlaneXResolution, Base.FocalPlaneYResolution),
)
_FARTHEST_MAKER_NOTE = 40_000


class Entry(NamedTuple):
    kind: int
    value: bytes
    offset: int | None = None  # where the value lies in its block


Directory = dict[int, Entry]


class Block:
    """A TIFF structure: an EXIF block, or a whole TIFF file."""

    def __init__(self, data: bytes) -> None:
        self.data, self.order = data, {b"II": "<", b"MM": ">"}[data[:2]]
        big = b"+" in data[2:4]
        self._count, self._word = ("Q", "Q") if big else ("H", "I")
        self.start = self._read(self._word, 8 if big else 4)
        self.first = self.directory(self.start)

    def directory(self, offset: int) -> Directory:
        """The entries that are whole."""
        word, entries = struct.calcsize(self._word), {}
        first = offset + struct.calcsize(self._count)
        budget = 4 * len(self.data)  # entries may overlap, but not without end
        for index in range(self._read(self._count, offset)):
            place = first + index * (4 + 2 * word)
            tag, kind, count = struct.unpack_from(f"{self.order}HH{self._word}", self.data, place)
            size, start = _SIZES.get(kind, 0) * count, place + 4 + word
            start = self._read(self._word, start) if size > word else start
            if 0 < size <= min(len(self.data) - start, budget):
                budget -= size
                entries[tag] = Entry(kind, self.data[start : start + size], start)
        return entries

    def group(self, tag: int) -> Directory:
        with suppress(struct.error, IndexError):  # broken EXIF is no reason to refuse a photo
            return self.directory(self.numbers(self.first, tag)[0])
        return {}

    def numbers(self, directory: Directory, tag: int) -> tuple[int, ...]:
        if tag not in directory or directory[tag].kind not in _CODES:
            return ()
        code, value = self.order + _CODES[directory[tag].kind], directory[tag].value
        return tuple(number for (number,) in struct.iter_unpack(code, value))

    def entry(self, kind: int, *numbers: int) -> Entry:
        return Entry(kind, struct.pack(f"{self.order}{len(numbers)}{_CODES[kind]}", *numbers))

    def dpi(self) -> tuple[float, float] | None:
        unit = {(2,): 1, (): 1, (3,): 2.54}.get(self.numbers(self.first, Base.ResolutionUnit))
        x, y = (self.numbers(self.first, tag) for tag in (Base.XResolution, Base.YResolution))
        known = unit and len(x) == len(y) == 2 and all(x + y)
        return (unit * x[0] / x[1], unit * y[0] / y[1]) if unit and known else None

    def descriptive(self) -> Directory:
        return {tag: self.first[tag] for tag in self.first.keys() & {*_DESCRIPTIVE, *_GROUPS}}

    def with_first(self, entries: Directory) -> bytes:
        """The block with a new first directory at its end. Nothing in it moves."""
        data, start = _appended(self.data, entries, self.order)
        return data[:4] + struct.pack(f"{self.order}I", start) + data[8:]

    def _read(self, code: str, offset: int) -> int:
        return struct.unpack_from(self.order + code, self.data, offset)[0]


def parse(data: bytes | None) -> Block | None:
    with suppress(struct.error, KeyError):
        return Block(data.removeprefix(b"Exif\0\0")) if data else None
    return None


def upright_block(block: Block, swapped: bool) -> bytes:
    """Without its orientation and its link to a thumbnail, which would show the old pixels."""
    data, first = bytearray(block.data), dict(block.first)
    if swapped:
        for directory in (first, block.group(IFD.Exif)):
            for tags in _ACROSS_AND_DOWN:
                _swap(data, *map(directory.get, tags))
    count = struct.unpack_from(f"{block.order}H", data, block.start)[0]
    rows = [bytes(data[at : at + 12]) for at in range(block.start + 2, len(data), 12)[:count]]
    rows = [row for row in rows if row[:2] != struct.pack(f"{block.order}H", Base.Orientation)]
    table = struct.pack(f"{block.order}H", len(rows)) + b"".join(rows)
    data[block.start : block.start + 12 * count + 6] = table.ljust(12 * count + 6, b"\0")
    return bytes(data)


def block_of_tiff(file: Block, without: Iterable[int], notes: list[str]) -> bytes:
    """The descriptive tags of a TIFF file, as a block of their own."""
    order = file.order
    data = (b"II*\0" if order == "<" else b"MM\0*") + bytes(4)
    groups = {tag: _loose(file.group(tag)) for tag in _GROUPS}
    groups[IFD.Exif].pop(IFD.Interop, None)  # a pointer that would lead nowhere
    note = file.group(IFD.Exif).get(Base.MakerNote)
    if note and note.offset and 8 <= note.offset < _FARTHEST_MAKER_NOTE:
        data = data.ljust(note.offset, b"\0") + note.value
        groups[IFD.Exif][Base.MakerNote] = note
    elif groups[IFD.Exif].pop(Base.MakerNote, None):
        notes.append("its maker notes are dropped, as they cannot be moved")
    first = _loose({t: e for t, e in file.descriptive().items() if t not in {*_GROUPS, *without}})
    for tag, entries in groups.items():
        if entries:
            data, start = _appended(data, entries, order)
            first[tag] = file.entry(LONG, start)
    data, start = _appended(data, first, order)
    return data[:4] + struct.pack(f"{order}I", start) + data[8:] if first else b""


def resolution(block: Block, dpi: tuple[float, float]) -> Directory:
    scales = [100 if 1 <= value < 2**32 / 101 else 1 if value > 1 else 10**9 for value in dpi]
    x, y = (block.entry(RATIONAL, min(round(s * v), 2**32 - 1), s) for s, v in zip(scales, dpi))
    return {Base.XResolution: x, Base.YResolution: y, Base.ResolutionUnit: block.entry(SHORT, 2)}


def _loose(entries: Directory) -> Directory:
    return {tag: entry._replace(offset=None) for tag, entry in entries.items()}


def _swap(data: bytearray, a: Entry | None, b: Entry | None) -> None:
    if not (a and b and a.offset and b.offset):
        return
    # A value that lies in its entry moves with its kind and count, which may differ.
    before, size = (6, 10) if max(len(a.value), len(b.value)) <= 4 else (0, len(a.value))
    if before or len(b.value) == size:
        one, other = (slice(at - before, at - before + size) for at in (a.offset, b.offset))
        data[one], data[other] = data[other], data[one]


def _appended(data: bytes, entries: Directory, order: str) -> tuple[bytes, int]:
    """`data` with a directory and its new values added, and that directory's offset."""
    rows = []
    for tag, (kind, value, offset) in sorted(entries.items()):
        if len(value) > 4 and offset is None:
            data += bytes(len(data) % 2)
            offset, data = len(data), data + value
        field = struct.pack(f"{order}I", offset) if len(value) > 4 else value.ljust(4, b"\0")
        rows.append(struct.pack(f"{order}HHI", tag, kind, len(value) // _SIZES[kind]) + field)
    data += bytes(len(data) % 2)
    return data + struct.pack(f"{order}H", len(rows)) + b"".join(rows) + bytes(4), len(data)
