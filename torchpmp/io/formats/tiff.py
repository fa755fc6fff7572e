"""TIFF, of any depth and with any number of bands."""

import io
import zlib
from itertools import cycle, product

import numpy as np
import tifffile
from PIL.ExifTags import Base
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from .. import exif
from ..metadata import Metadata
from ..photo import Damage, Decoded, Photo, PhotoError, check_header
from . import pillow

HOLDS = {"exif", "xmp", "iptc", "icc_profile", "dpi", "depth"}
_OLD_JPEG, _JPEG = 6, 7
_BYTE_STREAMS = {1, 5, 8, 32773, 32946, 34925, 50000}  # none, LZW, deflate, PackBits, LZMA, zstd


def decode(data: bytes, notes: list[str]) -> Decoded:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = _only_page(file)
        colours = {0: 1, 1: 1, 2: 3, 5: 4}.get(page.photometric)
        colours = 3 if (page.photometric, page.compression) == (6, _JPEG) else colours
        orientation = int(page.tags.valueof(Base.Orientation.value) or 1)
        if colours is None or page.bitspersample < 8 or page.compression == _OLD_JPEG:
            image = pillow.opened(data)  # palette, bilevel, Lab and YCbCr; it turns them
            decoded = Decoded(pillow.samples_of(image), Metadata(), orientation, True)
        else:
            _check_segments(page, data, notes)
            decoded = _samples(page, colours)._replace(orientation=orientation)
        # Such a description tells readers how the samples are laid out.
        structural = file.is_ome or file.is_shaped or file.is_imagej
        changed = orientation > 4 or page.axes[0] == "S" or decoded.samples.dtype != page.dtype
        outdated = [Base.ImageDescription] if structural and changed else []
        if outdated and not file.is_shaped:
            notes.append("its description is dropped, as it tells of another layout")
        lab = page.photometric in (8, 9, 10)
        start = page.offset

    block = exif.Block(data)
    block.first = block.directory(start)
    xmp, iptc, profile = (
        block.first[tag].value if tag in block.first else None
        for tag in (Base.XMLPacket, Base.IPTCNAA, Base.InterColorProfile)
    )
    tags = exif.block_of_tiff(block, outdated, notes) or None
    metadata = Metadata(tags, xmp, iptc, icc_profile=None if lab else profile)
    return decoded._replace(metadata=metadata)


def encode(photo: Photo, notes: list[str]) -> bytes:
    """An EXIF block is itself a TIFF, so the pixels are added to it as one deflated strip.

    Pillow cannot write deep colour, and tifffile cannot write EXIF.
    """
    kept = photo.metadata
    block = exif.Block(kept.exif_with_dpi() or exif.EMPTY)
    samples = photo.samples(photo.sample_type)
    height, width, count = samples.shape
    strip = zlib.compress(samples.astype(block.order + samples.dtype.char).tobytes(), 1)
    extras = [0] * photo.bands + [2] * (photo.alpha is not None)
    shorts = {
        Base.BitsPerSample: [8 * samples.itemsize] * count,
        Base.SampleFormat: [3 if samples.dtype.kind == "f" else 1] * count,
        Base.SamplesPerPixel: [count],
        Base.PhotometricInterpretation: [{1: 1, 3: 2, 4: 5}[photo.colours]],
        Base.Compression: [8],
        Base.ExtraSamples: extras,
    }
    longs = {
        Base.ImageWidth: width,
        Base.ImageLength: height,
        Base.RowsPerStrip: height,
        Base.StripOffsets: len(block.data),
        Base.StripByteCounts: len(strip),
    }
    blobs = {
        Base.XMLPacket: (exif.BYTE, kept.xmp),
        Base.IPTCNAA: (exif.UNDEFINED, kept.iptc),
        Base.InterColorProfile: (exif.UNDEFINED, kept.icc_profile),
    }
    tags = block.descriptive()
    tags |= {tag: block.entry(exif.SHORT, *values) for tag, values in shorts.items() if values}
    tags |= {tag: block.entry(exif.LONG, value) for tag, value in longs.items()}
    tags |= {tag: exif.Entry(kind, value) for tag, (kind, value) in blobs.items() if value}
    block.data += strip
    return block.with_first(tags)


def _only_page(file: tifffile.TiffFile) -> tifffile.TiffPage:
    pages = [page.aspage() for page in file.pages]
    full = [page for page in pages if not page.is_reduced and not page.is_mask] or pages
    if not full:
        raise EOFError("no image is in it")
    page = full[0]
    stacked = (file.imagej_metadata or {}).get("images", 1) * page.imagedepth
    check_header(page.imagewidth, page.imagelength, max(len(full), stacked))
    if max(map(sum, zip(page.dataoffsets, page.databytecounts))) > file.filehandle.size:
        raise EOFError("its pixels end early")
    if page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW):
        raise PhotoError("camera raw is not supported; develop it first")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise PhotoError(f"its compression ({int(page.compression)}) is not supported; convert it")
    if page.dtype is None or page.dtype.kind == "c":
        raise PhotoError("its kind of sample is not supported; save it as integers or floats")
    return page


def _check_segments(page: tifffile.TiffPage, data: bytes, notes: list[str]) -> None:
    """Some versions of tifffile fill a strip or tile that ends early with black."""
    if empty := page.databytecounts.count(0):
        notes.append(Damage(f"{empty} of its strips or tiles hold no data, and are read as black"))
    if page.compression not in _BYTE_STREAMS or page.fillorder != 1:
        return
    rows, columns = page.tilelength or page.rowsperstrip, page.tilewidth or page.imagewidth
    corners = product(range(0, page.imagelength, rows), range(0, page.imagewidth, columns))
    bits = page.bitspersample * (page.samplesperpixel if page.planarconfig == 1 else 1)
    decompress = tifffile.TIFF.DECOMPRESSORS[page.compression]
    for (top, left), start, size in zip(cycle(corners), page.dataoffsets, page.databytecounts):
        pixels = min(rows, page.imagelength - top) * min(columns, page.imagewidth - left)
        stored = size and len(decompress(data[start : start + size]))
        # Some programs state too few bytes for a single plain strip, which tifffile reads whole.
        if size and 8 * stored < bits * pixels and not page.is_contiguous:
            raise EOFError(f"its pixels end early after row {top}")


def _samples(page: tifffile.TiffPage, colours: int) -> Decoded:
    """As 8 or 16 bits or floats, with black at zero and alpha last."""
    samples = page.asarray()
    samples = np.atleast_3d(np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else samples)
    if samples.dtype.kind != "u" or samples.itemsize > 2:
        samples = samples.astype(np.float32)
    white = 1 if samples.dtype.kind == "f" else 2**page.bitspersample - 1
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        samples[..., 0] = white - samples[..., 0]

    extras = list(page.extrasamples)
    if not extras and (colours, samples.shape[2]) == (3, 4):  # OpenCV does not declare its alpha
        extras = [EXTRASAMPLE.UNASSALPHA]
    alphas = [colours + index for index, kind in enumerate(extras) if kind][:1]
    for alpha in alphas:
        samples = samples[..., [*(c for c in range(samples.shape[2]) if c != alpha), alpha]]
    bands = samples.shape[2] - colours - len(alphas)
    bits = page.bitspersample if white != 1 and page.bitspersample % 8 else None
    multiplied = any(extras[alpha - colours] == EXTRASAMPLE.ASSOCALPHA for alpha in alphas)
    return Decoded(
        samples, Metadata(), cmyk=colours == 4, bands=bands, bits=bits, premultiplied=multiplied
    )
