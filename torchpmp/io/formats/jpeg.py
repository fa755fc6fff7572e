"""JPEG, of 8 or 12 bits, and with or without its end marker."""

import re
import struct
from dataclasses import replace

import imagecodecs
import numpy as np

from .. import exif
from ..metadata import Metadata
from ..photo import Photo, PhotoError
from . import pillow
from .parts import Part, Role, inventory, trailer, transplant

_START, _END, _SCAN = b"\xff\xd8", b"\xff\xd9", b"\xff\xda"
_MARKER = re.compile(rb"\xff[^\0\xff\xd0-\xd7]")  # not stuffing, padding or a restart
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_HIERARCHICAL = {0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF}
_ARITHMETIC, _PROGRESSIVE = 0xC9, 2
_METADATA = (b"JFIF\0", b"Exif\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0")
# Bits of no meaning, and each restart marker, at which a decoder would otherwise give up.
_FILLER = b"".join(bytes((*range(1, 255), 0xFF, 0xD0 + n % 8)) for n in range(9)) + b"\1" * 99
_IPTC, _PHOTOSHOP, _MP_ENTRIES = 0x0404, b"Photoshop 3.0\08BIM\4\4", 0xB002
# The bytes that a segment holds, less its name. A profile may take 255 of them.
_ROOM = {"exif": 65_527, "xmp": 65_504, "iptc": 65_506, "icc_profile": 16_707_345}
_FORGIVEN_ROWS, _FORGIVEN_SHARE = 16, 0.01


def decode(data: bytes) -> Photo:
    parts = _parts(data)
    coded = [part.data for part in parts if part.role is Role.PIXELS]
    frame = next((segment for segment in coded if segment[1] in _FRAMES), None)
    if frame is None:
        raise EOFError("no image is in it")
    if frame[1] in _HIERARCHICAL:
        raise PhotoError("hierarchical JPEG is not supported; convert it")
    bits, lossless, ended = frame[4], frame[1] % 4 == 3, coded[-1] == _END
    # Pillow reads the metadata of any JPEG that claims 8 bits.
    image = pillow.opened(data.replace(frame, frame[:4] + b"\x08" + frame[5:]))

    def pixels(stream: bytes) -> np.ndarray:
        if bits == 8 and not lossless:
            return pillow.samples_of(pillow.opened(stream))
        return imagecodecs.jpeg8_decode(stream)

    body = data.removesuffix(parts[-1].data)
    body = body.removesuffix(_END) if ended else body.rstrip(b"\0")  # as a broken copy can end
    samples, missing = pixels(body + _END), 0
    if not ended or frame[1] < _ARITHMETIC:  # which may leave out its last zeros
        # Whatever changes with the bytes that follow was never in the file.
        wrong = (samples != pixels(body + _FILLER + _END)).reshape(len(samples), -1).any(1)
        missing = len(wrong) - wrong.argmax() if wrong.any() else 0
    if missing > min(max(_FORGIVEN_ROWS + 1, _FORGIVEN_SHARE * len(samples)), len(samples) / 5):
        raise EOFError(f"its last {missing} rows are missing")
    damage = f"data is missing in its last {missing} rows" if missing else None
    if frame[1] % 4 == _PROGRESSIVE and not _has_last_scans(coded, frame[9]):
        damage = "its last scans are missing, and with them its fine detail"
    if not ended:
        damage = f"it lacks its end marker, and {damage or 'no pixel is lost'}"

    metadata = pillow.metadata_of(image.info)
    dpi = metadata.dpi if image.info.get("jfif_unit") else None  # else Pillow has guessed
    return Photo.of(
        samples,
        replace(metadata, dpi=dpi, iptc=image.info.get("photoshop", {}).get(_IPTC)),
        cmyk=image.mode == "CMYK",
        bits=None if bits == 8 else bits,
        lossless=lossless,
        notes=(damage,) if damage else (),
        **inventory(parts),
    )


def encode(photo: Photo) -> bytes:
    kept = photo.metadata
    if kept.dpi and not 1 <= min(kept.dpi) <= max(kept.dpi) <= 65_535:  # JFIF's range
        kept = replace(kept, exif=kept.exif_with_dpi(), dpi=None)
    too_long = [name for name, room in _ROOM.items() if len(getattr(kept, name) or b"") > room]
    kept = replace(kept, **dict.fromkeys(too_long))
    options = pillow.keywords(kept, kept.exif) | {"dpi": kept.dpi or (0, 0)}
    if iptc := kept.iptc:
        body = _PHOTOSHOP + struct.pack(">2xI", len(iptc)) + iptc + bytes(len(iptc) % 2)
        options["extra"] = struct.pack(">2sH", b"\xff\xed", len(body) + 2) + body
    return pillow.saved(photo, "JPEG", quality=pillow.QUALITY, subsampling=0, **options)


def rewrite(photo: Photo) -> bytes:
    old = _parts(photo.stored)
    data = bytearray(_START + transplant(old, _parts(encode(replace(photo, metadata=Metadata())))))
    # MPF gives the first picture's size, and the other pictures' offsets from its own segment.
    segment = next((part.data for part in old if part.data.startswith(b"MPF\0", 4)), b"")
    if (block := exif.parse(segment[8:])) and (entries := block.find(_MP_ENTRIES)):
        start, word = data.index(segment), struct.Struct(block.order + "I")
        shift = len(data) - start - (len(photo.stored) - photo.stored.index(segment))
        first = start + 8 + block.offset(entries)
        for place in range(first, first + len(block.value(entries)) - 15, 16):
            if place == first:
                word.pack_into(data, place + 4, len(data) - len(old[-1].data))
            elif offset := word.unpack_from(data, place + 8)[0]:
                word.pack_into(data, place + 8, (offset + shift) % 2**32)
    return bytes(data)


def _has_last_scans(segments: list[bytes], components: int) -> bool:
    """Whether the scans of a progressive JPEG reach the last bit of every coefficient."""
    finished = set()
    for scan in (segment for segment in segments if segment.startswith(_SCAN)):
        end = 5 + 2 * scan[4]
        first, last, bits = scan[end : end + 3]
        if bits % 16 == 0:
            finished |= {(name, n) for name in scan[5:end:2] for n in range(first, last + 1)}
    return len(finished) >= 64 * components


def _parts(data: bytes) -> list[Part]:
    parts, place = [], 2
    while (found := _MARKER.search(data, place)) and found[0] != _START:
        start, place = found.span()
        if found[0] != _END:
            place += int.from_bytes(data[place : place + 2])
        if found[0] == _SCAN:
            place = following.start() if (following := _MARKER.search(data, place)) else len(data)
        parts.append(_part(data[start:place]))
        if found[0] == _END:
            break
    return [*parts, trailer(data[place:])]


def _part(segment: bytes) -> Part:
    marker = segment[1]
    if 0xC0 <= marker < 0xE0 or (marker == 0xEE and segment.startswith(b"Adobe", 4)):
        return Part("pixels", segment, Role.PIXELS)
    if marker == 0xEB:  # boxes with a hash of the pixels, or with JPEG XT's corrections to them
        return Part("C2PA credentials or other APP11 data", segment, Role.TIED)
    if marker == 0xFE:
        return Part("comment", segment, Role.EXTRA)
    if not 0xE0 <= marker <= 0xEF:
        return Part(f"segment {marker:02X}", segment, Role.TIED)
    only_iptc = segment.startswith(_PHOTOSHOP, 4) and segment.count(b"8BIM") == 1
    role = Role.METADATA if only_iptc or segment.startswith(_METADATA, 4) else Role.EXTRA
    return Part(f"APP{marker - 0xE0} segment", segment, role)
