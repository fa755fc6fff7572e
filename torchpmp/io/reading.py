"""Reading a photo of any kind, by its content and not its name."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
import torch
from PIL import Image
from PIL.ExifTags import Base

from .folders import RAW_SUFFIXES
from .metadata import lasting_tags, upright
from .photo import Photo, PhotoError, heic_library, sniff

MAX_PIXELS = 250_000_000


class _Decoded(NamedTuple):
    samples: np.ndarray  # (H, W) or (H, W, C), alpha last
    exif: Image.Exif
    info: dict[Any, Any]
    orientation: object = 1
    cmyk: bool = False


def read_photo(path: Path) -> Photo:
    """The photo at `path`, or a `PhotoError` that says why not."""
    try:
        with path.open("rb") as file:
            header = file.read(32)
    except OSError as error:
        raise PhotoError(f"{path}: cannot be opened ({error.strerror})") from error
    kind = sniff(header)
    if not header:
        raise PhotoError(f"{path}: the file is empty")
    if kind is None or (kind == "TIFF" and path.suffix.lower() in RAW_SUFFIXES):
        raise PhotoError(
            f"{path}: not a JPEG, PNG, TIFF, WebP, BMP or HEIC image; convert it to one"
        )
    decode = {"TIFF": _decode_tiff, "HEIC": _decode_heic}.get(kind, _decode_with_pillow)
    try:
        with _quiet_decoders():
            return _as_photo(decode(path), kind)
    except PhotoError as error:
        raise PhotoError(f"{path}: {error}") from error
    except Exception as error:  # decoders raise all sorts on a damaged file
        cause = " ".join(str(error).split()) or type(error).__name__
        raise PhotoError(f"{path}: cut off or damaged ({cause})") from error


@contextmanager
def _quiet_decoders() -> Iterator[None]:
    """Our own limit replaces Pillow's lower one, and our one line the decoders' remarks."""
    log = tifffile.logger()
    saved = Image.MAX_IMAGE_PIXELS, log.disabled
    Image.MAX_IMAGE_PIXELS, log.disabled = None, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        Image.MAX_IMAGE_PIXELS, log.disabled = saved


def _check_header(width: int, height: int, pages: int) -> None:
    if width * height > MAX_PIXELS:
        raise PhotoError(
            f"{width}×{height} is over the limit of {MAX_PIXELS // 10**6} megapixels; "
            "crop or shrink it"
        )
    if pages > 1:
        raise PhotoError(f"it has {pages} pages or frames; save each as a file of its own")


def _decode_with_pillow(path: Path) -> _Decoded:
    with Image.open(path) as image:
        _check_header(*image.size, _pages(image))
        image.load()
        exif = Image.Exif()
        with suppress(Exception):
            exif = image.getexif()
        info = dict(image.info)
        if image.mode == "LAB":
            info.pop("icc_profile", None)
        exif_kept, orientation = lasting_tags(exif), exif.get(Base.Orientation)
        return _Decoded(_samples(image, path), exif_kept, info, orientation, image.mode == "CMYK")


def _pages(image: Image.Image) -> int:
    if image.format == "MPO":  # phones add previews and gain maps, which are not pages
        entries = image.mpinfo[0xB002]  # type: ignore[attr-defined]
        return sum("Multi-Frame" in entry["Attribute"]["MPType"] for entry in entries)
    return 1 if image.format == "TIFF" else getattr(image, "n_frames", 1)


def _samples(image: Image.Image, path: Path) -> np.ndarray:
    if image.format == "PNG":
        data = path.read_bytes()
        if data[24] == 16:  # Pillow would drop the low byte of colour
            return imagecodecs.png_decode(data)
    if image.mode == "CMYK":
        return np.asarray(image)
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.asarray(image.convert(mode + "A" * image.has_transparency_data))


def _decode_tiff(path: Path) -> _Decoded:
    with tifffile.TiffFile(path) as file:
        pages = [page.aspage() for page in file.pages]
        full = [page for page in pages if not page.is_reduced and not page.is_mask] or pages
        if not full:
            raise EOFError("no image is in it")
        page = full[0]
        stacked = (file.imagej_metadata or {}).get("images", 1) * page.imagedepth
        _check_header(page.imagewidth, page.imagelength, max(len(full), stacked))
        if max(map(sum, zip(page.dataoffsets, page.databytecounts))) > file.filehandle.size:
            raise EOFError("its pixels end early")
        colours = {0: 1, 1: 1, 2: 3, 5: 4}.get(page.photometric)
        if colours is None or page.bitspersample < 8 or page.compression in (6, 7):
            return _decode_with_pillow(path)  # palette, bilevel, Lab and YCbCr
        if page.samplesperpixel > colours + 1:
            raise PhotoError(
                f"it has {page.samplesperpixel} channels; save it as grey, RGB or CMYK"
            )
        samples = np.moveaxis(page.asarray(), 0, -1) if page.axes[0] == "S" else page.asarray()
        info = {"icc_profile": page.iccprofile}
        orientation = page.tags.valueof(Base.Orientation.value)
        samples = _plain_tiff_samples(np.atleast_3d(samples), page, colours)
    with path.open("rb") as stream:
        exif = Image.Exif()
        with suppress(Exception):
            exif.load_from_fp(stream)
        return _Decoded(samples, lasting_tags(exif), info, orientation, colours == 4)


def _plain_tiff_samples(samples: np.ndarray, page: tifffile.TiffPage, colours: int) -> np.ndarray:
    """As full-range 8 or 16 bits or floats, with black at zero and alpha not multiplied in."""
    if samples.dtype.kind == "u" and page.bitspersample < 16 and samples.itemsize == 2:
        samples = (samples * (65535 / (2**page.bitspersample - 1))).round().astype(np.uint16)
    elif samples.dtype.kind != "u" or samples.itemsize > 2:
        samples = samples.astype(np.float32)
    white = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        samples[..., 0] = white - samples[..., 0]
    if page.extrasamples == (tifffile.EXTRASAMPLE.ASSOCALPHA,):
        straight = samples[..., :colours] / (samples[..., colours:] / white).clip(1e-6)
        samples[..., :colours] = straight if white == 1 else straight.round().clip(0, white)
    return samples


def _decode_heic(path: Path) -> _Decoded:
    file = heic_library().open_heif(path, convert_hdr_to_8bit=False)
    _check_header(file.size[0], file.size[1], len(file))
    exif = Image.Exif()
    with suppress(Exception):
        exif.load(file.info.get("exif") or b"")
    return _Decoded(np.array(file), lasting_tags(exif), file.info)  # the decoder has turned it


def _as_photo(decoded: _Decoded, kind: str) -> Photo:
    samples = upright(np.atleast_3d(decoded.samples), decoded.orientation)
    colours = 4 if decoded.cmyk else 1 if samples.shape[2] < 3 else 3
    values = np.array(samples.transpose(2, 0, 1), np.float32, order="C")
    peak = 1.0
    if samples.dtype.kind == "u":
        values /= np.iinfo(samples.dtype).max
    elif np.isfinite(values).all():
        peak = max(float(values[:colours].max()), 1.0)
        values[:colours] /= peak
    else:
        raise PhotoError("some pixels are NaN or infinite; fill them in first")
    pixels = torch.from_numpy(values[:colours])
    return Photo(
        pixels=1 - pixels if decoded.cmyk else pixels,
        alpha=values[colours] if len(values) > colours else None,
        sample_type=samples.dtype.type,
        peak=peak,
        format=kind,
        exif=decoded.exif,
        icc_profile=decoded.info.get("icc_profile") or None,
        dpi=decoded.info.get("dpi"),
    )
