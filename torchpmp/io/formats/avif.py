"""AVIF. Pillow knows its metadata but only 8 bits, and imagecodecs its depths but no metadata."""

import struct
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
    header = data[: data.find(b"mdat")]
    flags = header[header.index(b"av1C") + 6]
    bits = None if not flags & 0x40 else 12 if flags & 0x20 else 10
    colour = header.partition(_COLOUR_BOX)[2]
    cicp = struct.unpack_from(">HH", colour) if colour else None
    samples = imagecodecs.avif_decode(data) if bits else pillow.samples_of(image)
    samples = _cropped(samples, header.partition(b"\0\0\0\x28clap")[2])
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
