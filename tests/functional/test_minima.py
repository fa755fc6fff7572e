from itertools import product

import pytest
import torch
from scipy import ndimage

from torchpmp import functional as F

SHAPES = [(2, 1, 8, 12), (2, 3, 7, 11), (1, 3, 2, 3), (1, 1, 1, 9)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("r", [1, 3, 4])
def test_patch_minima_match_a_loop(device, shape, r):
    image = torch.rand(shape, device=device)
    minima, mask = F.patch_minima(image, r), F.patch_minima_mask(image, r)
    assert minima.shape == (shape[0], 1, -(-shape[2] // r), -(-shape[3] // r))
    for b, _, i, j in product(*map(range, minima.shape)):
        patch = (b, slice(None), slice(i * r, i * r + r), slice(j * r, j * r + r))
        assert minima[b, 0, i, j] == image[patch].min()
        assert torch.equal(mask[patch].bool(), image[patch] == image[patch].min())


@pytest.mark.parametrize("shape", SHAPES)
def test_adjoint_identity_and_equation_4(device, shape):
    image = torch.rand(shape, device=device)
    minima = F.patch_minima(image, 3)
    other = torch.rand_like(minima)
    spread = F.patch_minima_adjoint(other, image, 3)
    torch.testing.assert_close((minima * other).sum(), (image * spread).sum())
    masked = image * F.patch_minima_mask(image, 3)
    assert torch.equal(F.patch_minima_adjoint(minima, image, 3), masked)


def test_ties_give_one_pixel_a_patch(device):
    assert F.patch_minima_mask(torch.zeros(1, 3, 7, 7, device=device), 3).sum() == 9


def test_dark_channel_matches_scipy(device):
    image = torch.rand(2, 3, 9, 12)
    expected = ndimage.minimum_filter(image.amin(1, keepdim=True), (1, 1, 5, 5), mode="nearest")
    assert torch.equal(F.dark_channel(image.to(device), 5).cpu(), torch.from_numpy(expected))


@pytest.mark.parametrize("operation", [F.patch_minima, F.patch_minima_mask, F.dark_channel])
def test_bad_arguments(device, operation):
    with pytest.raises(ValueError, match="patch_size"):
        operation(torch.rand(1, 1, 4, 4, device=device), 0)
    with pytest.raises(ValueError, match="B, C, H, W"):
        operation(torch.rand(4, 4, device=device), 2)
