"""TIFF, of any depth and with any number of bands.

Pillow cannot write deep colour, and tifffile cannot write EXIF. But an EXIF block is itself a TIFF,
so the pixels are added to one; or to the old file, in which nothing then moves.
"""

import io
import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

import imagecodecs
import numpy as np
import torch
from PIL.ExifTags import Base
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF, TiffFile, TiffPage, TiffPages

from .. import exif
from ..metadata import Metadata
from ..photo import Photo, PhotoError, check_header, turned, undoing
from . import pillow

_BLOBS = {"xmp": Base.XMLPacket, "iptc": Base.IPTCNAA, "icc_profile": Base.InterColorProfile}
# The tags that say how the old pixels were stored
_CODING = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317}
_CODING |= {322, 323, 324, 325, 338, 339, 347, 529, 530, 531, 532, 32997, 32998, 50674}
_TIED = {37724: "Photoshop layers", 52545: "C2PA credentials"}
_PHOTOMETRIC = {1: PHOTOMETRIC.MINISBLACK, 3: PHOTOMETRIC.RGB, 4: PHOTOMETRIC.SEPARATED}
_BYTE_STREAMS = {1, 5, 8, 32773, 32946, 34925, 50000}  # none, LZW, deflate, PackBits, LZMA, zstd
_RAW_MARKS = (b"CR\2", b"IIII")  # Canon's and Phase One's, after the header
_STRIP_BYTES = 2**18
_GDAL_NO_DATA = 42113


def decode(data: bytes) -> Photo:
    with TiffFile(io.BytesIO(data), is_ome=False) as file:
        page, others = _pages(file, data)
        block, tied = exif.Block(data, page.offset), _tied(page, others)
        # Such a description tells readers how the samples are laid out.
        outdated = {Base.ImageDescription} if _describes_layout(page) else set()
        tags, extras = exif.block_of_tiff(block, exif.DESCRIPTIVE - outdated)
        extras += ["description"] * (page.is_ome or page.is_imagej) + ["other pages"] * len(others)
        known = {*_CODING, *exif.DESCRIPTIVE, *exif.GROUPS, *_BLOBS.values(), *tied}
        extras += [f"tag {entry.tag}" for entry in block.first if entry.tag not in known]
        blobs = (None if tag in tied else block.value(block.find(tag)) for tag in _BLOBS.values())
        xmp, iptc, profile = (blob or None for blob in blobs)
        metadata = Metadata(tags, xmp, iptc, profile)
        photo = _photo(page, data, metadata)
    return replace(photo, extras=(*photo.extras, *extras), lost=(*photo.lost, *tied.values()))


def encode(photo: Photo) -> bytes:
    kept = photo.metadata
    block = exif.Block(kept.exif_with_dpi() or exif.EMPTY)
    entries = [entry for entry in block.first if entry.tag in exif.DESCRIPTIVE | exif.GROUPS]
    for name, tag in _BLOBS.items():
        if value := getattr(kept, name):
            entries.append(block.entry(tag, exif.BYTE if name == "xmp" else exif.UNDEFINED, value))
    return block.with_first(entries + _add_pixels(block, photo))


def rewrite(photo: Photo) -> bytes:
    with TiffFile(io.BytesIO(photo.stored), is_ome=False) as file:
        page, others = _pages(file, photo.stored)
        block, tied = exif.Block(photo.stored, page.offset), _tied(page, others)
        entries = [entry for entry in block.first if entry.tag not in {*_CODING, *tied}]
        gone = [page, *others] if Base.SubIFDs in tied else [page]
        spans = [span for each in gone for span in zip(each.dataoffsets, each.databytecounts)]
        spans += [(tag.valueoffset, tag.valuebytecount) for tag in page.tags if tag.code in _TIED]
        used = [page.offset, *(tag.valueoffset for tag in page.tags if tag.code not in _TIED)]
        # Some programs state too many bytes for a strip, which then seems to cover their tags.
        spans = [
            (a, size) for a, size in spans if size and not any(a <= b < a + size for b in used)
        ]
        entries += _add_pixels(block, photo, page if _colours(page) else None, sorted(spans))
    return block.with_first(entries, 0 if Base.SubIFDs in tied else block.next)


def _pages(file: TiffFile, data: bytes) -> tuple[TiffPage, list[TiffPage]]:
    """The picture; and its previews and masks."""
    top = [page.aspage() for page in file.pages]
    below = [each.aspage() for page in top if page.subifds for each in TiffPages(page)]
    if not top:
        raise EOFError("no image is in it")
    full = [page for page in top + below if not page.is_reduced and not page.is_mask] or top
    page, raw = full[0], (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
    marked = top[0].is_dng or data.startswith(_RAW_MARKS, 8)
    if marked or page not in top or any(each.photometric in raw for each in top + below):
        raise PhotoError("camera raw is not supported; develop it first")
    check_header(page.imagewidth, page.imagelength, max(len(full), page.imagedepth))
    # A stack may have tags for its first plane only.
    check_header(1, 1, (file.imagej_metadata or {}).get("images", file.series[0].size // page.size))
    if max(map(sum, zip(page.dataoffsets, page.databytecounts))) > len(data):
        raise EOFError("its pixels end early")
    if page.compression not in TIFF.DECOMPRESSORS:
        raise PhotoError(f"its compression ({int(page.compression)}) is not supported; convert it")
    if page.dtype is None or page.dtype.kind == "c":
        raise PhotoError("its kind of sample is not supported; save it as integers or floats")
    return page, [each for each in top + below if each is not page]


def _colours(page: TiffPage) -> int | None:
    """None for palette, bilevel, Lab and YCbCr samples, which Pillow turns into grey or RGB."""
    if page.bitspersample == 1 or page.compression == COMPRESSION.OJPEG:
        return None
    if (page.photometric, page.compression) == (PHOTOMETRIC.YCBCR, COMPRESSION.JPEG):
        return 3
    return {0: 1, 1: 1, 2: 3, 5: 4}.get(page.photometric)


def _describes_layout(page: TiffPage) -> bool:
    return page.is_ome or page.is_shaped or page.is_imagej


def _tied(page: TiffPage, others: list[TiffPage]) -> dict[int, str]:
    """The tags that would be untrue of new pixels, with names for what goes with them."""
    tied = {tag: name for tag, name in _TIED.items() if tag in page.tags}
    reduced = [each for each in others if each.is_reduced]
    if page.index or len(reduced) > 1 or any(each.is_tiled for each in reduced):  # as in a pyramid
        tied[Base.SubIFDs] = "other pages"
    if page.photometric == PHOTOMETRIC.PALETTE:
        tied[Base.ColorMap] = "palette"
    if page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB):
        tied[Base.InterColorProfile] = "Lab colours"
    if not _colours(page) and _describes_layout(page):
        tied[Base.ImageDescription] = "description"
    return tied


def _channels(page: TiffPage, colours: int) -> tuple[list[int], int | None]:
    """The order of its samples that puts alpha last, and the kind of that alpha."""
    extras, order = list(page.extrasamples), list(range(page.samplesperpixel))
    if len(order) < colours:
        raise ValueError("it has fewer samples than colours")
    if not extras and (colours, len(order)) == (3, 4):  # OpenCV does not declare its alpha
        extras = [EXTRASAMPLE.UNASSALPHA]
    alpha = next((kind for kind in extras if kind), None)
    if alpha:
        order.append(order.pop(colours + extras.index(alpha)))
    return order, alpha


def _photo(page: TiffPage, data: bytes, metadata: Metadata) -> Photo:
    if not (colours := _colours(page)):
        image = pillow.opened(data)
        orientation = image.getexif().get(Base.Orientation, 1)  # which Pillow applies
        planes = turned(
            np.atleast_3d(pillow.samples_of(image)).transpose(2, 0, 1), undoing(orientation)
        )
        return Photo.of(planes.transpose(1, 2, 0), metadata, orientation=orientation)
    empty = page.databytecounts.count(0)
    if page.compression in _BYTE_STREAMS and not (empty or page.is_contiguous):
        # libtiff refuses a strip that ends early, which some versions of tifffile fill with black.
        imagecodecs.tiff_decode(data, page.index)
    samples = page.asarray()
    samples = np.atleast_3d(np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else samples)
    order, alpha = _channels(page, colours)
    damage = f"{empty} of its strips or tiles hold no data, and are read as black"
    packed = samples.dtype.kind == "u" and page.bitspersample != 8 * samples.itemsize
    return Photo.of(
        samples[..., order],
        metadata,
        orientation=int(page.tags.valueof(Base.Orientation.value) or 1),
        cmyk=colours == 4,
        inverted=page.photometric == PHOTOMETRIC.MINISWHITE,
        premultiplied=alpha == EXTRASAMPLE.ASSOCALPHA,
        bands=len(order) - colours - bool(alpha),
        bits=page.bitspersample if packed else None,
        no_data=_no_data(page, samples.dtype),
        notes=(damage,) if empty else (),
    )


def _no_data(page: TiffPage, kind: np.dtype) -> float | None:
    """The value that GDAL's tag declares, if a sample can have it."""
    try:
        value = float(page.tags.valueof(_GDAL_NO_DATA, "").replace(",", "."))
    except (AttributeError, ValueError):
        return None
    if kind.kind == "f":
        with np.errstate(over="ignore"):
            return value if np.isfinite(kind.type(value)) else None
    return (
        int(value)
        if value.is_integer() and np.iinfo(kind).min <= value <= np.iinfo(kind).max
        else None
    )


def _add_pixels(
    block: exif.Block,
    photo: Photo,
    like: TiffPage | None = None,
    free: Sequence[tuple[int, int]] = (),
) -> list[exif.Entry]:
    """Adds the samples, laid out `like` those of an old page, and gives their tags."""
    photometric, pixels = _PHOTOMETRIC[photo.colours], photo.pixels.clone()
    extras = [0] * photo.bands + [EXTRASAMPLE.UNASSALPHA] * (photo.alpha is not None)
    order, bits = list(range(photo.colours + len(extras))), None
    if like:
        (order, alpha), bits = _channels(like, photo.colours), photo.bits
        extras, colour = list(like.extrasamples) or extras, pixels[: photo.colours]
        if alpha == EXTRASAMPLE.ASSOCALPHA:  # which is multiplied into the ink, if it is ink
            zero = float(photo.colours == 4 or like.photometric == PHOTOMETRIC.MINISWHITE)
            colour[:] = zero + (colour - zero) * torch.tensor(np.array(photo.alpha))
        if like.photometric == PHOTOMETRIC.MINISWHITE:
            photometric, colour[:] = PHOTOMETRIC.MINISWHITE, 1 - colour
    samples = replace(photo, pixels=pixels).samples(photo.sample_type, bits)[..., np.argsort(order)]
    height, width, count = samples.shape
    planar, plain = bool(like and like.axes[0] == "S"), bool(like and like.compression == 1)
    rows = height if plain else max(_STRIP_BYTES // samples[0].nbytes, 1)
    strips = []
    for plane in np.moveaxis(samples, -1, 0) if planar else [samples]:
        for strip in np.split(plane, range(rows, height, rows)):
            if bits:
                coded = imagecodecs.packints_encode(strip.copy(), bits, runlen=strip[0].size)
            else:
                coded = strip.astype(block.order + strip.dtype.char).tobytes()
            strips.append(bytes(coded) if plain else zlib.compress(coded, 1))
    shorts = {
        Base.BitsPerSample: [bits or 8 * samples.itemsize] * count,
        Base.SampleFormat: [" uif".index(samples.dtype.kind)] * count,
        Base.SamplesPerPixel: [count],
        Base.PhotometricInterpretation: [photometric],
        Base.PlanarConfiguration: [2 if planar else 1],
        Base.Compression: [COMPRESSION.NONE if plain else COMPRESSION.ADOBE_DEFLATE],
        Base.ExtraSamples: extras,
    }
    longs = {
        Base.ImageWidth: [width],
        Base.ImageLength: [height],
        Base.RowsPerStrip: [rows],
        Base.StripOffsets: _stored(block.data, strips, free),
        Base.StripByteCounts: list(map(len, strips)),
    }
    kinds = ((exif.SHORT, shorts), (exif.LONG, longs))
    return [block.entry(tag, kind, tags[tag]) for kind, tags in kinds for tag in tags if tags[tag]]


def _stored(data: bytearray, strips: list[bytes], free: Sequence[tuple[int, int]]) -> list[int]:
    """Blanks the `free` spans, and puts the strips there while they fit, and then at the end."""
    place, offsets = free[0][0] if free else len(data), []
    end: float = place
    for start, size in free:
        data[start : start + size] = bytes(size)
        end = start + size if start <= end + 1 else end
    for strip in strips:
        if place + len(strip) > end:
            place, end = len(data), math.inf
        offsets.append(place)
        data[place : place + len(strip)] = strip
        place += len(strip)
    return offsets
