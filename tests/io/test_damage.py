"""A damaged file is refused or noted, and so is what reading has to drop."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np
import png
import pytest
import tifffile
import torch
from PIL import Image

from tests.io.test_files import notes_on
from tests.scenes import photo
from torchpmp.io import Photo, PhotoError, encode_photo, read_photo
from torchpmp.io.formats import png as png_format
from torchpmp.io.metadata import Metadata

PIXELS = (255 * photo(128)[0].permute(1, 2, 0)).round().byte().numpy()
END = b"\xff\xd9"


def saved(kind, **options):
    Image.fromarray(PIXELS).save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def chunk(body):
    return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))


def png_of(width, height, stream, *extra):
    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0))
    chunks = b"".join(map(chunk, (*extra, b"IDAT" + stream, b"IEND")))
    return b"\x89PNG\r\n\x1a\n" + header + chunks


def zeroed(data, share):
    return data[: int(share * len(data))].ljust(len(data), b"\0")


@pytest.mark.parametrize("share", [0.4, 0.6, 0.8, 0.95])
def test_a_png_with_a_zeroed_tail_is_refused(read, share):
    with pytest.raises(PhotoError, match="damaged"):
        read(zeroed(saved("PNG"), share))


@pytest.mark.parametrize("side", [40, 15_000])
def test_a_png_with_too_few_pixels_is_refused(read, side):
    with pytest.raises(PhotoError, match=r"damaged.*Not enough image data"):
        read(png_of(side, side, zlib.compress(bytes(side + 1))))


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (13, 3)])
@pytest.mark.parametrize("depth", [1, 4, 16])
def test_a_whole_interlaced_png_is_taken(read, shape, depth):
    writer = png.Writer(*shape[::-1], greyscale=True, bitdepth=depth, interlace=True)
    writer.write(buffer := io.BytesIO(), np.ones(shape, int).tolist())
    assert read(buffer.getvalue()).pixels.shape[1:] == shape


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_that_ends_early_is_refused_or_noted(read, options):
    data = saved("JPEG", **options)
    assert read(data).notes == read(data + b"trailer").notes == ()
    markers = [data.rfind(b"\xff\xda"), data.rfind(b"\xff\xd3")]
    for cut in [len(data) // 2, *(place for place in markers if place > 999)]:
        for damaged in (data[:cut] + END, data[:cut].ljust(len(data), b"\0")):
            try:
                said = " ".join(read(damaged).notes)
            except PhotoError as error:
                said = str(error)
            assert "missing" in said, cut


@pytest.mark.parametrize("layout", [{"rowsperstrip": 64}, {"tile": (64, 64)}])
def test_a_tiff_with_a_short_strip_is_refused(read, layout):
    tifffile.imwrite(buffer := io.BytesIO(), PIXELS, compression="zlib", **layout)
    data, short = bytearray(buffer.getvalue()), zlib.compress(PIXELS[:8].tobytes())
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        start = file.pages[0].dataoffsets[1]
    data[start : start + len(short)] = short
    with pytest.raises(PhotoError, match="cut off or damaged"):
        read(data)


def test_a_crop_box_that_the_picture_does_not_own_is_left_alone(read):
    data = saved("AVIF", icc_profile=bytes(28))
    box = struct.pack(">4s4IiIiI", b"clap", 20, 1, 12, 1, -2, 1, 4, 1)
    spliced, first = bytearray(data.replace(b"colrprof" + bytes(28), box)), data.index(b"ipma") + 15
    place, index = data.index(b"ipco") + 4, 1
    while spliced[place + 4 : place + 8] != b"clap":
        place, index = place + int.from_bytes(data[place : place + 4]), index + 1
    spliced[spliced.index(index, first)] = 0
    assert torch.equal(read(spliced).pixels, read(data).pixels)


def test_light_with_no_alpha_gets_a_note(read):
    def notes(glow):
        samples, buffer = np.full((4, 4, 4), 0.5, np.float32), io.BytesIO()
        samples[0, 0] = glow, 0, 0, 0
        tifffile.imwrite(buffer, samples, photometric="rgb", extrasamples=["assocalpha"])
        return notes_on(read(buffer.getvalue()), "a.tif")

    assert "transparent" in notes(0.3)
    assert not notes(0)


def test_values_beyond_a_narrow_range_get_a_note(read):
    def notes(*values):
        data = png_of(2, 1, zlib.compress(bytes((0, *values))), b"cICP\1\15\0\0")
        return notes_on(read(data), "a.png")

    assert "beyond the narrow range" in notes(16, 250)
    assert not notes(16, 235)


@pytest.mark.parametrize(("length", "kept"), [(65_504, True), (65_505, False)])
def test_long_xmp_is_kept_or_noted(read, length, kept):
    tagged, notes = Photo(photo(16)[0], metadata=Metadata(xmp=b"x" * length)), []
    again = read(encode_photo(tagged, Path("a.jpg"), notes))
    assert (bool(again.metadata.xmp), bool(notes)) == (kept, not kept)


def test_too_little_memory_is_not_called_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(png_format, "decode", lambda *_: np.empty(2**60, np.uint8))
    (tmp_path / "a.png").write_bytes(saved("PNG"))
    with pytest.raises(PhotoError, match="out of memory"):
        read_photo(tmp_path / "a.png")
