"""What the formats that go through Pillow share."""

import io
from typing import Any

import numpy as np
from PIL import Image

from ..metadata import Metadata
from ..photo import Photo, check_header

QUALITY = 95


def opened(data: bytes) -> Image.Image:
    """The header, checked. From a stream, as Pillow scrambles some turned files that it maps."""
    image = Image.open(io.BytesIO(data))
    pages = 1 if image.format == "TIFF" else getattr(image, "n_frames", 1)
    if image.format == "MPO":  # phones add previews and gain maps, which are not pages
        entries = image.mpinfo[0xB002]  # type: ignore[attr-defined]
        pages = sum("Multi-Frame" in entry["Attribute"]["MPType"] for entry in entries)
    check_header(*image.size, pages)
    return image


def samples_of(image: Image.Image) -> np.ndarray:
    if image.mode == "CMYK":
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def metadata_of(info: dict[Any, Any]) -> Metadata:
    xmp, dpi = info.get("xmp"), info.get("dpi")
    return Metadata(
        exif=(info.get("exif") or b"").removeprefix(b"Exif\0\0") or None,
        xmp=xmp.encode() if isinstance(xmp, str) else xmp or None,
        icc_profile=info.get("icc_profile") or None,
        gamma=info.get("gamma"),
        dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
    )


def keywords(metadata: Metadata, exif: bytes | None) -> dict[str, Any]:
    found = {
        "exif": exif and b"Exif\0\0" + exif,
        "xmp": metadata.xmp,
        "icc_profile": metadata.icc_profile,
    }
    return {name: value for name, value in found.items() if value}


def image_of(photo: Photo) -> Image.Image:
    _, height, width = photo.pixels.shape
    return Image.frombytes(photo.mode, (width, height), photo.samples(np.uint8).tobytes())


def saved(photo: Photo, kind: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    image_of(photo).save(buffer, kind, **options)
    return buffer.getvalue()
