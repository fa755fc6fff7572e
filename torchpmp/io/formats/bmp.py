"""BMP."""

import struct

import imagecodecs
import numpy as np

from ..metadata import Metadata
from ..photo import Decoded, Photo, check_header
from . import pillow

HOLDS = {"dpi"}
_BIT_FIELDS = (3, 6)


def decode(data: bytes, notes: list[str]) -> Decoded:
    header, width, height, _, compression, *density = struct.unpack_from("<Iii2xHI4xii", data, 14)
    if header < 40 or compression not in _BIT_FIELDS:
        image = pillow.opened(data)
        return Decoded(pillow.samples_of(image), pillow.metadata_of(image.info))
    check_header(width, abs(height))  # Pillow knows few layouts of bit fields, and misses alpha
    dpi = (0.0254 * density[0], 0.0254 * density[1]) if min(density) > 0 else None
    return Decoded(imagecodecs.bmp_decode(data), Metadata(dpi=dpi))


def encode(photo: Photo, notes: list[str]) -> bytes:
    dpi = photo.metadata.dpi or (0, 0)
    if max(dpi) / 0.0254 >= 2**31 - 1:
        notes.append("its resolution is dropped, as it is too high for BMP")
        dpi = (0, 0)
    if photo.alpha is None:
        return pillow.saved(photo, "BMP", dpi=dpi)
    # Pillow's header does not declare the alpha channel, so readers ignore it; version 4 does.
    pixels = photo.samples(np.uint8)[::-1, :, [2, 1, 0, 3]]
    (height, width, _), density = pixels.shape, [round(value / 0.0254) for value in dpi]
    header = struct.pack("<IiiHHIIii8x", 108, width, height, 1, 32, 3, pixels.nbytes, *density)
    header += struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    return struct.pack("<2sI4xI", b"BM", 122 + pixels.nbytes, 122) + header + pixels.tobytes()
