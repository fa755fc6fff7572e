"""WebP."""

from ..photo import Decoded, Photo
from . import pillow

HOLDS = {"exif", "xmp", "icc_profile", "dpi"}


def decode(data: bytes, notes: list[str]) -> Decoded:
    image = pillow.opened(data)
    return Decoded(pillow.samples_of(image), pillow.metadata_of(image.info))


def encode(photo: Photo, notes: list[str]) -> bytes:
    options = pillow.keywords(photo.metadata, photo.metadata.exif_with_dpi())
    return pillow.saved(photo, "WEBP", quality=pillow.QUALITY, exact=True, **options)
