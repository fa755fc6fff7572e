"""Values keep their meaning, in photos, kernels and masks."""

import io
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
from matplotlib.image import imsave
from PIL import Image

from tests.io.test_files import notes_on, ramp
from tests.io.test_originals import tiff
from torchpmp.io import (
    Photo,
    PhotoError,
    check_field,
    encode_kernel,
    encode_photo,
    read_field,
    read_kernel,
    read_mask,
)

UNIT = ramp(1, np.float32)[..., 0]
STREAK = np.zeros((13, 13), np.float32)
STREAK[range(3, 10), [4, 5, 5, 6, 7, 7, 9]] = 0.3, 0.5, 1, 0.8, 0.6, 0.4, 0.2


def rewritten(photo):
    return tifffile.TiffFile(io.BytesIO(encode_photo(photo, Path("a.tif"), in_place=True)))


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
@pytest.mark.parametrize(
    ("samples", "bits"),
    [
        ((UNIT * 15).astype(np.uint8)[:, 1:], 4),
        ((UNIT * 4095).astype(np.uint16)[:, 1:], 12),
        ((UNIT * 16383).astype(np.uint16), 14),
        ((UNIT * 200 - 50).astype(np.int8), 8),
        ((UNIT * 30_000 - 9000).astype(np.int16), 16),
        ((UNIT * 10**6).astype(np.uint32), 32),
        ((UNIT * 10**6 - 10**5).astype(np.int32), 32),
        ((UNIT * 900).astype(np.float16), 16),
        (UNIT * 900, 32),
        (UNIT * 1e-6, 32),
        (UNIT.astype(np.float64), 64),
    ],
)
def test_a_tiff_keeps_its_type_and_its_values(read, samples, bits, photometric):
    packed = {"bitspersample": bits} if bits % 8 else {}
    photo = read(tiff((samples, {"photometric": photometric, **packed})))
    assert (photo.pixels[0, 0, 0] > photo.pixels[0, -1, -1]) == (photometric == "miniswhite")
    with rewritten(photo) as file:
        page = file.pages[0]
        assert (page.dtype, page.bitspersample) == (samples.dtype, bits)
        assert page.photometric.name == photometric.upper()
        tolerance = 1e-6 * float(samples.max()) if samples.dtype.kind == "f" else 0
        np.testing.assert_allclose(page.asarray(), samples, rtol=0, atol=tolerance)


@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.int16])
def test_only_a_few_counts_with_fractions_become_floats(read, kind):
    for span, share, written in ((12, 0.7, np.float32), (12, 1, kind), (80, 0.7, kind)):
        samples = (UNIT * span).astype(kind)
        photo = read(tiff((samples, {})))
        data = encode_photo(replace(photo, pixels=share * photo.pixels), Path("a.tif"))
        back = tifffile.imread(io.BytesIO(data))
        assert back.dtype == written
        np.testing.assert_allclose(back, share * samples, atol=0.501 if written is kind else 1e-5)


def test_a_file_that_cannot_hold_fractions_of_a_count_is_not_replaced():
    photo = Photo(torch.from_numpy(UNIT * 5 / 65535)[None], sample_type=np.uint16)
    assert "fractions of a count" in notes_on(photo, "a.png")
    with pytest.raises(PhotoError, match="fractions of a count"):
        encode_photo(photo, Path("a.png"), in_place=True)


def test_floats_do_not_go_under_a_description_of_integers(read, tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", (UNIT * 12).astype(np.uint16), ome=True)
    photo = read((tmp_path / "a.ome.tif").read_bytes())
    photo = replace(photo, pixels=0.7 * photo.pixels)
    assert b"uint16" not in encode_photo(photo, Path("b.tif"))
    with pytest.raises(PhotoError, match="description"):
        rewritten(photo)


@pytest.mark.parametrize("kind", [np.int16, np.uint32, np.int64])
def test_integers_are_clamped_and_do_not_wrap(read, kind):
    photo = read(tiff((np.array([[0, 9]], kind), {})))
    with rewritten(replace(photo, pixels=torch.tensor([[[-1e30, 1e30]]]))) as file:
        limits = np.iinfo(kind)
        np.testing.assert_allclose(file.asarray(), [[limits.min, limits.max]], rtol=1e-15)


def test_premultiplied_alpha_and_the_order_of_bands_are_kept(read):
    samples = ramp(5, np.uint16)[..., [0, 1, 2, 4, 3]]
    extras = {"extrasamples": ["assocalpha", "unspecified"], "planarconfig": "contig"}
    with rewritten(read(tiff((samples, {"photometric": "rgb", **extras})))) as file:
        assert file.pages[0].extrasamples == (1, 0)
        np.testing.assert_array_equal(file.asarray(), samples)


@pytest.mark.parametrize("scale", [1e-3, 1e-6, 1e-30])
def test_tiny_floats_fill_a_pngs_range(read, scale):
    photo = read(tiff((UNIT * scale, {})))
    found = cv2.imdecode(np.frombuffer(encode_photo(photo, Path("a.png")), np.uint8), -1)
    np.testing.assert_allclose(found, 65535 * UNIT / UNIT.max(), atol=1)
    assert f"white is {UNIT.max() * scale:.4g}" in notes_on(photo, "a.png")


def test_floats_from_0_to_1_are_not_stretched(read):
    found = read(encode_photo(read(tiff((UNIT / 9, {}))), Path("a.png")))
    np.testing.assert_allclose(found.pixels[0], UNIT / 9, atol=1e-5)
    assert "negative values" in notes_on(read(tiff((UNIT - 0.3, {}))), "a.png")


@pytest.mark.parametrize("options", [{}, {"imagej": True}])
def test_a_stack_with_tags_for_one_plane_is_refused(read, options):
    settings = {"truncate": True, "photometric": "minisblack"}
    with pytest.raises(PhotoError, match="5 pages"):
        read(tiff((np.stack([UNIT] * 5), settings), **options))


def test_a_raw_file_is_known_by_its_content(read):
    preview, counts = {"subfiletype": 1, "metadata": None}, (UNIT * 999).astype(np.uint16)
    files = [
        tiff((ramp(3), {**preview, "extratags": [(50706, "B", 4, (1, 4, 0, 0))]})),
        tiff((ramp(3), {**preview, "subifds": 1}), (counts, {"photometric": "cfa"})),
        tiff((ramp(3), {"subifds": 1}), (counts, {"photometric": "cfa"})),
        tiff((ramp(3), {**preview, "subifds": 1}), (counts, {})),
    ]
    Image.fromarray(ramp(3)).save(buffer := io.BytesIO(), "TIFF", compression="tiff_lzw")
    files.append(buffer.getvalue()[:8] + b"CR\2\0" + buffer.getvalue()[12:])
    for data in files:
        with pytest.raises(PhotoError, match="camera raw"):
            read(data)


@pytest.mark.parametrize("margin", [-2, 0, 9])
@pytest.mark.parametrize("notes", [None, []])
def test_a_kernel_that_is_dark_on_light_is_refused(tmp_path, notes, margin):
    taps = np.pad(STREAK, margin) if margin >= 0 else STREAK[2:-2, 2:-2]
    cv2.imwrite(tmp_path / "k.png", (255 - 255 * taps).astype(np.uint8))
    with pytest.raises(PhotoError, match="dark on light"):
        read_field(tmp_path / "k.png", notes)


@pytest.mark.parametrize("name", ["k.png", "k.tif", "k.bmp"])
def test_saved_kernels_that_fill_their_window_still_open(tmp_path, name):
    radius = torch.linspace(-1, 1, 9).square()
    disc = (radius + radius[:, None] <= 1.1).float()
    for kernel in (torch.ones(1, 1), torch.ones(3, 3), torch.ones(1, 7), disc):
        (tmp_path / name).write_bytes(encode_kernel(kernel, tmp_path / name))
        torch.testing.assert_close(read_kernel(tmp_path / name)[0, 0], kernel / kernel.sum())


@pytest.mark.parametrize("colours", [None, "gray", "inferno", "hot", "jet"])
def test_a_kernel_is_read_through_its_colour_map(tmp_path, colours):
    imsave(tmp_path / "k.png", STREAK, cmap=colours)
    np.testing.assert_allclose(read_kernel(tmp_path / "k.png")[0, 0], STREAK / 3.8, atol=2e-3)


@pytest.mark.parametrize(
    ("name", "colours"), [("k.jpg", None), ("k.png", "coolwarm"), ("k.png", "viridis_r")]
)
def test_a_kernel_in_other_false_colours_is_refused(tmp_path, name, colours):
    imsave(tmp_path / name, STREAK, cmap=colours)
    with pytest.raises(PhotoError, match=r"in grey|dark on light"):
        read_kernel(tmp_path / name)


def test_a_kernel_of_one_hue_is_read_by_its_brightness(tmp_path):
    cv2.imwrite(tmp_path / "k.png", (STREAK[..., None] * [0, 250, 60]).astype(np.uint8))
    np.testing.assert_allclose(read_kernel(tmp_path / "k.png")[0, 0], STREAK / 3.8, atol=2e-3)


@pytest.mark.parametrize(("grid", "saved_for"), [((4, 1), (400, 90)), ((1, 3), (90, 300))])
def test_a_batch_of_kernels_is_not_taken_for_a_field(tmp_path, grid, saved_for):
    np.save(path := tmp_path / "k.npy", np.tile(STREAK, (*grid, 1, 1)))
    with pytest.raises(PhotoError, match="could be a batch"):
        check_field(read_field(path), path, Photo(torch.zeros(1, 90, 120)))
    check_field(read_field(path), path, Photo(torch.zeros(1, *saved_for)))


def test_a_complex_kernel_is_refused(tmp_path):
    np.save(tmp_path / "k.npy", np.fft.fft2(STREAK))
    with pytest.raises(PhotoError, match="not a kernel"):
        read_kernel(tmp_path / "k.npy")


@pytest.mark.parametrize(
    ("kind", "white"), [("u1", 1), ("u1", 255), ("u2", 1), ("u2", 255), ("i4", 1), ("f4", 1)]
)
def test_a_mask_of_two_values(tmp_path, kind, white):
    for counted in (STREAK > 0, STREAK >= 0):
        tifffile.imwrite(tmp_path / "m.tif", counted.astype(kind) * white)
        np.testing.assert_array_equal(read_mask(tmp_path / "m.tif"), counted)


@pytest.mark.parametrize("labels", [[0, 1, 2], [0, 0, 0]])
def test_a_mask_with_nothing_white_is_refused(tmp_path, labels):
    cv2.imwrite(tmp_path / "m.png", np.uint8([labels]))
    with pytest.raises(PhotoError, match="nothing in this mask is white"):
        read_mask(tmp_path / "m.png")
