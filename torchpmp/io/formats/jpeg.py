"""JPEG, of 8 or 12 bits, and with or without its end marker."""

import struct
from dataclasses import replace

import imagecodecs
import numpy as np

from ..photo import Decoded, Photo, PhotoError
from . import pillow

HOLDS = {"exif", "xmp", "iptc", "comment", "icc_profile", "dpi"}
_END = b"\xff\xd9"
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_HIERARCHICAL = {0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF}
_IPTC = 0x0404
# The bytes that a segment holds, less its name. A profile may take 255 of them.
_ROOM = {
    "exif": 65_527,
    "xmp": 65_504,
    "iptc": 65_506,
    "comment": 65_533,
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

    samples = pixels(data + _END)
    if data.find(_END, scan) < 0:
        # Whatever changes with the bytes that follow was never in the file.
        other = pixels(data + bytes(range(1, 255)) * 8 + _END)
        wrong = (samples != other).reshape(len(samples), -1).any(1)
        missing = len(wrong) - wrong.argmax() if wrong.any() else 0
        if missing > min(max(_FORGIVEN_ROWS + 1, _FORGIVEN_SHARE * len(wrong)), len(wrong) / 5):
            raise EOFError(f"its last {missing} rows are missing")
        lost = f"data is missing in its last {missing} rows" if missing else "no pixel is lost"
        notes.append(f"it lacks its end marker, and {lost}")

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
