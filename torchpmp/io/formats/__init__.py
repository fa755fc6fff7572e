"""One file a format. Each has `decode` and `encode`; some can `rewrite` the pixels of a file."""

from types import ModuleType

from . import avif, bmp, heic, jpeg, jpeg_xl, png, tiff, webp

CODECS: dict[str, ModuleType] = {
    "JPEG": jpeg,
    "PNG": png,
    "TIFF": tiff,
    "WEBP": webp,
    "BMP": bmp,
    "HEIC": heic,
    "AVIF": avif,
    "JPEG XL": jpeg_xl,
}
