import pytest
import torch
from kornia.filters import bilateral_blur

import torchpmp
from tests.scenes import gain, photo, shaken
from torchpmp.evaluation import psnr
from torchpmp.photo import tiles
from torchpmp.photo.preprocessing import preprocess
from torchpmp.solvers.ringing import bilateral_filter
from torchpmp.training import shake_kernels


@pytest.mark.parametrize("settings", [{}, {"ringing_weight": 5e-4}])
def test_a_known_blur_is_undone(device, preset, settings):
    blurred, sharp, kernel = shaken(device=device)
    assert gain(torchpmp.deconvolve(blurred, kernel, preset, **settings), blurred, sharp) > 4


def test_richardson_lucy_undoes_a_blur_made_in_linear_light(device):
    sharp, kernel = 0.8 * photo().to(device), shake_kernels(1, 11, seed=5).to(device)
    blurred = torchpmp.blur(sharp**2.2, kernel).relu() ** (1 / 2.2)
    assert gain(torchpmp.deconvolve(blurred, kernel, deconvolution="saturated"), blurred, sharp) > 4


def test_borders_are_nearly_as_clean_as_the_middle(device):
    blurred, sharp, kernel = shaken(256, 15, device=device)
    whole = torchpmp.deconvolve(blurred, kernel)[..., 64:192, 64:192]
    blurred, sharp = blurred[..., 64:192, 64:192], sharp[..., 64:192, 64:192]
    default, paper = (
        psnr(torchpmp.deconvolve(blurred, kernel, p), sharp) for p in ("default", "paper")
    )
    assert default > psnr(whole, sharp) - 2
    assert default > paper + 1


def test_weights_follow_the_noise(device):
    blurred, sharp, kernel = shaken(noise=0.03, device=device)
    adapted, fixed = (torchpmp.deconvolve(blurred, kernel, **s) for s in ({}, {"noise_weight": 0}))
    assert psnr(adapted, sharp) > psnr(fixed, sharp) + 2


@pytest.mark.parametrize("method", ["tv", "admm", "saturated"])
def test_smoothness_smooths(device, method):
    blurred, _, kernel = shaken(64, noise=0.01, device=device)
    images = (
        torchpmp.deconvolve(blurred, kernel, deconvolution=method, smoothness=s)
        for s in (0.3, 1, 3)
    )
    rough, middle, smooth = (image.diff().abs().mean() for image in images)
    assert rough > middle > smooth


@pytest.mark.parametrize(("method", "gamma"), [("admm", 1), ("saturated", 2.2)])
def test_clipped_lights_ring_less_than_with_plain_tv(device, method, gamma):
    light = (0.4 * photo().to(device)) ** gamma
    light[..., 30:34, 40:44] = light[..., 90:94, 80:84] = 25
    kernel = shake_kernels(1, 15, seed=5).to(device)
    blurred, sharp = (x.clamp(0, 1) ** (1 / gamma) for x in (torchpmp.blur(light, kernel), light))
    aware = torchpmp.deconvolve(blurred, kernel, deconvolution=method).clamp(0, 1)
    plain = torchpmp.deconvolve(blurred, kernel, "paper").clamp(0, 1)
    assert psnr(aware, sharp) > psnr(plain, sharp) + 1


def test_a_colour_beyond_the_gamut_gets_sharp_edges(device):
    light = photo(192, "coffee")
    blue = torch.tensor([-0.35, 0.3, 0.6])[:, None, None]
    light[..., 40:150, 50:62] = light[..., 120:132, 50:170] = blue
    light, kernel = light.to(device), shake_kernels(1, 31, seed=5).to(device)
    blurred, sharp = torchpmp.blur(light, kernel).clamp(0, 1), light.clamp(0, 1)
    restored = torchpmp.deconvolve(blurred, kernel, tone_curve=1).clamp(0, 1)
    after, before = ((image - sharp).diff(dim=1).square().mean() for image in (restored, blurred))
    assert after < before / 3


def test_tiles_leave_no_seam(device, monkeypatch):
    blurred, _, kernel = shaken(301, device=device)
    whole = torchpmp.deconvolve(blurred, kernel)
    monkeypatch.setattr(tiles, "_TILE", 100)
    tiled = torchpmp.deconvolve(blurred, kernel)
    assert 0 < (tiled - whole)[..., 20:-20, 20:-20].abs().max() < 0.02
    torch.testing.assert_close(
        tiles.in_tiles(
            lambda tile, _: tile.image, preprocess(blurred, torchpmp.Settings()), kernel[:, None]
        ),
        blurred,
    )


def test_bilateral_filter_matches_kornia(device):
    image = torch.rand(1, 3, 20, 24, device=device) * 0.3
    expected = bilateral_blur(image, 13, 0.1, (3.0, 3.0), "replicate", "l2")
    torch.testing.assert_close(bilateral_filter(image), expected)


@pytest.mark.parametrize("method", ["admm", "saturated"])
def test_stars_in_linear_data_keep_their_light(device, method):
    ramp = torch.linspace(0.01, 0.08, 96, device=device)  # so that no side is a flat margin
    glow = (ramp + ramp[:, None]).expand(1, 1, -1, -1)
    sky = glow.clone()
    sky[..., 16::32, 16::32] += torch.linspace(1, 8, 9, device=device).view(3, 3)
    spot = (-(torch.arange(-6.0, 7, device=device) ** 2) / 4).softmax(0)
    blurred = torchpmp.blur(sky, spot * spot[:, None]) + 0.002 * torch.randn_like(sky)
    image = torchpmp.deconvolve(blurred, spot * spot[:, None], deconvolution=method, tone_curve=1)
    found, true = (  # in an aperture of 16 pixels around each
        torch.nn.functional.avg_pool2d((x - glow)[..., 8:, 8:], 16, 32) for x in (image, sky)
    )
    torch.testing.assert_close(found, true, rtol=0.15, atol=0)
    assert image.max() > 1.5 * blurred.max()
