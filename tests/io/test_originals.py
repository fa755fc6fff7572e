"""An original is replaced only by a file that holds all that it held."""

import io
import struct
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import png
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from tests.io.test_damage import chunk
from tests.io.test_fidelity import NOTE, NOTE_OFFSET, exif_block
from tests.io.test_files import PROFILE, notes_on, ramp
from torchpmp.io import PhotoError, check_writable, encode_photo

NOISE = np.random.default_rng(0).integers(0, 256, (24, 32, 4), np.uint8)
VIDEO = b"\0\0\0\x18ftypmp42" + NOISE.tobytes()
CLIPPING_PATH = b"Photoshop 3.0\08BIM\x07\xd0\0\0\0\0\0\x1a" + bytes(range(26))
C2PA = b"JP\0\1\0\0\0\1\0\0\0\x20jumb\0\0\0\x18jumdc2pa\0\x11\0\x10\x80\0\0\xaa\08\x9bq"


def saved(kind, samples=None, **options):
    image = Image.fromarray(ramp(3) if samples is None else samples)
    image.save(buffer := io.BytesIO(), kind, **options)
    return buffer.getvalue()


def segment(marker, body):
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def tiff(*pages, **options):
    with tifffile.TiffWriter(buffer := io.BytesIO(), **options) as file:
        for samples, settings in pages:
            file.write(samples, **settings)
    return buffer.getvalue()


def heic(samples, **options):
    mode = {1: "L", 3: "RGB", 4: "RGBA"}[samples.shape[2]]
    file = pillow_heif.from_bytes(mode, samples.shape[1::-1], samples.tobytes())
    file.save(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def opened(data):
    return Image.open(io.BytesIO(data))


@pytest.fixture
def replaced(read):
    """The file that replaces an original, with its pixels inverted so that they are seen as new."""

    def replaced(data, name):
        photo, notes = read(data), []
        new = encode_photo(replace(photo, pixels=1 - photo.pixels), Path(name), notes, True)
        assert notes == []
        torch.testing.assert_close(read(new).pixels, 1 - photo.pixels, atol=0.04, rtol=0)
        return new

    return replaced


@pytest.fixture
def refused(read):
    """Checks that an original stays, and gives the file that is written elsewhere, with a note."""

    def refused(data, name, words):
        photo = read(data)
        for call in (check_writable, encode_photo):
            with pytest.raises(PhotoError, match=f"{words}.*give another -o"):
                call(photo, Path(name), in_place=True)
        assert words in notes_on(photo, name)
        new = encode_photo(photo, Path(name))
        assert read(new).pixels.shape == photo.pixels.shape
        return new

    return refused


@pytest.mark.parametrize("progressive", [False, True])
def test_a_jpeg_keeps_its_video_and_every_segment(replaced, read, progressive):
    xmp = b'<a GCamera:MotionPhoto="1"><Container:Directory><b/></Container:Directory></a>'
    extra = [segment(0xED, CLIPPING_PATH), segment(0xE5, b"maker"), segment(0xFE, b"x" * 65_533)]
    late = segment(0xFE, b"after the last scan")
    data = saved("JPEG", xmp=xmp, exif=b"Exif\0\0" + exif_block(), progressive=progressive)
    data = data[:2] + b"".join(extra) + data[2:-2] + late + data[-2:] + VIDEO
    new = replaced(data, "a.jpg")
    assert new.endswith(b"\xff\xd9" + VIDEO)
    assert all(part in new for part in (*extra, late, xmp, exif_block()))
    for words in ("trailing bytes", "APP13", "APP5", "comment"):
        assert words in notes_on(read(data), "a.png")


@pytest.mark.parametrize("quality", [20, 100])
def test_the_second_picture_of_an_mpf_file_is_still_found(replaced, quality):
    second = Image.fromarray(NOISE[..., 0])
    data = saved("MPO", save_all=True, append_images=[second], quality=quality)
    old, new = opened(data), opened(replaced(data, "a.jpg"))
    assert new.mpinfo[0xB002][0]["Size"] == new.fp.getvalue().rindex(b"\xff\xd8\xff")
    old.seek(1)
    new.seek(1)
    np.testing.assert_array_equal(new, old)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("kind", "name"), [("JPEG", "a.jpg"), ("PNG", "a.png"), ("WEBP", "a.webp")]
)
def test_pixels_stay_where_maps_and_paths_expect_them(replaced, orientation, kind, name):
    data = saved(kind, exif=b"Exif\0\0" + exif_block(orientation), quality=100)
    new = opened(replaced(data, name))
    assert new.getexif()[274] == orientation
    np.testing.assert_allclose(new, 255.0 - ramp(3), atol=10)


@pytest.mark.parametrize("mode", ["RGB", "1"])
@pytest.mark.parametrize("orientation", [2, 6, 8])
def test_a_turned_tiff_stays_as_it_lies(replaced, orientation, mode):
    samples = np.array(Image.fromarray(ramp(3)).convert(mode))
    data = saved("TIFF", samples, tiffinfo={274: orientation})
    with tifffile.TiffFile(io.BytesIO(replaced(data, "a.tif"))) as file:
        assert file.pages[0].tags[274].value == orientation
        np.testing.assert_array_equal(file.asarray(), ~samples * (255 if mode == "1" else 1))


def test_credentials_are_not_moved_to_other_pixels(refused):
    data = saved("JPEG", extra=segment(0xEB, C2PA)) + VIDEO
    new = refused(data, "a.jpg", "C2PA")
    assert (b"c2pa" in new, new.endswith(VIDEO)) == (False, True)
    data = saved("PNG")
    assert b"c2pa" not in refused(data[:33] + chunk(b"caBX" + C2PA) + data[33:], "a.png", "C2PA")
    data = tiff((ramp(3), {"extratags": [(52545, 7, len(C2PA), C2PA)]}))
    assert b"c2pa" not in refused(data, "a.tif", "C2PA")
    assert b"c2pa" not in refused(webp_with(b"C2PA", C2PA), "a.webp", "C2PA")
    data = bytes(imagecodecs.jpegxl_encode(ramp(3), usecontainer=True)) + C2PA[8:]
    refused(data, "a.jxl", "jumb")
    refused(heic(ramp(3)) + b"\0\0\0\x0cuuidc2pa", "a.heic", "uuid")


def test_a_jpeg_that_is_deep_or_lossless_stays(refused):
    deep = imagecodecs.jpeg8_encode(ramp(3, np.uint16) >> 4, bitspersample=12)
    refused(bytes(deep), "a.jpg", "depth beyond 8 bits")
    refused(bytes(imagecodecs.jpeg8_encode(ramp(1), lossless=True)), "a.jpg", "lossless")


def test_a_replacement_is_read_back(read, monkeypatch):
    monkeypatch.setattr("torchpmp.io.formats.png.rewrite", lambda photo: photo.stored[:-40])
    with pytest.raises(PhotoError, match="damaged; give another -o"):
        encode_photo(read(saved("PNG")), Path("a.png"), in_place=True)


def test_a_file_under_another_formats_name_stays(read):
    with pytest.raises(PhotoError, match="PNG would lose its format; give another -o"):
        check_writable(read(saved("PNG")), Path("a.jpg"), in_place=True)


def test_a_png_keeps_the_chunks_that_are_safe_to_copy(replaced, refused):
    data = saved("PNG", icc_profile=PROFILE, dpi=(72, 72))
    early = chunk(b"prVtmine") + chunk(b"bKGD" + bytes(6)) + chunk(b"tIME\7\xe8\1\1\0\0\0")
    late = chunk(b"tEXtNote\0late") + data[-12:] + VIDEO
    new = replaced(data[:33] + early + data[33:-12] + late, "a.png")
    assert new[33:].startswith(early + data[33 : data.index(b"IDAT") - 4])
    assert new.endswith(late)
    assert png.Reader(bytes=new).read_flat()[2].tobytes() == (~ramp(3)).tobytes()
    assert b"prVT" not in refused(data[:33] + chunk(b"prVTmine") + data[33:], "a.png", "prVT")


def test_a_chunks_name_stays_text(read):
    said = notes_on(read(webp_with(b"\x1b[2J", b"")), "a.png")
    assert r"\x1b[2J chunk" in said


def webp_with(kind, body):
    data = saved("WEBP", xmp=b"<x/>", lossless=True) + kind + struct.pack("<I", len(body)) + body
    return b"RIFF" + struct.pack("<I", len(data) - 8) + data[8:]


def test_a_webp_keeps_its_chunks(replaced):
    new = replaced(webp_with(b"mine", b"data") + VIDEO, "a.webp")
    assert new.endswith(b"mine\4\0\0\0data" + VIDEO)
    assert opened(new).info["xmp"] == b"<x/>"


LOSSLESS = {
    "a.webp": (lambda x: saved("WEBP", x, lossless=True, exact=True), imagecodecs.webp_decode),
    "a.jxl": (lambda x: imagecodecs.jpegxl_encode(x, lossless=True), imagecodecs.jpegxl_decode),
    "a.avif": (lambda x: imagecodecs.avif_encode(x, 100), imagecodecs.avif_decode),
    "a.heic": (
        lambda x: heic(x, quality=-1, chroma=444, matrix_coefficients=0),
        lambda data: np.array(pillow_heif.open_heif(io.BytesIO(data))),
    ),
}


@pytest.mark.parametrize(
    ("name", "channels"), [(x, n) for x in LOSSLESS for n in (1, 3, 4) if (x, n) != ("a.webp", 1)]
)
def test_lossless_stays_lossless(replaced, name, channels):
    (write, decode), samples = LOSSLESS[name], NOISE[..., :channels].copy()
    found = np.atleast_3d(decode(replaced(bytes(write(samples)), name)))
    np.testing.assert_array_equal(found[..., :3], ~samples[..., :3])
    np.testing.assert_array_equal(found[..., 3:], samples[..., 3:])


@pytest.mark.parametrize("name", LOSSLESS)
def test_lossy_files_are_replaced_by_lossy_ones(replaced, read, name):
    tags = {"exif": b"Exif\0\0" + exif_block(1), "xmp": b"<x/>", "icc_profile": PROFILE}
    data = {
        "a.webp": lambda: saved("WEBP", **tags),
        "a.jxl": lambda: bytes(imagecodecs.jpegxl_encode(ramp(3), 90)),
        "a.avif": lambda: saved("AVIF", **tags),
        "a.heic": lambda: heic(ramp(3), **tags),
    }[name]()
    new = read(replaced(data, name))
    assert replace(new.metadata, cicp=None) == replace(read(data).metadata, cicp=None)
    assert not np.array_equal((255 * new.pixels).round(), 255 - (255 * read(data).pixels).round())


def test_a_tiled_heic_is_one_picture(replaced):
    replaced(heic(np.tile(ramp(3), (6, 5, 1)) // 8 + 99, tile_size=64), "a.heic")


@pytest.mark.parametrize("meaning", [b"urn:mpeg:hevc:2015:auxid:2", b"urn:com:apple:aux:gainmap0"])
def test_a_heic_with_a_depth_or_gain_map_stays(refused, meaning):
    data = heic(ramp(4))
    assert b"urn:mpeg:hevc:2015:auxid:1" in data  # alpha, which becomes a map by its name
    refused(data.replace(b"urn:mpeg:hevc:2015:auxid:1", meaning), "a.heic", "depth map, gain map")


def test_a_heic_with_a_thumbnail_or_premultiplied_alpha_stays(refused):
    refused(heic(np.tile(ramp(3), (4, 4, 1)), thumbnails=[64]), "a.heic", "thumbnail")
    pillow_heif.from_bytes("RGBa", (32, 24), ramp(4).tobytes()).save(buffer := io.BytesIO())
    refused(buffer.getvalue(), "a.heic", "premultiplied alpha")


def test_an_avif_that_cannot_be_written_as_it_was_stays(refused):
    refused(saved("AVIF", ramp(4), alpha_premultiplied=True), "a.avif", "premultiplied alpha")
    data = bytearray(saved("AVIF", xmp=b"<x/>", subsampling="4:4:4"))
    data[data.index(b"nclx") + 9] = 0  # stored as RGB, as a lossless one is
    refused(bytes(data), "a.avif", "XMP")


def test_a_heic_with_a_profile_stays_only_if_it_states_another_curve_too(read):
    photo = read(heic(ramp(3), icc_profile=PROFILE))  # the encoder cannot write both

    def stating(*cicp):
        return replace(photo, metadata=replace(photo.metadata, cicp=cicp))

    check_writable(stating(2, 2), Path("a.heic"), in_place=True)
    with pytest.raises(PhotoError, match="colour tags"):
        check_writable(stating(9, 16), Path("a.heic"), in_place=True)


def test_a_turned_heic_with_faces_in_it_stays(replaced, refused):
    turned = {"exif": b"Exif\0\0" + exif_block(6)}
    assert NOTE in replaced(heic(ramp(3), **turned), "a.heic")
    refused(heic(ramp(3), xmp=b"<mwg-rs:Regions/>", **turned), "a.heic", "subjects' positions")


def test_a_bmp_is_replaced_unless_it_holds_more(replaced, refused):
    replaced(saved("BMP"), "a.bmp")
    replaced(bytes(imagecodecs.bmp_encode(ramp(4))), "a.bmp")
    refused(saved("BMP") + VIDEO, "a.bmp", "trailing bytes")
    refused(saved("BMP", ramp(4)), "a.bmp", "undeclared alpha")


@pytest.mark.parametrize("options", [{}, {"bigtiff": True, "byteorder": ">"}])
@pytest.mark.parametrize(
    "layout", [{}, {"compression": "lzw", "tile": (16, 16), "predictor": True}]
)
def test_a_tiff_keeps_its_mask_and_every_tag(replaced, read, layout, options):
    tags = [
        (42112, "s", 0, "<GDALMetadata/>"),
        (42113, "s", 0, "0"),
        (50844, "d", 92, tuple(range(92))),
        (65001, "H", 3, (1, 2, 3)),
    ]
    first = {"extratags": tags, "description": "mine", **layout}
    mask = NOISE[..., 0] > 99
    data = tiff((ramp(3), first), (mask, {"subfiletype": 4, "photometric": "mask"}), **options)
    with tifffile.TiffFile(io.BytesIO(replaced(data + VIDEO, "a.tif"))) as file:
        page, second = file.pages
        np.testing.assert_array_equal(page.asarray(), ~ramp(3))
        np.testing.assert_array_equal(second.asarray(), mask)
        for code, _, _, value in tags:
            np.testing.assert_array_equal(page.tags[code].value, value)
        assert (page.description, page.description1) == ("mine", '{"shape": [24, 32, 3]}')
        file.filehandle.seek(len(data))
        assert file.filehandle.read(len(VIDEO)) == VIDEO
    assert "other pages, tag 42112" in notes_on(read(data), "a.png")


def test_imagejs_info_is_kept_and_the_old_pixels_are_not(replaced):
    samples = np.tile(ramp(1, np.uint16)[..., 0], (4, 4))
    data = tiff((samples, {"metadata": {"Info": "objective = 63x"}}), imagej=True)
    new = replaced(data, "a.tif")
    with tifffile.TiffFile(io.BytesIO(new)) as file:
        assert file.imagej_metadata["Info"] == "objective = 63x"
    assert samples[0].tobytes() not in new
    assert len(new) < len(data) + 500


def test_a_tiffs_maker_note_stays_at_its_offset(replaced, read):
    data = encode_photo(read(saved("JPEG", exif=b"Exif\0\0" + exif_block())), Path("a.tif"))
    new = replaced(data, "a.tif")
    assert opened(new).getexif().get_ifd(34665)[37500] == new[NOTE_OFFSET:][: len(NOTE)] == NOTE


def test_tags_survive_a_strip_that_is_said_to_cover_them(replaced):
    buffer = io.BytesIO(saved("TIFF", compression="tiff_adobe_deflate", description="mine" * 9))
    with tifffile.TiffFile(buffer) as file:
        file.pages[0].tags[279].overwrite(file.filehandle.size - file.pages[0].dataoffsets[0])
    assert opened(replaced(buffer.getvalue(), "a.tif")).tag_v2[270] == "mine" * 9


def test_a_tiff_whose_other_parts_show_the_old_pixels_stays(refused):
    level = {"tile": (16, 16), "subfiletype": 1}
    for first in ({}, {"subifds": 1}):
        new = refused(tiff((ramp(3), first), (ramp(3)[::2, ::2], level)), "a.tif", "other pages")
        with tifffile.TiffFile(io.BytesIO(new)) as file:
            assert (len(file.pages), file.pages[0].subifds) == (1, None)
    layers = {"extratags": [(37724, 7, len(VIDEO), VIDEO)]}
    assert VIDEO not in refused(tiff((ramp(3), layers)), "a.tif", "Photoshop layers")
    palette = {"colormap": np.tile(np.arange(256, dtype=np.uint16) * 251, (3, 1))}
    refused(tiff((ramp(1)[..., 0], palette)), "a.tif", "palette")
    refused(tiff((ramp(1)[..., 0] / 7, {})), "a.tif", "precision")


@pytest.mark.parametrize("options", [{"compression": "jpeg"}, {"planarconfig": "separate"}])
def test_other_ordinary_tiffs_are_replaced(replaced, options):
    samples = ramp(3) if "compression" in options else ramp(3).transpose(2, 0, 1)
    new = replaced(tiff((samples, {"photometric": "rgb", **options})), "a.tif")
    assert tifffile.imread(io.BytesIO(new)).shape == samples.shape
    np.testing.assert_allclose(ImageOps.invert(opened(new)), ramp(3), atol=6)
