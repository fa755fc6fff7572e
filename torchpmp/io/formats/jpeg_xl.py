"""JPEG XL. imagecodecs does the pixels, and the metadata lies in boxes beside them."""

import struct
from collections.abc import Iterator

import imagecodecs
import numpy as np

from ..curves import toned
from ..metadata import Metadata
from ..photo import Decoded, Photo, check_header
from . import pillow
from .jpeg_xl_header import read_header, with_12_bits, with_transfer

HOLDS = {"exif", "xmp", "dpi", "depth"}
_CONTAINER = b"\0\0\0\x0cJXL \r\n\x87\n" + b"\0\0\0\x14ftypjxl \0\0\0\0jxl "


def decode(data: bytes, notes: list[str]) -> Decoded:
    boxes = {kind: body for kind, _, body in reversed(list(_boxes(data)))}
    start = _stream_start(data)
    header = read_header(data[start:])
    check_header(header.width, header.height)
    bits, cicp = header.bits, header.cicp
    if header.comes_linear and bits == 8:  # which would leave the shadows a few levels
        data, bits = data[:start] + with_12_bits(data[start:]), 12
    samples, exif = imagecodecs.jpegxl_decode(data), boxes.get(b"Exif")
    floats = samples.dtype.kind == "f"
    if header.comes_linear:
        notes.append("its colours are converted to sRGB, as its JPEG XL profile cannot be read")
        if floats or header.premultiplied:
            cicp = (1, 8)
        else:
            samples, bits = _as_srgb(samples / (2**bits - 1), header.bits), header.bits
    elif cicp is None:
        notes.append("its colours are taken as sRGB, as its JPEG XL profile cannot be read")
    exif = exif and exif[4 + int.from_bytes(exif[:4]) :]
    return Decoded(
        samples.astype(np.float32) if floats else samples,
        Metadata(exif, boxes.get(b"xml "), cicp=cicp),
        already_upright=True,
        bits=None if floats else bits,
        premultiplied=header.premultiplied,
    )


def _as_srgb(light: np.ndarray, bits: int) -> np.ndarray:
    light = np.atleast_3d(light)
    colour = light[..., : 1 if light.shape[2] < 3 else 3]
    colour[:] = np.where(colour < 0.0031308, 12.92 * colour, 1.055 * colour ** (1 / 2.4) - 0.055)
    return (light * (2**bits - 1)).round().astype(np.uint8 if bits <= 8 else np.uint16)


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
    start = _stream_start(stream)
    linear = toned(photo).gamma == 1
    stream = stream[:start] + with_transfer(stream[start:], 8 if linear else 13)
    return stream + extra if start else _CONTAINER + extra + _box(b"jxlc", stream)


def _box(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I4s", len(body) + 8, kind) + body


def _stream_start(data: bytes) -> int:
    skipped = {b"jxlc": 0, b"jxlp": 4}
    return next((start + skipped[kind] for kind, start, _ in _boxes(data) if kind in skipped), 0)


def _boxes(data: bytes) -> Iterator[tuple[bytes, int, bytes]]:
    """Each one's kind, the offset of its body, and that body."""
    place = 0
    while data.startswith(_CONTAINER[:12]) and place + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, place)
        start = place + (16 if size == 1 else 8)
        size = int.from_bytes(data[place + 8 : start]) if size == 1 else size or len(data)
        body, place = data[start : place + size], place + max(size, 8)
        if kind == b"brob" and body[:4] in (b"Exif", b"xml "):
            kind, body = body[:4], bytes(imagecodecs.brotli_decode(body[4:]))
        yield kind, start, body
