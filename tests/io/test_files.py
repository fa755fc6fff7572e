"""Every kind of file, written by another library than the one that reads it."""

import io
import struct
import zlib
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pillow_heif
import png
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

from torchpmp.io import PhotoError, encode_kernel, encode_photo, read_kernel, read_photo

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def ramp(channels, dtype=np.uint8):
    """Smooth, so that lossy formats keep it, and unlike itself when turned."""
    y, x, c = np.meshgrid(np.arange(24), np.arange(32), np.arange(channels), indexing="ij")
    values = 0.1 + 0.011 * y + 0.007 * x + 0.09 * c
    return (
        values.astype(dtype)
        if dtype == np.float32
        else (values * np.iinfo(dtype).max).astype(dtype)
    )


def unit(samples):
    return np.atleast_3d(samples) / (
        1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    )


def planes(photo):
    pixels = (1 - photo.pixels if len(photo.pixels) == 4 else photo.pixels) * photo.peak
    return np.dstack([*pixels.numpy(), *([] if photo.alpha is None else [photo.alpha])])


def bgr(samples):
    return (
        samples[..., [2, 1, 0, 3][: samples.shape[2]]]
        if np.atleast_3d(samples).shape[2] > 2
        else samples
    )


def rewrite(path, name):
    output = path.with_name(name)
    output.write_bytes(encode_photo(read_photo(path), output))
    return output


def notes_on(photo, name):
    encode_photo(photo, Path(name), notes := [])
    return " ".join(notes)


KINDS = [
    *[(suffix, n, np.uint8) for suffix in (".png", ".tif", ".bmp") for n in (1, 3, 4)],
    *[(suffix, n, np.uint16) for suffix in (".png", ".tif") for n in (1, 3, 4)],
    *[(".tif", n, np.float32) for n in (1, 3)],
    *[(".jpg", n, np.uint8) for n in (1, 3)],
    *[(".webp", n, np.uint8) for n in (3, 4)],
]


@pytest.mark.parametrize(("suffix", "channels", "dtype"), KINDS)
def test_opencv_files_come_in_and_go_out(tmp_path, suffix, channels, dtype):
    samples, path = ramp(channels, dtype), tmp_path / "Ünï 写真.WRONG"
    path.write_bytes(cv2.imencode(suffix, bgr(samples))[1])
    tolerance = 0.04 if suffix in (".jpg", ".webp") else 1e-6
    np.testing.assert_allclose(planes(read_photo(path)), unit(samples), atol=tolerance)

    output = rewrite(path, "out" + suffix.upper())
    # OpenCV multiplies a TIFF's alpha in.
    back = (
        tifffile.imread(output)
        if (suffix, channels) == (".tif", 4)
        else bgr(cv2.imread(output, -1))
    )
    assert back.dtype == dtype
    np.testing.assert_allclose(unit(back), unit(samples), atol=tolerance)
    assert channels < 4 or np.array_equal(back[..., 3], samples[..., 3])


@pytest.mark.parametrize(
    ("options", "row", "expected"),
    [
        ({"palette": [(255, 0, 0, 0), (0, 0, 255, 255)]}, [0, 1], [[1, 0, 0, 0], [0, 0, 1, 1]]),
        ({"greyscale": True, "bitdepth": 1}, [0, 1], [[0], [1]]),
        ({"greyscale": True, "bitdepth": 4, "interlace": True}, [5, 15], [[1 / 3], [1]]),
        ({"greyscale": True, "transparent": 0}, [0, 255], [[0, 0], [1, 1]]),
        (
            {"greyscale": True, "alpha": True, "bitdepth": 16},
            [1, 0, 0, 65535],
            [[1 / 65535, 0], [0, 1]],
        ),
    ],
)
def test_unusual_pngs(tmp_path, options, row, expected):
    with (tmp_path / "a.png").open("wb") as file:
        png.Writer(2, 1, **options).write(file, [row])
    for path in (tmp_path / "a.png", rewrite(tmp_path / "a.png", "b.png")):
        np.testing.assert_allclose(planes(read_photo(path))[0], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("CMYK", None), ("RGB", "jpeg"), ("P", None), ("1", "group4"), ("LA", "tiff_lzw")],
)
def test_pillow_tiffs(tmp_path, mode, compression):
    image = Image.fromarray(ramp(4 if mode == "LA" else 3)).convert(mode)
    image.save(tmp_path / "a.tif", compression=compression)
    expected = unit(np.array(image.convert({"P": "RGB", "1": "L"}.get(mode, mode))))
    np.testing.assert_allclose(planes(read_photo(tmp_path / "a.tif")), expected, atol=0.03)


def test_planar_inverted_and_bright_tiffs(tmp_path):
    path, deep, bright = tmp_path / "a.tif", ramp(3, np.uint16), 40 * ramp(3, np.float32) - 5
    tifffile.imwrite(
        path, deep.transpose(2, 0, 1), photometric="rgb", planarconfig="separate", byteorder=">"
    )
    np.testing.assert_allclose(planes(read_photo(path)), unit(deep), atol=1e-6)
    tifffile.imwrite(path, ~deep[..., 0], photometric="miniswhite")
    np.testing.assert_allclose(planes(read_photo(path)), unit(deep[..., 0]), atol=1e-6)
    tifffile.imwrite(path, bright, photometric="rgb")
    assert read_photo(path).pixels.max() == 1
    np.testing.assert_allclose(tifffile.imread(rewrite(path, "b.tif")), bright, atol=1e-5)


def test_cmyk_jpeg_stays_cmyk_or_becomes_rgb(tmp_path):
    path, inks = tmp_path / "a.jpg", ramp(4)
    path.write_bytes(imagecodecs.jpeg8_encode(~inks, 98, colorspace="CMYK", outcolorspace="CMYK"))
    np.testing.assert_allclose(planes(read_photo(path)), unit(inks), atol=0.02)
    np.testing.assert_allclose(unit(tifffile.imread(rewrite(path, "b.tif"))), unit(inks), atol=0.02)
    for name in ("b.jpg", "b.png"):
        np.testing.assert_allclose(
            unit(cv2.imread(rewrite(path, name))), unit(cv2.imread(path)), atol=0.03
        )


@pytest.mark.parametrize(("mode", "dtype"), [("RGB", np.uint8), ("RGB;16", np.uint16)])
def test_heic(tmp_path, mode, dtype):
    samples = ramp(3, dtype)
    pillow_heif.from_bytes(mode, (32, 24), samples.tobytes()).save(tmp_path / "a.HEIC", quality=100)
    for path in (tmp_path / "a.HEIC", rewrite(tmp_path / "a.HEIC", "b.heic")):
        assert read_photo(path).sample_type is dtype
        np.testing.assert_allclose(planes(read_photo(path)), unit(samples), atol=0.03)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_rotation_is_applied_once(tmp_path, orientation, suffix):
    image = Image.fromarray(ramp(3))
    image.getexif()[274] = orientation
    expected = unit(np.array(ImageOps.exif_transpose(image)))
    image.save(tmp_path / f"a{suffix}", exif=image.getexif())
    with Image.open(rewrite(tmp_path / f"a{suffix}", "b.png")) as result:
        np.testing.assert_allclose(unit(np.array(ImageOps.exif_transpose(result))), expected)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("deep", [False, True])
def test_exif_and_profile_are_kept(tmp_path, suffix, deep):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: 6, 0x8769: {36867: "2020:01:02 03:04:05"}, 0x8825: {1: "N"}})
    Image.fromarray(ramp(3)).save(tmp_path / "a.jpg", exif=exif, icc_profile=PROFILE)
    photo = read_photo(tmp_path / "a.jpg")
    object.__setattr__(photo, "sample_type", np.uint16 if deep else np.uint8)
    (tmp_path / "b").write_bytes(encode_photo(photo, Path("b" + suffix)))
    with Image.open(rewrite(tmp_path / "b", "c" + suffix)) as result:
        tags = result.getexif()
        layout = ((32, 24), 6) if suffix == ".jpg" else ((24, 32), None)  # as stored, or upright
        assert ((result.size, tags.get(274)), tags[271]) == (layout, "Maker")
        assert tags.get_ifd(0x8769)[36867] == "2020:01:02 03:04:05"
        assert tags.get_ifd(0x8825)[1] == "N"
        assert result.info["icc_profile"] == PROFILE


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".bmp"])
@pytest.mark.parametrize("share", [0, 0.02, 0.7])
def test_cut_off_files_are_refused_in_one_line(tmp_path, suffix, share):
    data = cv2.imencode(suffix, np.random.default_rng(0).integers(0, 255, (64, 64, 3), np.uint8))[1]
    (tmp_path / "cut").write_bytes(data[: int(share * len(data))])
    with pytest.raises(PhotoError, match=r"cut: (the file is empty|cut off or damaged[^\n]*)$"):
        read_photo(tmp_path / "cut")


@pytest.mark.parametrize("suffix", [".tif", ".png", ".webp"])
def test_several_pages_are_refused(tmp_path, suffix):
    first, second = Image.fromarray(ramp(3)), Image.fromarray(~ramp(3))
    first.save(tmp_path / f"a{suffix}", save_all=True, append_images=[second])
    with pytest.raises(PhotoError, match="2 pages"):
        read_photo(tmp_path / f"a{suffix}")


def test_previews_are_not_pages(tmp_path):
    image = Image.fromarray(ramp(3))
    image.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[image.reduce(4)])
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(ramp(3))
        file.write(ramp(3)[::4, ::4], subfiletype=1)
    for name in ("a.jpg", "a.tif"):
        assert read_photo(tmp_path / name).pixels.shape == (3, 24, 32)


@pytest.mark.parametrize(("side", "words"), [(16000, "over the limit of 250"), (14500, "cut off")])
def test_the_size_limit_is_ours_and_comes_from_the_header(tmp_path, side, words):
    header = struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)
    with (tmp_path / "a.png").open("wb") as file:
        png.write_chunks(file, [(b"IHDR", header), (b"IDAT", zlib.compress(bytes(99))[:-6])])
    with pytest.raises(PhotoError, match=words):
        read_photo(tmp_path / "a.png")


def test_transparency_is_not_dropped_for_jpeg(tmp_path):
    cv2.imwrite(tmp_path / "a.png", ramp(4))
    with pytest.raises(PhotoError, match="transparency"):
        rewrite(tmp_path / "a.png", "b.jpg")


@pytest.mark.parametrize("name", ["k.npy", "k.png", "k.tif"])
def test_kernels_come_back_and_even_ones_keep_their_origin(tmp_path, name):
    kernel = torch.rand(4, 5)
    (tmp_path / name).write_bytes(encode_kernel(kernel, tmp_path / name))
    expected = torch.cat((kernel / kernel.sum(), torch.zeros(1, 5)))
    torch.testing.assert_close(read_kernel(tmp_path / name)[0, 0], expected)


@pytest.mark.parametrize("taps", [np.zeros((3, 3)), -np.ones((3, 3)), np.ones((2, 3, 3))])
def test_bad_kernels_are_refused(tmp_path, taps):
    buffer = io.BytesIO()
    np.save(buffer, taps)
    (tmp_path / "k.npy").write_bytes(buffer.getvalue())
    with pytest.raises(PhotoError, match=r"k\.npy"):
        read_kernel(tmp_path / "k.npy")
