"""The boxes that AVIF, HEIC and JPEG XL files are made of, which no library here lists."""

import struct
from collections.abc import Iterator

from ..metadata import Metadata
from .parts import name_of

# What a new AVIF or HEIC file has too, or has applied to its pixels: by the box that it lies in.
_KNOWN = {
    "file": b"ftyp meta mdat free skip",
    "meta": b"hdlr dinf pitm iinf iref iprp iloc idat free",
    "iref": b"dimg auxl cdsc",
    "ipco": b"hvcC av1C ispe pixi colr auxC irot imir clap",
}
_NAMES = {b"thmb": "thumbnail", b"prem": "premultiplied alpha"}
_SQUARE_PIXELS = b"pasp\0\0\0\1\0\0\0\1"


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each one's kind and body."""
    place = 0
    while place < len(data):
        size, start = int.from_bytes(data[place : place + 4]), place + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        end = max(place + size, start) if size else len(data)
        yield data[place + 4 : place + 8], data[start:end]
        place = end


def framed(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body) + 8, kind) + body


def primary_properties(data: bytes) -> dict[bytes, bytes]:
    """The boxes that describe the picture itself, and not its alpha, gain map or thumbnail."""
    meta = _body(data, b"meta")[4:]
    primary, tables = int.from_bytes(_body(meta, b"pitm")[4:]), _body(meta, b"iprp")
    properties, owners = list(boxes(_body(tables, b"ipco"))), _body(tables, b"ipma")
    place = 8
    while place < len(owners):
        item_size, index_size = 4 if owners[0] else 2, 1 + owners[3] % 2
        item, first = int.from_bytes(owners[place : place + item_size]), place + item_size + 1
        place = first + index_size * owners[first - 1]
        if item == primary:
            entries = (owners[at : at + index_size] for at in range(first, place, index_size))
            # The top bit marks a property as essential, and the first has the index one.
            indices = (int.from_bytes(entry) % 2 ** (8 * index_size - 1) for entry in entries)
            found = (properties[index - 1] for index in indices if index)
            return {body[:4] if kind == b"colr" else kind: body for kind, body in found}
    return {}


def cicp_of(properties: dict[bytes, bytes]) -> tuple[int, int] | None:
    return struct.unpack_from(">HH", properties[b"nclx"], 4) if b"nclx" in properties else None


def unread(data: bytes, metadata: Metadata, has_alpha: bool) -> list[str]:
    """What an AVIF or HEIC file holds besides one picture, its alpha and its `metadata`."""
    meta = _body(data, b"meta")[4:]
    links, items = _body(meta, b"iref"), _body(meta, b"iinf")
    properties = _body(_body(meta, b"iprp"), b"ipco")
    lost = [
        _NAMES.get(kind, name_of(kind, "box"))
        for owner, inside in zip(_KNOWN, (data, meta, links[4:], properties))
        for kind, body in boxes(inside)
        if kind not in _KNOWN[owner].split() and kind + body != _SQUARE_PIXELS
    ]
    size, tiles = 4 if links[:1] == b"\1" else 2, 0
    for kind, body in boxes(links[4:]):
        tiles += int.from_bytes(body[size : size + 2]) if kind in (b"dimg", b"thmb") else 0
    kinds = [body[4 + 2 * body[0] :][:4] for _, body in boxes(items[8 if items[0] else 6 :])]
    read = 1 + tiles + has_alpha + bool(metadata.exif) + bool(metadata.xmp)
    if len(kinds) > read or set(kinds) - {b"hvc1", b"av01", b"grid", b"Exif", b"mime"}:
        lost.append("depth map, gain map or other items")
    if metadata.exif and b"Exif" in kinds and metadata.exif not in data:
        lost.append("EXIF's own layout")  # Pillow writes it anew if it lacks the file's rotation
    return lost


def _body(data: bytes, name: bytes) -> bytes:
    return next((body for kind, body in boxes(data) if kind == name), b"")
