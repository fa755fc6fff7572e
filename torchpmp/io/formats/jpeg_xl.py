"""JPEG XL. imagecodecs does the pixels, and the metadata lies in boxes beside them."""

import re
import struct
from collections.abc import Iterator

import imagecodecs
import numpy as np

from ..curves import toned
from ..metadata import Metadata
from ..photo import Decoded, Photo, check_header
from . import pillow
from .jpeg_xl_header import read_header, with_transfer

HOLDS = {"exif", "xmp", "dpi", "depth"}
_CONTAINER = b"\0\0\0\x0cJXL \r\n\x87\n" + b"\0\0\0\x14ftypjxl \0\0\0\0jxl "


def decode(data: bytes, notes: list[str]) -> Decoded:
    boxes = dict(reversed(list(_boxes(data))))
    header = read_header(boxes.get(b"jxlc") or boxes.get(b"jxlp", b"")[4:] or data)
    check_header(header.width, header.height)
    if header.cicp is None:
        notes.append("its colours are taken as sRGB, as its JPEG XL profile cannot be read")
    samples, exif = imagecodecs.jpegxl_decode(data), boxes.get(b"Exif")
    exif = exif and exif[4 + int.from_bytes(exif[:4]) :]
    metadata = Metadata(exif, boxes.get(b"xml "), cicp=header.cicp)
    if samples.dtype.kind == "f":
        return Decoded(samples.astype(np.float32), metadata, already_upright=True)
    return Decoded(samples, metadata, already_upright=True, bits=header.bits)


def encode(photo: Photo, notes: list[str]) -> bytes:
    samples = photo.samples(photo.sample_type)
    lossy = photo.sample_type is np.uint8 and photo.alpha is None
    stream = bytes(
        imagecodecs.jpegxl_encode(samples, pillow.QUALITY if lossy else None, lossless=not lossy)
    )
    exif = photo.metadata.exif_with_dpi()
    boxes = {b"Exif": exif and bytes(4) + exif, b"xml ": photo.metadata.xmp}
    extra = b"".join(_box(kind, body) for kind, body in boxes.items() if body)
    # imagecodecs calls all deep samples linear.
    start = re.search(rb"^(?=\xff\x0a)|jxlc|jxlp\0{4}", stream).end()  # type: ignore[union-attr]
    linear = toned(photo).gamma == 1
    stream = stream[:start] + with_transfer(stream[start:], 8 if linear else 13)
    return stream + extra if start else _CONTAINER + extra + _box(b"jxlc", stream)


def _box(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body) + 8, kind) + body


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    place = 0
    while data.startswith(_CONTAINER[:12]) and place + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, place)
        start = place + (16 if size == 1 else 8)
        size = int.from_bytes(data[place + 8 : start]) if size == 1 else size or len(data)
        body, place = data[start : place + size], place + max(size, 8)
        yield (
            (body[:4], bytes(imagecodecs.brotli_decode(body[4:])))
            if kind == b"brob"
            else (kind, body)
        )
