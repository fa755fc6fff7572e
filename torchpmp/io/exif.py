"""EXIF blocks and TIFF files as the bytes that they came in.

Libraries decode tags and write them anew, which mangles text that is not ASCII and moves maker
notes, whose offsets count from the start of the block. So a block is only ever added to.
"""

import struct
from contextlib import suppress
from typing import NamedTuple

from PIL.ExifTags import IFD, Base
from tifffile import TIFF

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED, LONG8 = 1, 2, 3, 4, 5, 7, 16
EMPTY = b"MM\0*\0\0\0\x08" + bytes(6)
GROUPS = {IFD.Exif, IFD.GPSInfo}
# About the shot, and not about how its pixels were stored: TIFF's own, Windows' and GeoTIFF's.
DESCRIPTIVE = {269, 270, 271, 272, 274, 282, 283, 285, 296, 305, 306, 315, 316, 318, 319, 33432}
DESCRIPTIVE |= {18246, 18249, *range(40091, 40096)}
DESCRIPTIVE |= {33550, 33922, 34264, 34735, 34736, 34737, 42113}
_ACROSS_TO_DOWN = {256: 257, 282: 283, 40962: 40963, 41486: 41487}  # sizes and resolutions
_SWAPPED = _ACROSS_TO_DOWN | {down: across for across, down in _ACROSS_TO_DOWN.items()}
_FARTHEST_MAKER_NOTE = 40_000


class Entry(NamedTuple):
    tag: int
    kind: int
    length: int  # in values
    field: bytes  # the values if they fit, or else their offset


class Block:
    """A TIFF structure, with the entries of its first directory and the offset of the next."""

    def __init__(self, data: bytes, start: int | None = None) -> None:
        self.data, self.order = bytearray(data), {b"II": "<", b"MM": ">"}[data[:2]]
        self.big = b"+" in data[2:4]
        self._count = struct.Struct(self.order + ("Q" if self.big else "H"))
        self._word = struct.Struct(self.order + ("Q" if self.big else "I"))
        self._row = struct.Struct(self.order + ("HHQ8s" if self.big else "HHI4s"))
        start = start or self._word.unpack_from(data, self._word.size)[0]
        self.first, self.next = self._directory(start)

    def group(self, tag: int) -> list[Entry]:
        with suppress(struct.error, IndexError):  # broken EXIF is no reason to refuse a photo
            return self._directory(self.numbers(tag)[0])[0]
        return []

    def find(self, tag: int) -> Entry | None:
        return next((entry for entry in self.first if entry.tag == tag), None)

    def offset(self, entry: Entry) -> int:
        return self._word.unpack(entry.field)[0]

    def value(self, entry: Entry | None) -> bytes:
        """Empty unless it is whole."""
        if entry is None:
            return b""
        size = entry.length * _size(entry.kind)
        start = self.offset(entry)
        value = entry.field[:size] if size <= self._word.size else self.data[start : start + size]
        return bytes(value) if len(value) == size else b""

    def numbers(self, tag: int) -> list[int]:
        entry = self.find(tag)
        if entry is None or entry.kind not in (SHORT, LONG, RATIONAL, 13, LONG8, 18):
            return []
        code = self.order + TIFF.DATA_FORMATS[entry.kind][-1]
        return [number for (number,) in struct.iter_unpack(code, self.value(entry))]

    def entry(self, tag: int, kind: int, value: bytes | list[int]) -> Entry:
        """A new entry. A value that does not fit in it is added to the block."""
        if isinstance(value, list):
            value = struct.pack(f"{self.order}{len(value)}{TIFF.DATA_FORMATS[kind][-1]}", *value)
        field = value if len(value) <= self._word.size else self._word.pack(self._add(value))
        return Entry(tag, kind, len(value) // _size(kind), field)

    def add_directory(self, entries: list[Entry], following: int = 0) -> int:
        rows = [self._row.pack(*entry) for entry in sorted(entries, key=lambda entry: entry.tag)]
        return self._add(self._count.pack(len(rows)) + b"".join(rows) + self._word.pack(following))

    def with_first(self, entries: list[Entry], following: int = 0) -> bytes:
        """The block with a new first directory at its end. Nothing in it moves."""
        self._word.pack_into(self.data, self._word.size, self.add_directory(entries, following))
        return bytes(self.data)

    def _add(self, value: bytes) -> int:
        self.data += bytes(len(self.data) % 2) + value
        return len(self.data) - len(value)

    def _directory(self, offset: int) -> tuple[list[Entry], int]:
        start = offset + self._count.size
        end = start + self._row.size * self._count.unpack_from(self.data, offset)[0]
        entries = [Entry(*row) for row in self._row.iter_unpack(self.data[start:end])]
        link = self.data[end : end + self._word.size].ljust(self._word.size, b"\0")
        return entries, self._word.unpack(link)[0]


def parse(data: bytes | None) -> Block | None:
    with suppress(struct.error, KeyError, OverflowError):
        return Block(data) if data else None
    return None


def upright_block(block: Block, swapped: bool) -> bytes:
    """Without its orientation, and without its thumbnail, which would lie on its side."""

    def turned(entries: list[Entry]) -> list[Entry]:
        names = _SWAPPED if swapped else {}
        return [entry._replace(tag=names.get(entry.tag, entry.tag)) for entry in entries]

    first = turned([entry for entry in block.first if entry.tag != Base.Orientation])
    if swapped and (group := block.group(IFD.Exif)):
        pointer = block.entry(IFD.Exif, LONG, [block.add_directory(turned(group))])
        first = [pointer if entry.tag == IFD.Exif else entry for entry in first]
    return block.with_first(first)


def block_of_tiff(file: Block, tags: set[int]) -> tuple[bytes | None, list[str]]:
    """Some tags of a TIFF file, with its groups, as a block of their own; and what stays behind."""
    block = Block(b"II*\0\x08" + bytes(9) if file.order == "<" else EMPTY)

    def copied(entries: list[Entry]) -> list[Entry]:
        return [block.entry(e.tag, e.kind, value) for e in entries if (value := file.value(e))]

    pinned, behind = [], []
    for note in (entry for entry in file.group(IFD.Exif) if entry.tag == Base.MakerNote):
        if not file.big and len(block.data) <= file.offset(note) < _FARTHEST_MAKER_NOTE:
            block.data = block.data.ljust(file.offset(note), b"\0") + file.value(note)
            pinned.append(note)
        else:
            behind.append("maker notes")
    first = copied([entry for entry in file.first if entry.tag in tags])
    for tag in GROUPS:
        group = copied([e for e in file.group(tag) if e.tag not in (Base.MakerNote, IFD.Interop)])
        if group := group + (pinned if tag == IFD.Exif else []):
            first.append(block.entry(tag, LONG, [block.add_directory(group)]))
    return block.with_first(first) if first else None, behind


def _size(kind: int) -> int:
    return struct.calcsize("<" + TIFF.DATA_FORMATS.get(kind, ""))
