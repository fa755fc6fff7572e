"""AVIF. Pillow knows its metadata but only 8 lossy bits, and imagecodecs all but the metadata."""

import struct
from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np

from ..photo import Photo
from . import boxes, pillow

_COLOUR_BOX = b"colrnclx"
_DEEP, _TWELVE_BITS, _GREY = 0x40, 0x20, 0x10


def decode(data: bytes) -> Photo:
    image, properties = pillow.opened(data), boxes.primary_properties(data)
    # The tiles of a grid hold the codec's settings, and not the grid.
    flags = (properties.get(b"av1C") or data.partition(b"av1C")[2])[2]
    bits = None if not flags & _DEEP else 12 if flags & _TWELVE_BITS else 10
    whole = imagecodecs.avif_decode(data) if bits else pillow.samples_of(image)
    samples = _cropped(whole, properties.get(b"clap"))
    metadata = replace(pillow.metadata_of(image.info), cicp=boxes.cicp_of(properties))
    lost = boxes.unread(data, metadata, image.has_transparency_data)
    lost += ["pixels outside its crop box"] * (samples.size < whole.size)
    # Lossless colour is stored as RGB, which is matrix 0. Grey does not tell, so it may be.
    lossless = bool(flags & _GREY) or properties.get(b"nclx", b"")[8:10] == bytes(2)
    return Photo.of(samples, metadata, bits=bits, lossless=lossless, lost=tuple(lost))


def encode(photo: Photo) -> bytes:
    kept, quality = photo.metadata, 100 if photo.lossless else pillow.QUALITY
    cicp = kept.cicp or (1, 13)
    if not kept.icc_profile and (photo.depth > 8 or (photo.lossless and photo.colours == 3)):
        bits = 8 if photo.depth <= 8 else 10 if photo.depth <= 10 else 12
        samples = photo.samples(np.uint16 if bits > 8 else np.uint8, bits)
        colour: dict[str, Any] = {"primaries": cicp[0], "transfer": cicp[1]}
        return bytes(imagecodecs.avif_encode(samples, quality, bitspersample=bits, **colour))
    options = pillow.keywords(kept, kept.exif_with_dpi())
    options["subsampling"] = "4:0:0" if photo.colours == 1 else "4:4:4"
    data = pillow.saved(photo, "AVIF", quality=quality, **options)
    before, box, after = data.partition(_COLOUR_BOX)
    return before + box + struct.pack(">HH", *cicp) + after[4:] if box and kept.cicp else data


def _cropped(samples: np.ndarray, box: bytes | None) -> np.ndarray:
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
