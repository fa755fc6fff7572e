"""Channels: clipped, equal, unrelated, or woven into one plane."""

import pytest
import torch

import torchpmp
from tests.scenes import gain, mosaic, photo, shaken, unrelated_bands
from torchpmp.training import shake_kernels


@pytest.mark.parametrize(
    "settings",
    [
        {"preset": "fast"},
        {"finishing_network": False},
        {"preset": "paper", "deconvolution": "admm"},
    ],
)
def test_a_clipped_channel_leaves_no_blotch(device, settings):
    light, kernel = photo(512)[..., 300:460, 40:200].to(device), shake_kernels(1, 15, seed=5)
    light, kernel = light * light.new_tensor([1.3, 1, 0.6])[:, None, None], kernel.to(device)
    blurred, sharp = torchpmp.blur(light, kernel).clamp(0, 1), light.clamp(0, 1)
    usual, found = (
        gain(torchpmp.deconvolve(blurred, kernel, **each), blurred, sharp)
        for each in ({}, settings)
    )
    assert found > usual - 3 > 2


def test_grey_stays_grey(device, preset):
    blurred = shaken(name="camera", device=device)[0].expand(-1, 3, -1, -1)
    image = torchpmp.deblur(blurred, 11, preset, fall_back=False).image
    assert image.diff(dim=1).abs().max() < 0.1 / 255


def test_unrelated_bands_each_gain_and_more_so_when_that_is_stated(device):
    blurred, sharp, _ = unrelated_bands(device)
    unasked, stated = (
        gain(*(x.transpose(0, 1) for x in (torchpmp.deblur(blurred, **s).image, blurred, sharp)))
        for s in ({}, {"bands": True})
    )
    assert 3 < unasked < stated


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
def test_a_mosaic_comes_back_as_it_was(device, name):
    blurred, sharp, _ = shaken(name=name, device=device)
    planes = mosaic(torch.cat((blurred, sharp)))
    result = torchpmp.deblur(planes, 11, fall_back=False)
    assert torch.equal(result.image, planes)
    assert not result.confidence.any()


def test_banding_is_no_mosaic(device):
    blurred = shaken(name="camera", device=device)[0] + 0.05 * (torch.arange(128) % 2).to(device)
    assert torchpmp.deblur(blurred, 11, fall_back=False).confidence == 1
