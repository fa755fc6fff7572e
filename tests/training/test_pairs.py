import numpy as np
import pytest
import tifffile
import torch

from tests.scenes import save
from torchpmp.io import find_pairs
from torchpmp.training import PairedPhotos, ShakenPhotos
from torchpmp.training._resume import first_photos


def fill(folder, **sides):
    for side, names in sides.items():
        for name in names.split():
            save(torch.full((1, 3, 8, 8), 0.5), folder / side / name)


@pytest.mark.parametrize(
    ("blurred", "sharp"),
    [
        ("a.jpg a.png", "a.jpg a.png"),
        ("IMG.JPG", "img.png"),
        ("x/a.jpg x/a.png y/a.png", "x/a.jpg x/a.png y/a.tif"),
    ],
)
def test_each_blurred_photo_gets_its_own_partner(tmp_path, blurred, sharp):
    fill(tmp_path, blurred=blurred, sharp=sharp)
    expected = [
        (tmp_path / "blurred" / one, tmp_path / "sharp" / other, None)
        for one, other in zip(blurred.split(), sharp.split())
    ]
    assert find_pairs(tmp_path) == expected


@pytest.mark.parametrize(
    "sides",
    [
        {"blurred": "a.jpg a.png", "sharp": "a.png"},
        {"blurred": "a.png", "sharp": "a.jpg a.tif"},
        {"blurred": "a.jpg a.png", "sharp": "a.jpg a.png", "kernels": "a.tif"},
    ],
)
def test_a_partner_is_never_guessed(tmp_path, sides):
    fill(tmp_path, **sides)
    with pytest.raises(ValueError, match="ambiguous"):
        find_pairs(tmp_path)


def float_pair(folder, blurred, sharp):
    for side, values in (("blurred", blurred), ("sharp", sharp)):
        (folder / side).mkdir()
        tifffile.imwrite(folder / side / "a.tif", values)
    return PairedPhotos(folder, 16, 3)


@pytest.mark.parametrize("scale", [1e-6, 1, 900])
def test_the_sides_of_a_float_pair_share_one_scale(tmp_path, scale):
    sharp = scale * (1 + np.indices((16, 16)).sum(0) % 2).astype(np.float32)
    pair = float_pair(tmp_path, np.full_like(sharp, sharp.mean()), sharp)[0]
    assert (pair.blurred.mean() / pair.sharp.mean()).item() == pytest.approx(1)


def test_floats_pair_with_integers_only_on_the_same_scale(tmp_path):
    sharp = np.full((16, 16), 200, np.uint8)
    with pytest.raises(ValueError, match="another scale"):
        float_pair(tmp_path, sharp.astype(np.float32), sharp)[0]


def test_a_folder_of_pairs_is_not_one_of_sharp_photos(tmp_path):
    fill(tmp_path, blurred="a.png", sharp="a.png")
    with pytest.raises(ValueError, match="not taken for a sharp photo"):
        ShakenPhotos(tmp_path)


def test_a_resumed_run_tells_namesakes_in_subfolders_apart(tmp_path):
    photos = [tmp_path / folder / "a.png" for folder in "xyz"]
    names, _ = first_photos({}, photos)
    assert first_photos({"identity": {"photos": names}}, photos[1:]) == (names, [None, 0, 1])
