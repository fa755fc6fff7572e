"""HEIC, if pillow-heif is installed."""

import io
import struct
from dataclasses import replace
from types import ModuleType

import numpy as np

from ..photo import Photo, PhotoError, check_header
from . import boxes, pillow

_RGB, _BT_601, _BT_2020 = 0, 6, 9


def decode(data: bytes) -> Photo:
    file = _library().open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    check_header(file.size[0], file.size[1], len(file))
    samples, bits = np.array(file), file.info["bit_depth"]
    properties = boxes.primary_properties(data)
    metadata = replace(pillow.metadata_of(file.info), cicp=boxes.cicp_of(properties))
    lost = boxes.unread(data, metadata, file.has_alpha)
    coded = sorted(struct.unpack_from(">4xII", properties[b"ispe"]))
    # Encoders pad a picture to whole blocks, and to 64 pixels, and crop that off.
    if any(full > max(shown + 7, 64) for full, shown in zip(coded, sorted(file.size))):
        lost.append("pixels outside its crop box")
    return Photo.of(
        samples >> 16 - bits if bits > 8 else samples,  # the decoder has shifted those up
        metadata,
        orientation=1,  # and turned them
        bits=bits if bits > 8 else None,
        premultiplied=file.premultiplied_alpha,
        lossless=file.info.get("chroma", 444) == 444,  # all that can be told; cameras subsample
        lost=tuple(lost),
    )


def encode(photo: Photo) -> bytes:
    kept, deep = photo.metadata, photo.depth > 8
    options = pillow.keywords(kept, kept.exif_with_dpi())
    samples = photo.samples(np.uint8)
    if deep:
        options["bit_depth"] = bits = 10 if photo.depth <= 10 else 12
        samples = photo.samples(np.uint16, bits) << 16 - bits
    primaries, transfer = kept.cicp or ((2, 2) if kept.icc_profile else (1, 13))
    matrix = _RGB if photo.lossless else _BT_2020 if primaries == _BT_2020 else _BT_601
    options |= {
        "color_primaries": primaries,
        "transfer_characteristics": transfer,
        "matrix_coefficients": matrix,
        "full_range_flag": 1,
        "quality": -1 if photo.lossless else pillow.QUALITY,
    }
    file = _library().from_bytes(photo.mode + ";16" * deep, samples.shape[1::-1], samples.tobytes())
    file.save(buffer := io.BytesIO(), chroma=444, **options)
    return buffer.getvalue()


def _library() -> ModuleType:
    try:
        import pillow_heif
    except ImportError:
        raise PhotoError("HEIC needs the `heic` extra: pip install pillow-heif") from None
    return pillow_heif
