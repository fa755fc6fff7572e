"""JPEG, of 8 or 12 bits, and with or without its end marker."""

import re
import struct
from dataclasses import replace

import imagecodecs
import numpy as np

from ..photo import Damage, Decoded, Photo, PhotoError
from . import pillow

HOLDS = {"exif", "xmp", "iptc", "comment", "icc_profile", "dpi"}
_END = b"\xff\xd9"
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_HIERARCHICAL = {0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF}
_ARITHMETIC, _PROGRESSIVE = 0xC9, 2
# Bits of no meaning, and each restart marker, at which a decoder would otherwise give up.
_FILLER = (
    b"".join(bytes(range(1, 255)) + bytes((0xFF, 0xD0 + n % 8)) for n in range(9)) + b"\1" * 99
)
_IPTC = 0x0404
# The bytes that a segment holds, less its name. A profile may take 255 of them.
_ROOM = {
    "exif": 65_527,
    "xmp": 65_504,
    "iptc": 65_506,
    "comment": 65_511,  # Pillow 11 fails on the last 22 bytes
    "icc_profile": 16_707_345,
}
_FORGIVEN_ROWS, _FORGIVEN_SHARE = 16, 0.01


def decode(data: bytes, notes: list[str]) -> Decoded:
    frame, scan = _landmarks(data)
    if data[frame + 1] in _HIERARCHICAL:
        raise PhotoError("hierarchical JPEG is not supported; convert it")
    bits, lossless = data[frame + 4], data[frame + 1] % 4 == 3
    # Pillow reads the metadata of any JPEG that claims 8 bits.
    image = pillow.opened(data[: frame + 4] + b"\x08" + data[frame + 5 :])

    def pixels(stream: bytes) -> np.ndarray:
        if bits == 8 and not lossless:
            return pillow.samples_of(pillow.opened(stream))
        return imagecodecs.jpeg8_decode(stream)

    end = data.find(_END, scan)
    body = data.rstrip(b"\0") if end < 0 else data[:end]  # a broken copy can end in zeros
    samples, missing = pixels(body + _END), 0
    if end < 0 or data[frame + 1] < _ARITHMETIC:  # which may leave out its last zeros
        # Whatever changes with the bytes that follow was never in the file.
        wrong = (samples != pixels(body + _FILLER + _END)).reshape(len(samples), -1).any(1)
        missing = len(wrong) - wrong.argmax() if wrong.any() else 0
    if missing > min(max(_FORGIVEN_ROWS + 1, _FORGIVEN_SHARE * len(samples)), len(samples) / 5):
        raise EOFError(f"its last {missing} rows are missing")
    lost = f"data is missing in its last {missing} rows" if missing else None
    if data[frame + 1] % 4 == _PROGRESSIVE and not _has_last_scans(body[scan:], data[frame + 9]):
        lost = "its last scans are missing, and with them its fine detail"
    if end < 0:
        notes.append(Damage(f"it lacks its end marker, and {lost or 'no pixel is lost'}"))
    elif lost:
        notes.append(Damage(lost))

    metadata = pillow.metadata_of(image.info)
    metadata = replace(
        metadata,
        dpi=metadata.dpi if image.info.get("jfif_unit") else None,  # else Pillow has guessed
        iptc=image.info.get("photoshop", {}).get(_IPTC),
        comment=image.info.get("comment"),
    )
    return Decoded(samples, metadata, cmyk=image.mode == "CMYK", bits=None if bits == 8 else bits)


def encode(photo: Photo, notes: list[str]) -> bytes:
    metadata = photo.metadata
    if metadata.dpi and not 1 <= min(metadata.dpi) <= max(metadata.dpi) <= 65_535:  # JFIF's range
        metadata = replace(metadata, exif=metadata.exif_with_dpi(), dpi=None)
    for name, room in _ROOM.items():
        if len(getattr(metadata, name) or b"") > room:
            what = name.upper().replace("_", " ")
            notes.append(f"its {what} is dropped, as it is too long for JPEG")
            metadata = replace(metadata, **{name: None})  # type: ignore[arg-type]
    options = pillow.keywords(metadata, metadata.exif)
    options |= {name: value for name in ("dpi", "comment") if (value := getattr(metadata, name))}
    if iptc := metadata.iptc:
        resource = struct.pack(">4sH2xI", b"8BIM", _IPTC, len(iptc)) + iptc + bytes(len(iptc) % 2)
        body = b"Photoshop 3.0\0" + resource
        options["extra"] = struct.pack(">2sH", b"\xff\xed", len(body) + 2) + body
    return pillow.saved(photo, "JPEG", quality=pillow.QUALITY, subsampling=0, **options)


def _has_last_scans(scans: bytes, components: int) -> bool:
    """Whether the scans of a progressive JPEG reach the last bit of every coefficient."""
    finished = set()
    for header in re.finditer(rb"\xff\xda\0.(.)(?=(.{5,11}))", scans, re.DOTALL):
        count, fields = header[1][0], header[2].ljust(11, b"\0")
        first, last, bits = fields[2 * min(count, 4) :][:3]
        if bits % 16 == 0:
            finished |= {
                (name, n) for name in fields[: 2 * count : 2] for n in range(first, last + 1)
            }
    return len(finished) >= 64 * components


def _landmarks(data: bytes) -> tuple[int, int]:
    """The offsets of the frame's header and of the first scan."""
    place, frame = 2, None
    while True:
        place = data.index(b"\xff", place)
        marker = data[place + 1]
        if marker == 0xDA and frame is not None:
            return frame, place
        frame = place if marker in _FRAMES else frame
        place += 1 if marker in (0, 0xFF) else 2 + int.from_bytes(data[place + 2 : place + 4])
