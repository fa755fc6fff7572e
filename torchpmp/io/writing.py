"""Encoding a photo with as much of its depth, colour and metadata as the format can hold."""

import io
import struct
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import torch
from PIL import Image, ImageCms
from PIL.ExifTags import Base

from .photo import Photo, PhotoError, format_for, heic_library

_QUALITY = 95
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": _QUALITY, "subsampling": 0},
    "WEBP": {"quality": _QUALITY, "exact": True},
}


def encode_photo(photo: Photo, path: Path) -> bytes:
    """The bytes of `photo` in the format that `path` names."""
    kind = format_for(path)
    if kind == "JPEG" and photo.alpha is not None:
        if photo.alpha.min() < 1:
            raise PhotoError(f"{path}: JPEG would lose the transparency; write PNG, TIFF or WebP")
        photo = replace(photo, alpha=None)
    if len(photo.pixels) == 4 and kind not in ("JPEG", "TIFF"):
        photo = to_rgb(photo)
    if len(photo.pixels) == 1 and (kind == "WEBP" or (kind == "BMP" and photo.alpha is not None)):
        photo = to_rgb(photo)
    try:
        if kind == "TIFF":
            return _encode_tiff(photo)
        if kind == "HEIC":
            return _encode_heic(photo)
        if kind == "PNG" and photo.sample_type is not np.uint8:
            return _encode_deep_png(photo)
        if kind == "BMP" and photo.alpha is not None:
            return _encode_alpha_bmp(photo)
        return _encode_with_pillow(photo, kind)
    except (ValueError, OSError, RuntimeError) as error:
        raise PhotoError(
            f"{path}: cannot be written as {kind} ({error}); try PNG or TIFF"
        ) from error


def to_rgb(photo: Photo) -> Photo:
    """Grey or CMYK as RGB. The old profile no longer applies, so it goes."""
    pixels = photo.pixels.clamp(0, 1)
    if len(pixels) == 3:
        return photo
    if len(pixels) == 1:
        return replace(photo, pixels=pixels.expand(3, -1, -1), icc_profile=None)
    rgb = pixels[:3] * pixels[3:]
    if photo.icc_profile:
        inks = _pillow_image(replace(photo, alpha=None))
        try:
            profiles = io.BytesIO(photo.icc_profile), ImageCms.createProfile("sRGB")
            converted = ImageCms.profileToProfile(inks, *profiles, outputMode="RGB")
            rgb = torch.from_numpy(np.array(converted)).permute(2, 0, 1) / 255
        except ImageCms.PyCMSError:
            pass  # an unusable profile leaves the plain conversion
    return replace(photo, pixels=rgb, icc_profile=None)


def _samples(photo: Photo, sample_type: type) -> np.ndarray:
    """(H, W, C) with alpha last. Floats keep their range; integers are clamped."""
    planes = list((1 - photo.pixels if len(photo.pixels) == 4 else photo.pixels).numpy())
    if sample_type is np.float32:
        planes = [plane * photo.peak for plane in planes]
    if photo.alpha is not None:
        planes.append(photo.alpha)
    if sample_type is not np.float32:
        white = np.iinfo(sample_type).max
        planes = [(plane.clip(0, 1) * white).round().astype(sample_type) for plane in planes]
    return np.stack(planes, -1)


def _mode(photo: Photo) -> str:
    return {1: "L", 3: "RGB", 4: "CMYK"}[len(photo.pixels)] + "A" * (photo.alpha is not None)


def _pillow_image(photo: Photo) -> Image.Image:
    _, height, width = photo.pixels.shape
    return Image.frombytes(_mode(photo), (width, height), _samples(photo, np.uint8).tobytes())


def _metadata(photo: Photo) -> dict[str, Any]:
    exif = photo.exif.tobytes() if photo.exif else None
    found = {"exif": exif, "icc_profile": photo.icc_profile, "dpi": photo.dpi}
    return {name: value for name, value in found.items() if value}


def _encode_with_pillow(photo: Photo, kind: str) -> bytes:
    buffer = io.BytesIO()
    _pillow_image(photo).save(buffer, kind, **_OPTIONS.get(kind, {}), **_metadata(photo))
    return buffer.getvalue()


def _encode_heic(photo: Photo) -> bytes:
    deep = photo.sample_type is not np.uint8
    samples = _samples(photo, np.uint16 if deep else np.uint8)
    file = heic_library().from_bytes(
        _mode(photo) + ";16" * deep, samples.shape[1::-1], samples.tobytes()
    )
    buffer = io.BytesIO()
    file.save(buffer, quality=_QUALITY, chroma=444, **_metadata(photo))
    return buffer.getvalue()


def _encode_deep_png(photo: Photo) -> bytes:
    """Pillow writes no 16-bit colour and libpng here no metadata, so the chunks are spliced in."""
    chunks = []
    if photo.icc_profile:
        chunks.append(b"iCCPICC\0\0" + zlib.compress(photo.icc_profile))
    if photo.exif:
        chunks.append(b"eXIf" + photo.exif.tobytes().removeprefix(b"Exif\0\0"))
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    data = bytes(imagecodecs.png_encode(_samples(photo, np.uint16)))
    after_header = 33
    return data[:after_header] + b"".join(framed) + data[after_header:]


def _encode_alpha_bmp(photo: Photo) -> bytes:
    """Pillow's header does not declare the alpha channel, so readers ignore it; version 4 does."""
    pixels = _samples(photo, np.uint8)[::-1, :, [2, 1, 0, 3]]
    height, width, _ = pixels.shape
    header = struct.pack("<IiiHHII16x", 108, width, height, 1, 32, 3, pixels.nbytes)
    header += struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs")
    return struct.pack("<2sI4xI", b"BM", 122 + pixels.nbytes, 122) + header + pixels.tobytes()


def _encode_tiff(photo: Photo) -> bytes:
    """An EXIF block is itself a TIFF, so the pixels are added to it as one deflated strip.

    Pillow cannot write deep colour, and tifffile cannot write EXIF.
    """
    samples = _samples(photo, photo.sample_type)
    height, width, count = samples.shape
    strip = zlib.compress(samples.astype(samples.dtype.newbyteorder(">")).tobytes(), 1)
    tags = Image.Exif()  # big-endian
    tags.update(photo.exif)
    tags.update(
        {
            Base.ImageWidth: width,
            Base.ImageLength: height,
            Base.BitsPerSample: (8 * samples.itemsize,) * count,
            Base.SampleFormat: (3 if samples.dtype.kind == "f" else 1,) * count,
            Base.SamplesPerPixel: count,
            Base.PhotometricInterpretation: {1: 1, 3: 2, 4: 5}[len(photo.pixels)],
            Base.Compression: 8,
            Base.RowsPerStrip: height,
            Base.StripOffsets: 0,  # Pillow counts from the end of the tags
            Base.StripByteCounts: len(strip),
        }
    )
    if photo.alpha is not None:
        tags[Base.ExtraSamples] = 2
    if photo.icc_profile:
        tags[Base.InterColorProfile] = photo.icc_profile
    return tags.tobytes().removeprefix(b"Exif\0\0") + strip
