"""BMP."""

import struct

import imagecodecs
import numpy as np

from ..metadata import Metadata
from ..photo import Photo, check_header
from . import pillow

_BIT_FIELDS = (3, 6)
_PLAIN_COLOUR = (b"BGRs", b" niW", bytes(52))


def decode(data: bytes) -> Photo:
    start, header, width, height, bits, compression, size, *density = struct.unpack_from(
        "<IIii2xHIIii", data, 10
    )
    if header >= 40 and compression in _BIT_FIELDS:  # Pillow knows few layouts, and misses alpha
        check_header(width, abs(height))
        dpi = (0.0254 * density[0], 0.0254 * density[1]) if min(density) > 0 else None
        samples, metadata = imagecodecs.bmp_decode(data), Metadata(dpi=dpi)
        masks = struct.unpack_from("<3I", data, 54)
    else:
        image, masks = pillow.opened(data), ()
        samples, metadata = pillow.samples_of(image), pillow.metadata_of(image.info)
    if header < 40:
        size, bits = 0, data[24]
    end = start + (size or len(samples) * 4 * -(-samples.shape[1] * bits // 32))
    spare = bits == 32 and not masks and samples.shape[-1] == 3
    lost = {
        "depth beyond 8 bits": any(mask.bit_count() > 8 for mask in masks),
        "undeclared alpha": spare and set(data[start + 3 : end : 4]) not in ({0}, {255}),
        "colour space": header >= 108 and not data.startswith(_PLAIN_COLOUR, 70),
        "trailing bytes": any(data[end:]),
    }
    return Photo.of(samples, metadata, lost=tuple(name for name in lost if lost[name]))


def encode(photo: Photo) -> bytes:
    dpi = photo.metadata.dpi
    dpi = dpi if dpi and max(dpi) / 0.0254 < 2**31 - 1 else (0, 0)
    if photo.alpha is None:
        return pillow.saved(photo, "BMP", dpi=dpi)
    # Pillow's header does not declare the alpha channel, so readers ignore it.
    return bytes(imagecodecs.bmp_encode(photo.samples(np.uint8), ppm=round(dpi[0] / 0.0254)))
