"""Files at the edges of what their formats allow, and beyond."""

import io
import random
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from PIL import Image, ImageCms

from tests.io.test_fidelity import exif_block
from tests.io.test_files import notes_on
from tests.scenes import photo
from torchpmp.io import FORMATS, Photo, PhotoError, encode_photo, read_photo
from torchpmp.io.formats.jpeg_xl_header import read_header
from torchpmp.io.metadata import Metadata

PIXELS = (255 * photo(32)[0].permute(1, 2, 0)).round().byte().numpy()
# One lossy stream of a 16×16 ramp with a profile close to sRGB, as `cjxl -d 0.5` wrote it.
PROFILED = Path(__file__).with_name("ramp_with_profile.jxl")


def saved(kind, **options):
    Image.fromarray(PIXELS).save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def levels(found):
    return 255 * found.pixels.permute(1, 2, 0).numpy()


def test_a_lossy_jpeg_xl_with_a_profile_is_not_dark():
    found = read_photo(PROFILED)
    assert np.abs(levels(found)[8, :, 0] - 12 * np.arange(16)).max() < 4
    assert "converted to sRGB" in notes_on(found, "a.png")


def test_a_jpeg_xl_of_five_bands_is_refused(read):
    data = imagecodecs.jpegxl_encode(np.zeros((5, 16, 16), np.uint8), planar=True, lossless=True)
    with pytest.raises(PhotoError, match=r"bands.*use TIFF"):
        read(data)


def test_premultiplied_jpeg_xl_is_divided(read):
    samples = np.dstack((100 * PIXELS.astype(np.uint16), np.full((32, 32), 26214, np.uint16)))
    data = bytes(imagecodecs.jpegxl_encode(samples, lossless=True))
    start = data.index(b"\xff\x0a")

    def flipped(bit):
        changed = bytearray(data)
        changed[start + bit // 8] ^= 1 << bit % 8
        return bytes(changed)

    # The flag is the last bit of the alpha channel's header: 28 bits after the colour's depth.
    flagged = flipped(16 + read_header(data[start:]).depth_place + 28)
    assert np.array_equal(imagecodecs.jpegxl_decode(flagged), samples)
    np.testing.assert_allclose(levels(read(flagged)), 2.5 * levels(read(data)), rtol=1e-5)


def test_premultiplied_heic_is_divided(read):
    samples = np.dstack((PIXELS // 2, np.full((32, 32), 128, np.uint8)))
    file = pillow_heif.from_bytes("RGBa", (32, 32), samples.tobytes())
    file.save(buffer := io.BytesIO(), quality=-1, chroma=444)
    assert np.abs(levels(read(buffer.getvalue())) - PIXELS).mean() < 2


def test_an_avifs_crop_box_is_applied(read):
    # A profile's box is rewritten as a crop of the same length, so that no offset moves.
    data = saved("AVIF", quality=100, subsampling="4:4:4", icc_profile=bytes(28))
    box = struct.pack(">4s4IiIiI", b"clap", 20, 1, 12, 1, -2, 1, 4, 1)
    spliced = bytearray(data.replace(b"colrprof" + bytes(28), box))
    first = data.index(b"ipma") + 15
    for place in range(first, first + data[first - 1]):
        spliced[place] |= 0x80  # a crop must be marked as essential
    cropped = read(spliced)
    assert torch.equal(cropped.pixels, read(data).pixels[:, 14:26, 4:24])


def test_a_narrow_range_is_widened(read):
    Image.fromarray(np.uint8([[16, 89, 235]])).save(buffer := io.BytesIO(), "PNG")
    chunk, data = b"cICP\x01\x0d\x00\x00", buffer.getvalue()
    data = data[:33] + b"\0\0\0\4" + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[33:]
    again = read(encode_photo(read(data), Path("a.png")))
    assert levels(again).round().flatten().tolist() == [0, 85, 255]


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
def test_a_large_profile_is_kept(read, name):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes() + bytes(3 << 20)
    again = read(encode_photo(read(saved("PNG", icc_profile=profile)), Path(name)))
    assert again.metadata.icc_profile == profile


def test_exif_that_fills_its_segment_is_kept(read):
    block, notes = exif_block(1).ljust(65_527, b"\0"), []
    found = read(saved("JPEG", exif=b"Exif\0\0" + block))
    assert read(encode_photo(found, Path("a.jpg"), notes)).metadata.exif == found.metadata.exif
    assert (len(found.metadata.exif), notes) == (65_527, [])


@pytest.mark.parametrize("dpi", [0.25, 254_000, 4e9])
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".bmp", ".jxl"])
def test_any_resolution_is_kept_or_noted(read, dpi, suffix):
    tifffile.imwrite(buffer := io.BytesIO(), PIXELS, resolution=(dpi, dpi), resolutionunit="inch")
    notes = []
    kept = read(encode_photo(read(buffer.getvalue()), Path(f"a{suffix}"), notes)).metadata.dpi
    if (suffix, dpi) == (".bmp", 4e9):
        assert "resolution" in notes[-1]
    else:
        assert kept == pytest.approx((dpi, dpi), rel=0.02)


def test_a_rotation_swaps_the_sides_in_the_first_directory(read):
    tags = Image.Exif()
    tags.update({256: 70_000, 257: 20, 274: 6})
    data = encode_photo(read(saved("JPEG", exif=tags)), Path("a.png"))
    assert dict(Image.open(io.BytesIO(data)).getexif()) == {256: 20, 257: 70_000}


@pytest.mark.parametrize("suffix", dict(zip(FORMATS.values(), FORMATS)).values())
def test_any_bytes_give_a_photo_or_one_line(read, suffix, monkeypatch):
    monkeypatch.setattr("torchpmp.io.photo.MAX_PIXELS", 10**6)
    whole = Photo(photo(24)[0], metadata=Metadata(exif_block(), b"<x/>", dpi=(72, 72)))
    data, rng, ends = encode_photo(whole, Path(f"a{suffix}")), random.Random(suffix), set()
    for _ in range(100):
        spoiled = bytearray(data)
        for _ in range(rng.choice((0, 1, 1, 2, 2, 8))):
            spoiled[rng.randrange(min(len(data), rng.choice((64, 600))))] = rng.randrange(256)
        try:
            found = read(spoiled[: rng.choice((None, None, rng.randrange(len(data))))])
            for name in {"a.jpg", "a.tif", f"a{suffix}"}:
                assert encode_photo(found, Path(name))
            ends.add("photo")
        except PhotoError as error:
            ends.add(len(str(error).splitlines()))
    assert ends == {"photo", 1}
