"""JPEG XL. imagecodecs does the pixels, and the metadata lies in boxes beside them."""

import imagecodecs
import numpy as np

from ..curves import toned
from ..metadata import Metadata
from ..photo import WITH_WHITE, Photo, check_header
from . import pillow
from .boxes import boxes, framed
from .jpeg_xl_header import read_header, with_12_bits, with_transfer
from .parts import name_of

_CONTAINER = framed(b"JXL ", b"\r\n\x87\n") + framed(b"ftyp", b"jxl \0\0\0\0jxl ")
_KNOWN = (b"JXL ", b"ftyp", b"jxll", b"jxli", b"Exif", b"xml ")


def decode(data: bytes) -> Photo:
    stream, others = _split(data)
    found, lost = dict[bytes, bytes](), []
    for kind, body in others:
        if kind == b"brob" and body[:4] in _KNOWN:
            kind, body = body[:4], bytes(imagecodecs.brotli_decode(body[4:]))
        if kind in found or kind not in _KNOWN:
            lost.append(name_of(kind, "box"))
        found.setdefault(kind, body)
    header = read_header(stream)
    check_header(header.width, header.height)
    bits, cicp = header.bits, header.cicp
    if header.comes_linear and bits == 8:  # which would leave the shadows a few levels
        stream, bits = with_12_bits(stream), 12
    samples, exif = imagecodecs.jpegxl_decode(stream), found.get(b"Exif")
    floats = samples.dtype.kind == "f"
    if header.comes_linear and (floats or header.premultiplied):
        cicp = (1, 8)
    elif header.comes_linear:
        samples, bits = _as_srgb(samples / (2**bits - 1), header.bits), header.bits
    if header.cicp is None:
        lost.append(f"colour profile ({'converted to' if header.comes_linear else 'now'} sRGB)")
    return Photo.of(
        samples,
        Metadata(exif and exif[4 + int.from_bytes(exif[:4]) :], found.get(b"xml "), cicp=cicp),
        orientation=1,  # the decoder has turned them
        bits=None if floats else bits,
        premultiplied=header.premultiplied,
        lossless=not header.lossy,
        lost=tuple(lost),
    )


def encode(photo: Photo) -> bytes:
    kind = photo.sample_type if photo.sample_type in WITH_WHITE else np.float32
    bits = photo.bits if kind is np.uint16 and photo.format == "JPEG XL" else None
    lossy = kind is np.uint8 and photo.alpha is None and not photo.lossless
    quality, samples = pillow.QUALITY if lossy else None, photo.samples(kind, bits)
    data = imagecodecs.jpegxl_encode(samples, quality, lossless=not lossy, bitspersample=bits)
    stream, others = _split(bytes(data))
    exif = photo.metadata.exif_with_dpi()
    found = {
        b"jxll": dict(others).get(b"jxll"),  # the level of decoder that it needs
        b"Exif": exif and bytes(4) + exif,
        b"xml ": photo.metadata.xmp,
        # imagecodecs calls all deep samples linear.
        b"jxlc": with_transfer(stream, 8 if toned(photo).gamma == 1 else 13),
    }
    return _CONTAINER + b"".join(framed(kind, body) for kind, body in found.items() if body)


def _split(data: bytes) -> tuple[bytes, list[tuple[bytes, bytes]]]:
    """The stream of the pixels, and the other boxes."""
    found = list(boxes(data)) if data.startswith(_CONTAINER[:12]) else [(b"jxlc", data)]
    skipped = {b"jxlc": 0, b"jxlp": 4}
    stream = b"".join(body[skipped[kind] :] for kind, body in found if kind in skipped)
    return stream, [(kind, body) for kind, body in found if kind not in skipped]


def _as_srgb(light: np.ndarray, bits: int) -> np.ndarray:
    light = np.atleast_3d(light)
    colour = light[..., : 1 if light.shape[2] < 3 else 3]
    colour[:] = np.where(colour < 0.0031308, 12.92 * colour, 1.055 * colour ** (1 / 2.4) - 0.055)
    return (light * (2**bits - 1)).round().astype(np.uint8 if bits <= 8 else np.uint16)
