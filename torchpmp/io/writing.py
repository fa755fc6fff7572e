"""Encoding a photo with as much of its depth, colour and metadata as the format can hold."""

import io
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import ImageCms

from .formats import CODECS
from .photo import Photo, PhotoError, format_for

_NAMES = {
    "exif": "EXIF",
    "xmp": "XMP",
    "iptc": "IPTC",
    "comment": "comment",
    "text": "text chunks",
    "icc_profile": "ICC profile",
}


def encode_photo(
    photo: Photo, path: Path, notes: list[str] | None = None, in_place: bool = False
) -> bytes:
    """The bytes of `photo` in the format that `path` names. What is lost is added to `notes`."""
    kind, notes = format_for(path, photo), [] if notes is None else notes
    check_writable(photo, path, in_place)
    if kind == "JPEG":
        photo = replace(photo, alpha=None)
    if photo.colours == 4 and kind not in ("JPEG", "TIFF"):
        photo = to_rgb(photo)
    grey_alpha = photo.alpha is not None and kind in ("BMP", "AVIF")
    if photo.colours == 1 and (kind == "WEBP" or grey_alpha):
        photo = to_rgb(photo)
    notes += _losses(photo, kind)
    try:
        return CODECS[kind].encode(photo, notes)
    except (ValueError, OSError, RuntimeError, struct.error) as error:
        raise PhotoError(
            f"{path}: cannot be written as {kind} ({error}); try PNG or TIFF"
        ) from error


def check_writable(photo: Photo, path: Path, in_place: bool = False) -> None:
    """Raises if `path` cannot take the photo, or cannot replace its original without a loss."""
    kind = format_for(path, photo)
    if in_place and (lost := _losses(photo, kind)):
        raise PhotoError(f"{path}: {lost[0]}, so it is not replaced; give another -o")
    if photo.bands and kind != "TIFF":
        raise PhotoError(f"{path}: {kind} would lose {photo.bands} of the bands; write TIFF")
    if kind == "JPEG" and photo.alpha is not None and photo.alpha.min() < 1:
        raise PhotoError(f"{path}: JPEG would lose the transparency; write PNG, TIFF or WebP")


def to_rgb(photo: Photo) -> Photo:
    """Grey or CMYK as RGB, without further bands. The old profile no longer applies, so it goes."""
    photo = replace(photo, pixels=photo.pixels[: photo.colours], bands=0)
    if photo.colours == 3:
        return photo
    pixels, profile = photo.pixels.clamp(0, 1), photo.metadata.icc_profile
    rgb = pixels.expand(3, -1, -1) if photo.colours == 1 else pixels[:3] * pixels[3:]
    if profile and photo.colours == 4:
        inks = replace(photo, alpha=None).pillow_image()
        try:
            profiles = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            converted = ImageCms.profileToProfile(inks, *profiles, outputMode="RGB")
            rgb = torch.from_numpy(np.array(converted)).permute(2, 0, 1) / 255
        except ImageCms.PyCMSError:
            pass  # an unusable profile leaves the plain conversion
    return replace(photo, pixels=rgb, metadata=replace(photo.metadata, icc_profile=None))


def _losses(photo: Photo, kind: str) -> list[str]:
    kept, holds = photo.metadata, CODECS[kind].HOLDS
    lost = [name for field, name in _NAMES.items() if getattr(kept, field) and field not in holds]
    if not kept.has_plain_colour() and ("cicp" if kept.cicp else "png_colour") not in holds:
        lost.append("colour tags")
    if photo.sample_type is not np.uint8 and "depth" not in holds:
        lost.append("depth beyond 8 bits")
    return [f"written as {kind}, it loses its {', '.join(lost)}"] if lost else []
