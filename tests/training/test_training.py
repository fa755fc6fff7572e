import random

import numpy as np
import pytest
import torch

import torchpmp
from tests.scenes import photo, save
from torchpmp.functional._kernels import centre_of_mass
from torchpmp.functional._resampling import soften
from torchpmp.training import ShakenPhotos, image_loss, kernel_loss, shake_kernels
from torchpmp.training._losses import wiener_error
from torchpmp.training.simulation.damage import damaged
from torchpmp.training.simulation.everyday import everyday_shot

CLEAN = {"noise": (0, 0), "clipping": 0, "jpeg": 0, "gamma": 0}


@pytest.mark.parametrize("size", [3, 15, 75])
def test_shakes_are_seeded_centred_kernels(size):
    kernels = shake_kernels(20, size, seed=3)
    assert torch.equal(kernels, shake_kernels(20, size, seed=3))
    assert not torch.equal(kernels, shake_kernels(20, size, seed=4))
    assert kernels.min() >= 0
    torch.testing.assert_close(kernels.sum((1, 2, 3)), torch.ones(20))
    assert torch.cat(centre_of_mass(kernels)).abs().max() < 0.2


@pytest.fixture
def folder(tmp_path):
    save(photo(100), tmp_path / "a.png")
    save(photo(30, "camera"), tmp_path / "small/b.jpg")
    return tmp_path


def test_clean_pairs_are_explained_by_their_kernels(folder):
    data = ShakenPhotos(folder, 48, 9, length=20, **CLEAN)
    pairs = list(data)
    assert len(pairs) == 20
    for blurred, sharp, kernel in pairs:
        assert (torchpmp.blur(sharp, kernel) - blurred)[:, 4:-4, 4:-4].abs().max() < 0.6 / 255
    assert torch.equal(data[2].blurred, pairs[2].blurred)


@pytest.mark.parametrize(
    "damage", [{"noise": (0.02, 0.02)}, {"clipping": 1}, {"jpeg": 1}, {"gamma": 1}]
)
def test_each_kind_of_damage_is_applied(folder, damage):
    blurred, sharp, kernel = ShakenPhotos(folder, 48, 9, **CLEAN | damage)[0]
    assert (torchpmp.blur(sharp, kernel) - blurred)[:, 4:-4, 4:-4].abs().max() > 3 / 255


def test_losses_forgive_a_shift_and_nothing_else(device):
    sharp, (kernel, other) = photo().to(device), shake_kernels(2, 15, seed=1).to(device).split(1)
    assert image_loss(sharp.roll((2, -3), (2, 3)), sharp) == 1e-9
    assert image_loss(sharp + 0.01, sharp).item() == pytest.approx(1e-4, rel=1e-3)
    assert kernel_loss(torch.nn.functional.pad(kernel, (4, 0, 1, 3)), kernel) < 1e-4
    assert kernel_loss(other, kernel) > 2


def test_a_list_of_strings_names_photos(folder):
    assert ShakenPhotos([str(folder / "a.png")], 48, 9)[0].blurred.shape == (3, 48, 48)


def test_a_camera_blurs_in_linear_light(folder):
    def error(pair, gamma):
        expected = torchpmp.blur(pair.sharp**gamma, pair.kernel).relu() ** (1 / gamma)
        return (expected - pair.blurred)[:, 7:-7, 7:-7].square().mean()

    pairs = list(ShakenPhotos(folder, 48, 15, length=12, **CLEAN | {"gamma": 1, "drawn": 1}))
    assert sum(error(pair, 2.1) for pair in pairs) < 0.3 * sum(error(pair, 1) for pair in pairs)


def test_a_roll_is_exact_only_near_the_centre(folder):
    pairs = ShakenPhotos(folder, 96, 15, length=12, roll=1, **CLEAN)
    errors = sum((torchpmp.blur(p.sharp, p.kernel) - p.blurred).square() for p in pairs)
    assert errors[:, 40:56, 40:56].mean() < 0.3 * errors[:, 7:-7, 7:-7].mean()


def test_still_photos_have_no_shake_and_some_a_moving_subject(folder):
    pairs = list(ShakenPhotos(folder, 48, 9, length=20, still=1, **CLEAN))
    assert all(pair.kernel[0, 4, 4] == 1 for pair in pairs)
    assert 0 < sum(not torch.equal(pair.blurred, pair.sharp) for pair in pairs) < 12


def test_damage_leaves_a_kernel_and_grows_with_its_severity():
    true = shake_kernels(40, 21, seed=1)
    errors = []
    for severity in (0.1, 1, 2.5):
        kernels = torch.stack([damaged(k, severity, random.Random(i)) for i, k in enumerate(true)])
        assert kernels.min() >= 0
        torch.testing.assert_close(kernels.sum((1, 2, 3)), torch.ones(40))
        errors.append(kernel_loss(kernels, true).mean())
    assert errors[0] < errors[1] / 2 < errors[2] / 4


def test_the_wiener_error_is_that_of_filtering_a_random_scene():
    true = shake_kernels(1, 9, seed=2).double()
    found = soften(true, 0.6)
    axis = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(20))
    roughness = axis + axis[:, None] + 0.01
    rng = np.random.default_rng(0)
    scenes, noise = (np.fft.fft2(rng.normal(size=(2000, 20, 20))) for _ in "ab")
    scenes, noise = scenes / roughness**0.5, noise * 0.005**0.5
    guess, blur = (np.fft.fft2(kernel[0, 0], (20, 20)) for kernel in (found, true))
    restored = (scenes * blur + noise) * guess.conj() / (abs(guess) ** 2 + 0.005 * roughness)
    expected = np.mean(np.fft.ifft2(restored - scenes).real ** 2)
    assert wiener_error(found, true).item() == pytest.approx(expected, rel=0.05)
    moved = torch.nn.functional.pad(found, (2, 0, 0, 2))
    assert wiener_error(moved, true).item() == pytest.approx(expected, rel=0.05)


def test_a_shake_along_the_lines_is_straight(folder):
    for seed in range(4):
        kernel = everyday_shot("along", [folder / "a.png"], 64, seed, 15).kernel[0]
        assert max(kernel[6:9].sum(), kernel[:, 6:9].sum()) > 0.98
        assert kernel.max() < 0.2
