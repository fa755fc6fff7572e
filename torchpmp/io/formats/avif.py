"""AVIF. Pillow knows its metadata but only 8 bits, and imagecodecs its depths but no metadata."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np

from ..photo import Decoded, Photo
from . import pillow

HOLDS = {"exif", "xmp", "icc_profile", "cicp", "dpi", "depth"}
_COLOUR_BOX = b"colrnclx"


def decode(data: bytes, notes: list[str]) -> Decoded:
    image = pillow.opened(data)
    properties = _primary_properties(data)
    # The tiles of a grid hold the codec's settings, and not the grid.
    flags = next(
        (box[6] for box in properties if box[:4] == b"av1C"), data[data.index(b"av1C") + 6]
    )
    bits = None if not flags & 0x40 else 12 if flags & 0x20 else 10
    colour = next((box[8:] for box in properties if box.startswith(_COLOUR_BOX)), b"")
    cicp = struct.unpack_from(">HH", colour) if colour else None
    samples = imagecodecs.avif_decode(data) if bits else pillow.samples_of(image)
    samples = _cropped(samples, next((box[4:] for box in properties if box[:4] == b"clap"), b""))
    return Decoded(samples, replace(pillow.metadata_of(image.info), cicp=cicp), bits=bits)


def encode(photo: Photo, notes: list[str]) -> bytes:
    kept, deep = photo.metadata, photo.sample_type is not np.uint8
    options = pillow.keywords(kept, kept.exif_with_dpi())
    if deep and not kept.icc_profile:
        if options:
            notes.append("its EXIF, XMP and dpi are dropped, as deep AVIF is written without them")
        bits = 10 if (photo.bits or 16) <= 10 else 12
        primaries, transfer = kept.cicp or (1, 13)
        colour: dict[str, Any] = {
            "primaries": primaries,
            "transfer": transfer,
            "bitspersample": bits,
        }
        return bytes(
            imagecodecs.avif_encode(photo.samples(np.uint16, bits), pillow.QUALITY, **colour)
        )
    if deep:
        notes.append("it is written with 8 bits, so that its colour profile can be kept")
    data = pillow.saved(photo, "AVIF", quality=pillow.QUALITY, subsampling="4:4:4", **options)
    before, box, after = data.partition(_COLOUR_BOX)
    return before + box + struct.pack(">HH", *kept.cicp) + after[4:] if box and kept.cicp else data


def _primary_properties(data: bytes) -> list[bytes]:
    """The boxes that describe the picture itself, and not its alpha, gain map or thumbnail."""

    def body(boxes: bytes, name: bytes) -> bytes:
        return next((box[4:] for box in _boxes(boxes) if box[:4] == name), b"")

    meta = body(data, b"meta")[4:]
    primary, tables = int.from_bytes(body(meta, b"pitm")[4:]), body(meta, b"iprp")
    properties, owners = list(_boxes(body(tables, b"ipco"))), body(tables, b"ipma")
    if not owners:
        return []
    item_size, index_size, place = 4 if owners[0] else 2, 1 + owners[3] % 2, 8
    while place < len(owners):
        item, first = int.from_bytes(owners[place : place + item_size]), place + item_size + 1
        place = first + index_size * owners[first - 1]
        if item == primary:
            entries = (owners[at : at + index_size] for at in range(first, place, index_size))
            # The top bit marks a property as essential, and the first has the index one.
            indices = (int.from_bytes(entry) % 2 ** (8 * index_size - 1) for entry in entries)
            return [properties[index - 1] for index in indices if index]
    return []


def _boxes(data: bytes) -> Iterator[bytes]:
    """Each with its type."""
    place = 0
    while place + 8 <= len(data):
        size, start = int.from_bytes(data[place : place + 4]), place + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        end = max(place + size, start) if size else len(data)
        yield data[place + 4 : place + 8] + data[start:end]
        place = end


def _cropped(samples: np.ndarray, box: bytes) -> np.ndarray:
    """To the clean aperture: a width, a height, and its centre's offsets, each as a fraction."""
    if not box:
        return samples
    numbers = struct.unpack_from(">4IiIiI", box)
    width, height, right, down = (a / b for a, b in zip(numbers[::2], numbers[1::2]))
    spans = []
    for full, size, offset in zip(samples.shape, (height, width), (down, right)):
        start = round((full - size) / 2 + offset)
        if size < 1 or start < 0 or start + size > full:
            raise ValueError("its crop box lies outside its pixels")
        spans.append(slice(start, start + round(size)))
    return samples[tuple(spans)]
