"""Data that is no camera's JPEG: what must not matter to a result, and what it must keep."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from scipy import ndimage

import torchpmp
from tests.scenes import gain, photo, shaken
from torchpmp import Settings
from torchpmp.photo.preprocessing import preprocess
from torchpmp.training import shake_kernels


def convolved(sharp, kernel):
    return torch.from_numpy(ndimage.convolve(sharp.numpy(), kernel.numpy(), mode="nearest"))


def with_noise(image, level):
    return image + level * torch.randn(image.shape, generator=torch.Generator().manual_seed(0))


def decibels(restored, blurred, sharp, where=...):
    before, after = ((x.cpu() - sharp)[where].square().mean() for x in (blurred, restored))
    return 10 * (before / after).log10().item()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("blind", [False, True])
def test_a_gain_and_an_offset_on_each_channel_commute_with_restoring(device, blind, seed):
    blurred, _, kernel = (x.double() for x in shaken(64, 7, seed, device=device))
    draws = torch.rand(2, 2, 3, 1, 1, generator=torch.Generator().manual_seed(seed)).to(blurred)
    gains = 10 ** (12 * draws[0] - 6)
    offsets = gains * (100 * draws[1] - 50)
    batch, options = offsets + gains * blurred, {"preset": "fast", "tone_curve": 1}
    if blind:
        images = torchpmp.deblur(batch, 7, fall_back=False, **options).image
    else:
        images = torchpmp.deconvolve(batch, kernel, **options)
    first, second = (images - offsets) / gains
    torch.testing.assert_close(first, second, atol=1e-6, rtol=0)
    assert (first - blurred).abs().mean() > 0.003


def test_a_pedestal_that_fits_between_0_and_1_does_not_hide_the_shake(device):
    blurred, sharp, _ = shaken(128, 11, name="camera", device=device)
    result = torchpmp.deblur(0.45 + 0.02 * blurred, 11, "fast")
    assert result.tone_curve == 1
    assert gain((result.image - 0.45) / 0.02, blurred, sharp) > 3


def test_a_highlight_is_gathered_and_spares_the_rest(device):
    sharp, kernel = photo(96, "coffee") ** 2.2, shake_kernels(1, 11, seed=1)
    plain, near = with_noise(convolved(sharp, kernel), 0.003), torch.zeros_like(sharp).bool()
    near[..., 20:43, 50:73] = True
    usual = decibels(torchpmp.deconvolve(plain, kernel), plain, sharp, ~near)
    sharp[..., 30:33, 60:63] = torch.tensor([300.0, 200, 100]).view(3, 1, 1)
    blurred = with_noise(convolved(sharp, kernel), 0.003)
    image = torchpmp.deconvolve(blurred.to(device), kernel).cpu()
    assert decibels(image, blurred, sharp, ~near) > 0.9 * usual > 2
    assert decibels(image, blurred, sharp, near) > 10
    torch.testing.assert_close(image.sum((2, 3)), blurred.sum((2, 3)), rtol=0.01, atol=0)


def test_stars_are_no_hot_pixels_and_dig_no_holes(device):
    sharp, line = (
        torch.full((1, 1, 96, 96), 200.0),
        (-(torch.arange(-5.0, 6) ** 2) / 1.7).softmax(0),
    )
    stars = ..., slice(12, None, 24), slice(12, None, 24)
    sharp[stars] += torch.logspace(3.5, 5.3, 16).view(4, 4)
    kernel = (line * line[:, None])[None, None]
    blurred = torch.poisson(convolved(sharp, kernel), torch.Generator().manual_seed(0))
    image = torchpmp.deconvolve(blurred.to(device), kernel).cpu()
    assert (image[stars] > 1.2 * blurred[stars]).all()
    assert image.min() > 0


@pytest.mark.parametrize("brightest", [1, 4, 30])
def test_few_photons_are_smoothed_and_their_light_is_kept(device, brightest):
    sharp, kernel = brightest * photo(96, "camera") ** 2, shake_kernels(1, 7, seed=1)
    blurred = torch.poisson(convolved(sharp, kernel), torch.Generator().manual_seed(0))
    image = torchpmp.deconvolve(blurred.to(device), kernel)
    assert decibels(image, blurred, sharp) > 4
    assert image.sum().item() == pytest.approx(blurred.sum().item(), rel=0.005)


def test_clipped_lamps_do_not_hide_the_shake_in_linear_data(device):
    light, kernel = 0.5 * photo(160) ** 2.2, shake_kernels(1, 15, seed=5)
    for top, left in np.random.default_rng(0).integers(15, 145, (8, 2)):
        light[..., top : top + 3, left : left + 3] = 20
    blurred = with_noise(convolved(light, kernel), 0.002).clamp(0, 1)
    image = torchpmp.deblur(blurred.to(device), 17, tone_curve=1).image.cpu()
    assert gain(image, blurred, light.clamp(0, 1)) > 4


def test_a_dark_frame_around_a_small_object_is_no_border(device):
    sharp = torch.full((1, 1, 128, 128), 0.03)
    sharp[..., 50:58, 80:88] = 0.95
    blurred = with_noise(convolved(sharp, torch.ones(1, 1, 1, 5) / 5), 0.002)
    assert preprocess(blurred.to(device), Settings()).valid.all()


def straightened(image, degrees, fill=0):
    inside = ndimage.rotate(np.ones(image.shape[-2:], "f4"), degrees, reshape=False, order=0)
    return image.where(torch.from_numpy(inside > 0), fill), torch.from_numpy(inside == 0)


@pytest.mark.parametrize(("degrees", "fill"), [(5, 0), (-12, 0), (30, 0.1)])
def test_the_empty_corners_of_a_straightened_photo_are_left_out(device, degrees, fill):
    turned, empty = straightened(0.3 + 0.6 * shaken(128, 11)[0], degrees, fill)
    left_out = preprocess(turned.to(device), Settings()).valid[0, 0].cpu() == 0
    assert left_out[empty].float().mean() > 0.9
    assert left_out[~empty].float().mean() < 0.04


def captioned(image, *places):
    ink = Image.new("L", image.shape[:-3:-1])
    for place in places:
        ImageDraw.Draw(ink).text(place, "CH 4 LIVE", 255, font_size=14)
    return image.where(torch.from_numpy(np.array(ink)) < 128, 1)


def with_a_hot_pixel(image, row):
    image = image.clone()
    image[..., row, 20 + row] = 500
    return image


ADDITIONS = {
    "a hot pixel": with_a_hot_pixel,
    "a bar": lambda image, row: image.index_fill(2, torch.arange(row), 0),
    "two captions": lambda image, row: captioned(image, (4 * row, row), (row, 142 - row)),
}


@pytest.mark.parametrize("added", ADDITIONS.values(), ids=ADDITIONS)
def test_moving_what_is_no_part_of_the_scene_changes_nothing_far_from_it(device, added):
    blurred, _, kernel = shaken(160, 11, name="coffee")
    batch = torch.cat([blurred, added(blurred, 4), added(blurred, 12)]).to(device)
    plain, *others = torchpmp.deconvolve(batch, kernel, "fast", tone_curve=1)[..., 55:105, :]
    change = (plain.cpu() - blurred[..., 55:105, :]).abs().mean()
    for other in others:
        assert (other - plain).abs().mean() < 0.03 * change


def test_two_captions_do_not_make_a_shaken_frame_pass_for_sharp(device):
    blurred, sharp, _ = shaken(160, 13)
    image = torchpmp.deblur(captioned(blurred, (80, 4), (20, 140)).to(device), 13, "fast").image
    assert gain(*(x[..., 30:130, :].cpu() for x in (image, blurred, sharp))) > 3


def test_noise_that_neighbours_share_is_not_amplified(device):
    blurred, sharp, kernel = shaken(128, 13, noise=0, name="camera")
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 1)
    grainy = blurred + torch.from_numpy(0.02 * grain / grain.std()).float()
    found, *others = (
        decibels(
            torchpmp.deconvolve(grainy.to(device), kernel, tone_curve=1, **each), grainy, sharp
        )
        for each in ({}, {"noise": 0.002}, {"smoothness": 2}, {"smoothness": 4})
    )
    assert found > max(others[0] + 2, max(others) - 0.5)
