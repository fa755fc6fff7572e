import pytest
import torch

import torchpmp
from tests.scenes import photo, save
from torchpmp.functional._kernels import centre_of_mass
from torchpmp.training import ShakenPhotos, image_loss, kernel_loss, shake_kernels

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
    assert image_loss(sharp.roll((2, -3), (2, 3)), sharp) == 0
    assert image_loss(sharp + 0.01, sharp).item() == pytest.approx(1e-4, rel=1e-3)
    assert kernel_loss(torch.nn.functional.pad(kernel, (4, 0, 1, 3)), kernel) < 1e-4
    assert kernel_loss(other, kernel) > 2
