"""Encoding a photo. An original is replaced only by a file that holds all that it held."""

import io
import struct
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import ImageCms

from .formats import CODECS
from .formats.pillow import image_of
from .metadata import Metadata
from .photo import WITH_WHITE, Photo, PhotoError, format_for
from .reading import decoded, quiet_decoders

_NAMES = {"exif": "EXIF", "xmp": "XMP", "iptc": "IPTC", "icc_profile": "ICC profile"}
_CORNER = np.s_[..., :16, :16]


def encode_photo(
    photo: Photo, path: Path, notes: list[str] | None = None, in_place: bool = False
) -> bytes:
    """The bytes of `photo` in the format that `path` names. What is lost is added to `notes`."""
    kind = format_for(path, photo)
    if kind == "TIFF" and photo.needs_fractions():
        photo = _as_floats(photo)
    check_writable(photo, path, in_place)
    if notes is not None and (lost := _losses(photo, path)):
        notes.append(f"written as {kind}, it loses its {lost}")
    data = _encoded(photo, path)
    if in_place and not _can_be_read(data, photo):
        raise PhotoError(f"{path}: the file that would replace it is damaged; give another -o")
    return data


def check_writable(photo: Photo, path: Path, in_place: bool = False) -> None:
    """Raises if `path` cannot take the photo, or cannot replace its original without a loss."""
    kind = format_for(path, photo)
    if in_place and (lost := _losses(photo, path) if kind == photo.format else "format"):
        raise PhotoError(
            f"{path}: replacing this {photo.format} would lose its {lost}; give another -o"
        )
    if photo.bands and kind != "TIFF":
        raise PhotoError(f"{path}: {kind} would lose {photo.bands} of the bands; write TIFF")
    if kind == "JPEG" and photo.alpha is not None and photo.alpha.min() < 1:
        raise PhotoError(f"{path}: JPEG would lose the transparency; write PNG, TIFF or WebP")


def to_rgb(photo: Photo) -> Photo:
    """Grey or CMYK as RGB, without further bands. The old profile no longer applies, so it goes."""
    photo = replace(photo, pixels=photo.pixels[: photo.colours], bands=0, stored=b"")
    if photo.colours == 3:
        return photo
    pixels, profile = photo.pixels.clamp(0, 1), photo.metadata.icc_profile
    rgb = pixels.expand(3, -1, -1) if photo.colours == 1 else pixels[:3] * pixels[3:]
    if profile and photo.colours == 4:
        inks = image_of(replace(photo, alpha=None))
        try:
            profiles = io.BytesIO(profile), ImageCms.createProfile("sRGB")
            converted = ImageCms.profileToProfile(inks, *profiles, outputMode="RGB")
            rgb = torch.from_numpy(np.array(converted)).permute(2, 0, 1) / 255
        except ImageCms.PyCMSError:
            pass  # an unusable profile leaves the plain conversion
    return replace(photo, pixels=rgb, metadata=replace(photo.metadata, icc_profile=None))


def _as_floats(photo: Photo) -> Photo:
    """With the same counts, for a new file: the old one's tags may state the old type."""
    return replace(
        photo, sample_type=np.float32, bits=None, peak=photo.full_scale, no_data=None, stored=b""
    )


def _can_be_read(data: bytes, photo: Photo) -> bool:
    """A flaw that was harmless in the old file may not be so in its copy."""
    with suppress(Exception):  # decoders raise all sorts
        return decoded(data, photo.format).pixels.shape == photo.pixels.shape
    return False


def _is_rewritten(photo: Photo, kind: str) -> bool:
    """Whether the new pixels go into a copy of the old file, and not into a new one."""
    return bool(photo.stored) and kind == photo.format and hasattr(CODECS[kind], "rewrite")


def _encoded(photo: Photo, path: Path) -> bytes:
    kind = format_for(path, photo)
    try:
        if _is_rewritten(photo, kind):
            with quiet_decoders():
                return CODECS[kind].rewrite(photo.as_stored())
        return CODECS[kind].encode(_converted(photo, kind))
    except (ValueError, OSError, RuntimeError, struct.error) as error:
        raise PhotoError(
            f"{path}: cannot be written as {kind} ({error}); try PNG or TIFF"
        ) from error


def _converted(photo: Photo, kind: str) -> Photo:
    """With only such channels as the format has."""
    if kind == "JPEG":
        photo = replace(photo, alpha=None)
    no_grey = kind == "WEBP" or (photo.alpha is not None and kind in ("BMP", "AVIF"))
    if (photo.colours == 1 and no_grey) or (photo.colours == 4 and kind not in ("JPEG", "TIFF")):
        return to_rgb(photo)
    return photo


def _losses(photo: Photo, path: Path) -> str:
    """What the new file would lack. To see what a format holds, a corner is read back from it."""
    kind = format_for(path, photo)
    lost, alpha = list(photo.lost), None if photo.alpha is None else photo.alpha[_CORNER]
    corner = replace(photo, pixels=photo.pixels[_CORNER], alpha=alpha, stored=b"")
    if _is_rewritten(photo, kind):
        corner = replace(corner, metadata=Metadata())
    else:
        lost += photo.extras
    back = decoded(_encoded(corner, path), kind)
    given, kept = _converted(corner, kind).metadata, back.metadata
    lost += [name for key, name in _NAMES.items() if getattr(given, key) and not getattr(kept, key)]
    clamped = back.sample_type in WITH_WHITE and photo.sample_type not in WITH_WHITE
    # In its own format even a curve that is close to sRGB's must be stated as it was.
    exact = given.cicp and not given.icc_profile and kind == photo.format
    plain = given.has_plain_colour() and not exact
    checks = {
        "resolution": not given.dpi or np.allclose(kept.dpi or 0, given.dpi, rtol=0.02),
        "colour tags": plain or (given.cicp, given.gamma) == (kept.cicp, kept.gamma),
        f"depth beyond {back.depth} bits": back.depth >= photo.depth,
        "fractions of a count": clamped or back.depth > photo.depth or not photo.needs_fractions(),
        f"scale (white is {photo.peak:.4g})": not clamped or photo.peak == 1,
        "negative values": not (clamped and (photo.pixels < 0).any()),
        "lossless coding": not photo.lossless or back.lossless or kind in ("PNG", "TIFF", "BMP"),
    }
    return ", ".join(dict.fromkeys(lost + [name for name, held in checks.items() if not held]))
