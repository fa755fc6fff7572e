"""WebP."""

from ..photo import Photo
from . import pillow
from .parts import Part, Role, inventory, name_of, trailer, transplant

_ROLES = {
    **dict.fromkeys((b"VP8 ", b"VP8L", b"ALPH", b"ANMF"), Role.PIXELS),
    **dict.fromkeys((b"VP8X", b"ICCP", b"EXIF", b"XMP "), Role.METADATA),
    **dict.fromkeys((b"C2PA", b"ANIM"), Role.TIED),
}
_ANIMATED = 2


def decode(data: bytes) -> Photo:
    image, parts = pillow.opened(data), _parts(data)
    lossless = any(part.data.startswith(b"VP8L") for part in parts)
    metadata = pillow.metadata_of(image.info)
    return Photo.of(pillow.samples_of(image), metadata, lossless=lossless, **inventory(parts))


def encode(photo: Photo) -> bytes:
    options = pillow.keywords(photo.metadata, photo.metadata.exif_with_dpi())
    options |= {"lossless": True} if photo.lossless else {"quality": pillow.QUALITY}
    return pillow.saved(photo, "WEBP", exact=True, **options)


def rewrite(photo: Photo) -> bytes:
    *chunks, rest = _parts(photo.stored)
    body = bytearray(transplant(chunks, _parts(encode(photo))))
    if body.startswith(b"VP8X"):  # a single frame becomes a still
        body[8] &= ~_ANIMATED
    return b"RIFF" + (len(body) + 4).to_bytes(4, "little") + b"WEBP" + body + rest.data


def _parts(data: bytes) -> list[Part]:
    parts, place, end = [], 12, 8 + int.from_bytes(data[4:8], "little")
    while place + 8 <= min(end, len(data)):
        kind, size = data[place : place + 4], int.from_bytes(data[place + 4 : place + 8], "little")
        start, place = place, place + 8 + size + size % 2
        parts.append(Part(name_of(kind, "chunk"), data[start:place], _ROLES.get(kind, Role.EXTRA)))
    return [*parts, trailer(data[place:])]
