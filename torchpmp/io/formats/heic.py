"""HEIC, if pillow-heif is installed."""

import io
from dataclasses import replace
from types import ModuleType

import numpy as np

from ..photo import Decoded, Photo, PhotoError, check_header
from . import pillow

HOLDS = {"exif", "xmp", "icc_profile", "cicp", "dpi", "depth"}
_BT_601, _BT_2020 = 6, 9


def decode(data: bytes, notes: list[str]) -> Decoded:
    file = _library().open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    check_header(file.size[0], file.size[1], len(file))
    samples, bits, colour = np.array(file), file.info["bit_depth"], file.info.get("nclx_profile")
    cicp = colour and (colour["color_primaries"], colour["transfer_characteristics"])
    metadata = replace(pillow.metadata_of(file.info), cicp=cicp)
    deep = bits if bits > 8 else None  # the decoder has shifted those up
    samples = samples >> 16 - deep if deep else samples
    multiplied = file.premultiplied_alpha
    return Decoded(samples, metadata, already_upright=True, bits=deep, premultiplied=multiplied)


def encode(photo: Photo, notes: list[str]) -> bytes:
    kept, deep = photo.metadata, photo.sample_type is not np.uint8
    options = pillow.keywords(kept, kept.exif_with_dpi())
    samples = photo.samples(np.uint8)
    if deep:
        options["bit_depth"] = bits = 10 if (photo.bits or 16) <= 10 else 12
        samples = photo.samples(np.uint16, bits) << 16 - bits
    if kept.cicp:
        options |= {
            "color_primaries": kept.cicp[0],
            "transfer_characteristics": kept.cicp[1],
            "matrix_coefficients": _BT_2020 if kept.cicp[0] == _BT_2020 else _BT_601,
            "full_range_flag": 1,
        }
    file = _library().from_bytes(photo.mode + ";16" * deep, samples.shape[1::-1], samples.tobytes())
    buffer = io.BytesIO()
    file.save(buffer, quality=pillow.QUALITY, chroma=444, **options)
    return buffer.getvalue()


def _library() -> ModuleType:
    try:
        import pillow_heif
    except ImportError:
        raise PhotoError("HEIC needs the `heic` extra: pip install pillow-heif") from None
    return pillow_heif
