"""Nothing is misread, and nothing is lost without a word."""

import io
import struct

import cv2
import imagecodecs
import numpy as np
import pillow_heif
import png
import pytest
import tifffile
import torch
from PIL import Image, IptcImagePlugin

from tests.io.test_files import notes_on, planes, ramp, rewrite, unit
from torchpmp.io import (
    Photo,
    PhotoError,
    encode_kernel,
    read_field,
    read_photo,
    toned,
)
from torchpmp.io.metadata import Metadata

RIGHTS = "© Zoë, 5 µm".encode()
XMP = '<x:xmpmeta xmlns:x="adobe:ns:meta/"><a tiff:Orientation="1">Zoë</a></x:xmpmeta>'.encode()
IPTC = b"\x1c\x02\x19\x00\x04caf\xe9"
NOTE = b"MAKER" + bytes(range(40))
NOTE_OFFSET = 200


def exif_block(orientation=6):
    """Little-endian, with its maker note at a place that no library would choose."""

    def directory(*rows):
        return (
            struct.pack("<H", len(rows))
            + b"".join(struct.pack("<HHII", *r) for r in rows)
            + bytes(4)
        )

    first = directory(
        (274, 3, 1, orientation), (33432, 2, len(RIGHTS) + 1, 100), (34665, 4, 1, 130)
    )
    inner = directory((37500, 7, len(NOTE), NOTE_OFFSET), (40962, 4, 1, 32), (40963, 4, 1, 24))
    data = (b"II*\0\x08\0\0\0" + first).ljust(100, b"\0") + RIGHTS
    return (data.ljust(130, b"\0") + inner).ljust(NOTE_OFFSET, b"\0") + NOTE


def notes_of(path, name):
    return notes_on(read_photo(path), name)


def chunks(path):
    return dict(png.Reader(bytes=path.read_bytes()).chunks())


def with_chunks(path, *extra):
    first, *rest = png.Reader(bytes=cv2.imencode(".png", ramp(3, np.uint16))[1].tobytes()).chunks()
    with path.open("wb") as file:
        png.write_chunks(file, [first, *extra, *rest])
    return path


@pytest.fixture
def tagged(tmp_path):
    resource = b"Photoshop 3.0\08BIM\x04\x04\0\0" + struct.pack(">I", len(IPTC)) + IPTC + b"\0"
    extra = b"\xff\xed" + struct.pack(">H", len(resource) + 2) + resource
    options = {"exif": b"Exif\0\0" + exif_block(), "xmp": XMP, "extra": extra, "dpi": (300, 150)}
    Image.fromarray(ramp(3)).save(tmp_path / "a.jpg", **options)
    return tmp_path / "a.jpg"


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".heic", ".avif", ".jxl"])
def test_metadata_passes_through_each_format_byte_for_byte(tagged, suffix):
    result = rewrite(rewrite(tagged, "b" + suffix), "c.jpg")
    with Image.open(result) as image:
        block = image.info["exif"][6:]
        inner = image.getexif().get_ifd(34665)
        assert image.getexif()[33432].encode("latin-1") == RIGHTS
        assert inner[37500] == block[NOTE_OFFSET : NOTE_OFFSET + len(NOTE)] == NOTE
        stored = suffix == ".jpg"  # in any other format it is turned upright
        assert image.size == (inner[40962], inner[40963]) == ((32, 24) if stored else (24, 32))
        assert image.info["xmp"] == XMP
        assert image.info["dpi"] == pytest.approx((300, 150) if stored else (150, 300), abs=0.1)
        if suffix in (".jpg", ".tif"):
            assert IptcImagePlugin.getiptcinfo(image) == {(2, 25): b"caf\xe9"}
        else:
            assert "IPTC" in notes_of(tagged, "b" + suffix)


def test_a_tiffs_description_and_resolution_are_kept(tmp_path):
    options = {"resolution": (1000, 1000), "resolutionunit": "centimeter", "metadata": None}
    tifffile.imwrite(tmp_path / "a.tif", ramp(1, np.uint16)[..., 0], description=RIGHTS, **options)
    with tifffile.TiffFile(rewrite(tmp_path / "a.tif", "b.tif")) as file:
        assert file.pages[0].description == RIGHTS.decode()
        assert (file.pages[0].resolution, file.pages[0].resolutionunit) == ((1000, 1000), 3)
    assert chunks(rewrite(tmp_path / "a.tif", "b.png"))[b"pHYs"] == struct.pack(
        ">IIB", 10**5, 10**5, 1
    )


@pytest.mark.parametrize("orientation", range(1, 9))
def test_palette_tiffs_are_turned_once(tmp_path, orientation):
    indices = np.random.default_rng(0).integers(0, 255, (6, 10), np.uint8)
    palette = np.random.default_rng(1).integers(0, 255, (3, 256), np.uint16)
    tag = (274, "H", 1, orientation)
    tifffile.imwrite(tmp_path / "a.tif", indices, colormap=257 * palette, extratags=[tag])
    expected = cv2.imread(tmp_path / "a.tif") if orientation < 5 else None
    if expected is None:
        turn = {5: [], 6: [1], 7: [0, 1], 8: [0]}[orientation]
        expected = np.flip(palette.T[indices.T], turn)[..., ::-1]
    np.testing.assert_allclose(
        255 * planes(read_photo(tmp_path / "a.tif")), expected[..., ::-1], atol=1e-3
    )


@pytest.mark.parametrize(
    ("photometric", "extras"), [("minisblack", [0]), ("rgb", [0]), ("minisblack", [0, 2, 0, 0])]
)
def test_bands_are_not_alpha(tmp_path, photometric, extras):
    samples = ramp(len(extras) + (3 if photometric == "rgb" else 1), np.uint16)
    tifffile.imwrite(
        tmp_path / "a.tif",
        samples,
        photometric=photometric,
        extrasamples=extras,
        planarconfig="contig",
    )
    photo = read_photo(tmp_path / "a.tif")
    assert len(photo.pixels) == samples.shape[2] - (2 in extras)
    assert (photo.alpha is not None) == (2 in extras)
    back = tifffile.imread(rewrite(tmp_path / "a.tif", "b.tif"))
    np.testing.assert_array_equal(np.sort(back), samples)
    with pytest.raises(PhotoError, match="bands; write TIFF"):
        rewrite(tmp_path / "a.tif", "b.png")


@pytest.mark.parametrize("depth", [1, 2, 4, 8, 16])
def test_transparent_grey_at_any_depth(tmp_path, depth, capfd):
    white = 2**depth - 1
    with (tmp_path / "a.png").open("wb") as file:
        options = {"greyscale": True, "bitdepth": depth, "transparent": white, "interlace": True}
        png.Writer(2, 1, **options).write(file, [[0, white]])
    assert planes(read_photo(tmp_path / "a.png")).tolist() == [[[0, 1], [1, 0]]]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    "masks",
    [(0x7C00, 0x3E0, 0x1F, 0x8000), (0xF00, 0xF0, 0xF, 0), (0xFF000000, 0xFF0, 0xFF0000, 0)],
)
def test_bmp_bit_fields(tmp_path, masks):
    kind = np.uint16 if max(masks) < 2**16 else np.uint32
    words = np.random.default_rng(0).integers(0, np.iinfo(kind).max, (3, 4), kind)
    header = struct.pack("<IiiHHI20x4I", 56, 4, -3, 1, 8 * words.itemsize, 3, *masks)
    (tmp_path / "a").write_bytes(
        struct.pack("<2sI4xI", b"BM", 70 + words.nbytes, 70) + header + words.tobytes()
    )
    expected = np.dstack([(words & mask) / mask for mask in masks if mask])
    np.testing.assert_allclose(planes(read_photo(tmp_path / "a")), expected, atol=1 / 255)


@pytest.mark.parametrize("progressive", [False, True])
def test_a_jpeg_may_lack_its_end_but_not_more(tmp_path, progressive):
    pixels, buffer = (
        np.random.default_rng(0).integers(0, 255, (160, 160, 3), np.uint8),
        io.BytesIO(),
    )
    Image.fromarray(pixels).save(buffer, "JPEG", progressive=progressive)
    data, path = buffer.getvalue(), tmp_path / "a.jpg"
    expected = unit(cv2.imdecode(np.frombuffer(data, np.uint8), 1)[..., ::-1])
    for cut, words in ((2, "no pixel is lost"), (60, "data is missing")):
        path.write_bytes(data[:-cut])
        assert words in read_photo(path).notes[0]
        np.testing.assert_allclose(planes(read_photo(path))[:140], expected[:140], atol=1e-6)
    path.write_bytes(data[: len(data) * 3 // 4])
    with pytest.raises(PhotoError, match="cut off"):
        read_photo(path)


def test_deep_and_lossless_jpeg(tmp_path):
    deep = ramp(3, np.uint16)
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(deep >> 4, 99, bitspersample=12))
    np.testing.assert_allclose(planes(read_photo(tmp_path / "a.jpg")), unit(deep), atol=2e-3)
    lossless = {"compression": "jpeg", "compressionargs": {"lossless": True, "bitspersample": 16}}
    tifffile.imwrite(tmp_path / "a.tif", deep[..., 0], bitspersample=16, **lossless)
    np.testing.assert_allclose(
        planes(read_photo(tmp_path / "a.tif")), unit(deep[..., 0]), atol=1e-7
    )


def test_what_is_unsupported_is_not_called_damaged(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((4, 4), np.complex64))
    tifffile.imwrite(tmp_path / "a.dng", ramp(3))
    for name in ("a.tif", "a.dng"):
        with pytest.raises(PhotoError, match="not supported"):
            read_photo(tmp_path / name)


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("codec", ["avif", "jpegxl"])
def test_avif_and_jpeg_xl(tmp_path, codec, channels, bits):
    bits = min(bits, 12) if codec == "avif" else bits
    expected = unit(ramp(channels, np.uint16))
    samples = (expected * (2**bits - 1)).round().astype(np.uint8 if bits == 8 else np.uint16)
    (tmp_path / "a").write_bytes(
        getattr(imagecodecs, f"{codec}_encode")(samples, 100, bitspersample=bits)
    )
    written = rewrite(tmp_path / "a", "b.avif" if codec == "avif" else "b.jxl")
    for path in (tmp_path / "a", written):
        assert read_photo(path).sample_type is samples.dtype.type
        found = planes(read_photo(path))
        np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=0.03)


@pytest.mark.parametrize(("cicp", "bits"), [((12, 13), 8), ((9, 16), 10), ((9, 18), 12)])
def test_colour_tags_and_depth_are_kept(tmp_path, cicp, bits):
    samples = ramp(3, np.uint8 if bits == 8 else np.uint16)
    tags = {"color_primaries": cicp[0], "transfer_characteristics": cicp[1], "bit_depth": bits}
    file = pillow_heif.from_bytes("RGB" + ";16" * (bits > 8), (32, 24), samples.tobytes())
    file.save(tmp_path / "a.heic", matrix_coefficients=6, full_range_flag=1, **tags)
    through_avif = rewrite(rewrite(tmp_path / "a.heic", "b.avif"), "b.heic")
    info = pillow_heif.open_heif(through_avif, convert_hdr_to_8bit=False).info
    assert tags.items() <= (info | info["nclx_profile"]).items()
    assert chunks(rewrite(tmp_path / "a.heic", "b.png"))[b"cICP"] == bytes((*cicp, 0, 1))
    assert "colour tags" in notes_of(tmp_path / "a.heic", "b.jpg")


@pytest.mark.parametrize(
    ("stored", "gamma"), [(100_000, 1), (45_455, None), (55_556, pytest.approx(1.8, 1e-3))]
)
def test_a_pngs_gamma_is_kept_and_informs_the_solver(tmp_path, stored, gamma):
    extra = (b"gAMA", struct.pack(">I", stored)), (b"tEXt", b"Author\0Zo\xeb")
    path = with_chunks(tmp_path / "a.png", *extra)
    assert toned(read_photo(path)).gamma == gamma
    assert dict(extra).items() <= chunks(rewrite(path, "b.png")).items()


@pytest.mark.parametrize(("curve", "value", "light"), [(16, 0.508078, 0.01), (18, 0.5, 1 / 12)])
def test_hdr_curves_meet_their_standard_and_come_back(curve, value, light):
    pixels = torch.tensor([[[0.1, value, 1]]])
    result = toned(Photo(pixels, metadata=Metadata(cicp=(9, curve))))
    linear = ((result.pixels + 0.03) ** 2.2 - 0.03**2.2) / (1.03**2.2 - 0.03**2.2)
    assert linear[0, 0, 1].item() == pytest.approx(light, rel=1e-3)
    torch.testing.assert_close(result.back(result.pixels), pixels, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["k.npy", "k.png", "k.tif"])
def test_a_field_comes_back_from_its_file(tmp_path, name):
    field = torch.rand(2, 3, 5, 7)
    field /= field.sum((2, 3), keepdim=True)
    (tmp_path / name).write_bytes(encode_kernel(field, tmp_path / name))
    torch.testing.assert_close(read_field(tmp_path / name)[0], field)


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_deep_jpeg_xl_is_not_relabelled_as_linear(tmp_path, channels):
    cv2.imwrite(tmp_path / "a.png", ramp(channels, np.uint16))
    written = rewrite(tmp_path / "a.png", "b.jxl")
    assert read_photo(written).metadata.cicp == (1, 13)
    expected = planes(read_photo(tmp_path / "a.png"))
    np.testing.assert_allclose(
        unit(imagecodecs.jpegxl_decode(written.read_bytes())), expected, 1e-6
    )


def test_xmp_no_longer_points_at_what_is_gone(tmp_path):
    xmp = (
        b'<a hdrgm:Version="1.0" xmp:Rating="5"><Container:Directory><b/></Container:Directory></a>'
    )
    Image.fromarray(ramp(3)).save(tmp_path / "a.jpg", xmp=xmp)
    assert "gain map" in notes_of(tmp_path / "a.jpg", "b.png")
    with Image.open(rewrite(tmp_path / "a.jpg", "b.png")) as image:
        assert image.info["xmp"] == b'<a xmp:Rating="5"></a>'
