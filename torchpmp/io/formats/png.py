"""PNG. Pillow knows no 16-bit colour and libpng here no metadata, so chunks are spliced in."""

import struct
import zlib
from dataclasses import replace

import imagecodecs
import numpy as np

from ..photo import Photo
from . import pillow
from .parts import Part, Role, inventory, name_of, trailer, transplant

_AFTER_HEADER, _PALETTE = 33, 3
_XMP = b"iTXtXML:com.adobe.xmp\0"
_PIXELS = (b"IDAT", b"tRNS", b"iDOT")  # the last is Apple's index into the first
_METADATA = (b"IEND", b"eXIf", b"iCCP", b"cICP", b"gAMA", b"sRGB", b"pHYs", _XMP)
# These are marked as unsafe to copy, but hold for any pixels, or for any of the same type.
_ALWAYS_VALID = (b"cHRM", b"mDCV", b"cLLI", b"tIME", b"sPLT", b"sCAL", b"sTER")
_VALID_FOR_TYPE = (b"PLTE", b"bKGD", b"sBIT", b"pCAL")


def decode(data: bytes) -> Photo:
    image, parts = pillow.opened(data), _parts(data)
    samples = imagecodecs.png_decode(data)  # which checks their amount and their checksums
    image.load()  # for the chunks that follow the pixels
    colour = next((part.data[8:12] for part in parts if part.data[4:8] == b"cICP"), None)
    metadata = pillow.metadata_of(image.info)
    metadata = replace(metadata, cicp=(colour[0], colour[1]) if colour else None)
    if "Raw profile type exif" in image.info and not metadata.exif:  # ImageMagick's way
        block = bytes.fromhex("".join(image.info["Raw profile type exif"].split("\n")[3:]))
        metadata = replace(metadata, exif=block.removeprefix(b"Exif\0\0"))
    photo = Photo.of(samples, metadata, **inventory(parts))
    return _stretched(photo) if colour and not colour[3] else photo


def encode(photo: Photo) -> bytes:
    kept = photo.metadata
    stated = kept.cicp and 2 not in kept.cicp  # 2 leaves it to the profile
    density = [round(value / 0.0254) for value in kept.dpi or ()]
    fits = bool(density) and min(density) > 0 and max(density) < 2**31
    tags = kept.exif if fits else kept.exif_with_dpi()
    chunks = [
        stated and kept.cicp and b"cICP" + bytes((*kept.cicp, 0, 1)),
        kept.icc_profile and b"iCCPICC\0\0" + zlib.compress(kept.icc_profile),
        fits and struct.pack(">4sIIB", b"pHYs", *density, 1),
        tags and b"eXIf" + tags,
        kept.xmp and _XMP + bytes(4) + kept.xmp,
    ]
    data = bytes(imagecodecs.png_encode(photo.samples(np.uint16 if photo.depth > 8 else np.uint8)))
    framed = b"".join(_framed(chunk) for chunk in chunks if chunk)
    return data[:_AFTER_HEADER] + framed + data[_AFTER_HEADER:]


def rewrite(photo: Photo) -> bytes:
    new, old = encode(photo), _parts(photo.stored)
    for index, part in enumerate(old):
        if part.data[4:8] == b"cICP":  # a narrow range has been stretched
            old[index] = part._replace(data=_framed(part.data[4:11] + b"\1"))
    if not any(part.data[4:8] == b"IEND" for part in old):
        old.insert(-1, Part("end", _framed(b"IEND"), Role.METADATA))
    return new[:_AFTER_HEADER] + transplant(old, _parts(new))


def _stretched(photo: Photo) -> Photo:
    """From the narrow range of ITU-T H.273, which is 16 to 235, shifted to the depth."""
    step = 2 ** (photo.depth - 8) / (2**photo.depth - 1)
    pixels = (photo.pixels - 16 * step) / (219 * step)
    clipped = bool(pixels.max() > 1 + 1e-6 or pixels.min() < -1e-6)
    lost = photo.lost + ("values beyond the narrow range",) * clipped
    return replace(photo, pixels=pixels.clamp(0, 1), lost=lost)


def _framed(chunk: bytes) -> bytes:
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))


def _parts(data: bytes) -> list[Part]:
    chunks, place = list[bytes](), _AFTER_HEADER
    while (end := place + 12 + int.from_bytes(data[place : place + 4])) <= len(data):
        chunks.append(data[place:end])
        place = end
        if chunks[-1][4:8] == b"IEND":
            break
    depth, palette = data[24], data[25] == _PALETTE
    same_type = depth >= 8 and not palette and all(chunk[4:8] != b"tRNS" for chunk in chunks)

    def part(chunk: bytes) -> Part:
        kind = chunk[4:8]
        valid = kind[3:].islower() or kind in _ALWAYS_VALID + _VALID_FOR_TYPE * same_type
        role = (
            Role.METADATA if chunk.startswith(_METADATA, 4) else Role.EXTRA if valid else Role.TIED
        )
        if kind in _PIXELS or (palette and kind == b"PLTE"):
            role = Role.PIXELS
        return Part("C2PA credentials" if kind == b"caBX" else name_of(kind, "chunk"), chunk, role)

    return [*map(part, chunks), trailer(data[place:])]
