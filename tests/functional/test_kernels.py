import numpy as np
import pytest
import torch
from scipy import ndimage, signal

from torchpmp.functional import _kernels as kernels
from torchpmp.functional._fourier import fast_size
from torchpmp.functional._photometry import merge_colour, noise_level, split_colour
from torchpmp.functional._pieces import label_pieces
from torchpmp.functional._resampling import halve, shrink, zoom


def snake(size):
    mask = torch.zeros(size, size, dtype=torch.bool)
    mask[::2] = mask[1::4, -1] = mask[3::4, 0] = True
    return mask


@pytest.mark.parametrize("size", [5, 31, 151])
def test_pieces_match_scipy_even_on_long_paths(device, size):
    masks = [torch.rand(size, size) < density for density in (0, 0.2, 0.38, 0.42, 0.5, 1)]
    masks += [snake(size).rot90(turns) for turns in range(4)]
    found = label_pieces(torch.stack(masks)[:, None].to(device)).cpu()
    for mask, labels in zip(masks, found[:, 0].numpy()):
        expected, count = ndimage.label(mask, np.ones((3, 3)))
        assert np.array_equal(labels > 0, mask)
        assert len(set(zip(labels[mask], expected[mask]))) == len(set(labels[mask])) == count


def test_clean_up_drops_faint_taps_and_light_pieces_but_never_everything(device):
    kernel = torch.tensor([[[[0.6, 0.3, 0.01, 0.0, 0.09]]]], device=device)
    cleaned = kernels.clean_up_kernel(kernel, 0.05, 0.1)
    assert cleaned.flatten().tolist() == pytest.approx([2 / 3, 1 / 3, 0, 0, 0])
    assert torch.equal(kernels.clean_up_kernel(kernel, 0.05, 5.0), cleaned)


def test_centring_moves_each_kernel_by_whole_pixels(device):
    kernel = torch.zeros(2, 1, 7, 7, device=device)
    kernel[0, 0, 0, 5] = kernel[1, 0, 6, 2] = 1
    assert torch.equal(kernels.centre(kernel), kernels.identity_like(kernel))


def test_centring_with_room_keeps_a_faint_tail_in_the_window(device):
    kernel = torch.zeros(1, 1, 9, 9, device=device)
    kernel[0, 0, 4, :8] = torch.tensor([0.86] + [0.02] * 7)
    assert kernels.centre(kernel).count_nonzero() < 8
    torch.testing.assert_close(kernels.centre(kernel, room=0), kernel.roll(1, -1))


def test_core_matches_scipy(device):
    taps = np.random.default_rng(0).random((7, 7)) ** 4
    core = kernels.core(torch.tensor(taps, device=device)[None, None])
    assert core.item() == pytest.approx(signal.convolve(taps, np.ones((3, 3))).max())


def test_zoom_scales_about_the_origin(device):
    kernel = torch.zeros(1, 1, 9, 9, device=device)
    kernel[..., 6, 3] = 1
    zoomed = zoom(kernel, 2, 15)
    assert [x.item() for x in kernels.centre_of_mass(zoomed / zoomed.sum())] == pytest.approx(
        [4, -2]
    )


def test_shrink_matches_scipy(device):
    image = torch.rand(12, 15)
    smooth = ndimage.gaussian_filter(image, 1.0, mode="nearest", radius=2)
    np.testing.assert_allclose(shrink(image.to(device), 0.5).cpu(), smooth[::2, ::2], atol=1e-6)


def test_fast_sizes():
    assert [fast_size(n) for n in (1, 43, 285, 850, 897)] == [4, 48, 288, 864, 900]


def test_noise_is_measured_past_edges(device):
    image = (torch.arange(128, device=device) % 40 < 20) * 0.5
    levels = torch.tensor([0.002, 0.03], device=device).view(2, 1, 1, 1)
    noisy = image + levels * torch.randn(2, 1, 128, 128, device=device)
    torch.testing.assert_close(noise_level(noisy), levels, rtol=0.1, atol=0)


def test_colour_round_trip(device):
    image = torch.rand(2, 3, 4, 5, device=device)
    torch.testing.assert_close(merge_colour(*split_colour(image)), image)


def test_thinning_is_scipys_unsharp_mask_without_its_negative_taps(device):
    path = np.zeros((21, 21))
    path[10, 6:15] = np.linspace(1, 2, 9)
    soft = ndimage.gaussian_filter(path / path.sum(), 1)
    expected = (soft + 0.9 * (soft - ndimage.gaussian_filter(soft, 0.7))).clip(0)
    found = kernels.thinned(torch.tensor(soft, device=device)[None, None], 0.9)[0, 0].cpu()
    np.testing.assert_allclose(found, expected / expected.sum(), atol=1e-5)


def test_halving_is_antialiased_bicubic_interpolation_away_from_the_borders(device):
    image = torch.rand(2, 3, 20, 26, device=device)
    expected = torch.nn.functional.interpolate(image, (10, 13), mode="bicubic", antialias=True)
    torch.testing.assert_close(halve(image)[..., 2:-2, 2:-2], expected[..., 2:-2, 2:-2])
