"""PNG. Pillow knows no 16-bit colour and libpng here no metadata, so chunks are spliced in."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace

import imagecodecs
import numpy as np

from ..photo import Decoded, Photo
from . import pillow

HOLDS = {"exif", "xmp", "text", "icc_profile", "cicp", "png_colour", "dpi", "depth"}
_AFTER_HEADER = 33
_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # in a pixel, by colour type
# The first column and row of each interlaced pass, and its steps across and down
_PASSES = (
    (0, 0, 8, 8),
    (4, 0, 8, 8),
    (0, 4, 4, 8),
    (2, 0, 4, 4),
    (0, 2, 2, 4),
    (1, 0, 2, 2),
    (0, 1, 1, 2),
)
_PIECE = 2**14  # inflates to at most 17 MB
_XMP = b"iTXtXML:com.adobe.xmp\0"


def decode(data: bytes, notes: list[str]) -> Decoded:
    image = pillow.opened(data)
    _check_pixels(data)
    image.load()
    depth, grey = data[24], data[25] == 0
    # Pillow drops the low byte of deep colour, and misses the transparent grey of shallow files.
    by_libpng = depth == 16 or (grey and depth < 8 and "transparency" in image.info)
    samples = imagecodecs.png_decode(data) if by_libpng else pillow.samples_of(image)

    chunks = [chunk for chunk, _ in _chunks(data) if chunk[:4] != b"IDAT"]
    text = [c for c in chunks if c[:4] in (b"tEXt", b"zTXt", b"iTXt") and not c.startswith(_XMP)]
    metadata = replace(
        pillow.metadata_of(image.info),
        text=tuple(text),
        cicp=next(((c[4], c[5]) for c in chunks if c[:4] == b"cICP"), None),
        png_colour=tuple(c for c in chunks if c[:4] in (b"gAMA", b"cHRM", b"sRGB")),
    )
    if "Raw profile type exif" in image.info and not metadata.exif:  # ImageMagick's way
        block = bytes.fromhex("".join(image.info["Raw profile type exif"].split("\n")[3:]))
        others = tuple(chunk for chunk in text if b"Raw profile type exif" not in chunk[:26])
        metadata = replace(metadata, exif=block.removeprefix(b"Exif\0\0"), text=others)
    return Decoded(
        samples, metadata, narrow_range=any(c[:4] == b"cICP" and not c[7] for c in chunks)
    )


def encode(photo: Photo, notes: list[str]) -> bytes:
    kept = photo.metadata
    stated = kept.cicp and 2 not in kept.cicp  # 2 leaves it to the profile
    density = [round(value / 0.0254) for value in kept.dpi or ()]
    fits = bool(density) and min(density) > 0 and max(density) < 2**31
    tags = kept.exif if fits else kept.exif_with_dpi()
    chunks = [
        stated and kept.cicp and b"cICP" + bytes((*kept.cicp, 0, 1)),
        kept.icc_profile and b"iCCPICC\0\0" + zlib.compress(kept.icc_profile),
        *kept.png_colour,
        fits and struct.pack(">4sIIB", b"pHYs", *density, 1),
        tags and b"eXIf" + tags,
        kept.xmp and _XMP + bytes(4) + kept.xmp,
        *kept.text,
    ]
    framed = [
        struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks if c
    ]
    if photo.sample_type is np.uint8:
        data = pillow.saved(photo, "PNG")
    else:
        data = bytes(imagecodecs.png_encode(photo.samples(np.uint16)))
    return data[:_AFTER_HEADER] + b"".join(framed) + data[_AFTER_HEADER:]


def _check_pixels(data: bytes) -> None:
    """Pillow checks neither their amount nor their checksums, and leaves what is missing black."""
    width, height, depth, colour, interlaced = struct.unpack_from(">IIBB2xB", data, 16)
    expected = 0
    for left, top, across, down in _PASSES if interlaced else [(0, 0, 1, 1)]:
        row_bits = len(range(left, width, across)) * depth * _SAMPLES[colour]
        expected += len(range(top, height, down)) * (1 + (row_bits + 7) // 8) * (row_bits > 0)
    chunks = [(chunk, crc) for chunk, crc in _chunks(data) if chunk[:4] == b"IDAT"]
    stream, inflater, found = b"".join(chunk[4:] for chunk, _ in chunks), zlib.decompressobj(), 0
    for start in range(0, len(stream), _PIECE):
        found += len(inflater.decompress(stream[start : start + _PIECE]))
        if found > expected or inflater.eof:
            break
    if found < expected:
        raise EOFError(f"it holds {100 * found // expected}% of its {width}×{height} pixels")
    # Some programs get one of the two checksums wrong, so either will do.
    if not inflater.eof and any(zlib.crc32(chunk) != crc for chunk, crc in chunks):
        raise ValueError("the checksum of its pixels is wrong")


def _chunks(data: bytes) -> Iterator[tuple[bytes, int]]:
    """Each with its type, and its stored checksum."""
    place = _AFTER_HEADER
    while place + 12 <= len(data) and data[place + 4 : place + 8] != b"IEND":
        end = place + 8 + int.from_bytes(data[place : place + 4])
        yield data[place + 4 : end], int.from_bytes(data[end : end + 4])
        place = end + 4
