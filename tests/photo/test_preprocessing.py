"""Any range, and parts of a frame that were never shaken."""

from functools import cache

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

import torchpmp
from tests.scenes import gain, shaken
from torchpmp import Settings
from torchpmp.photo.preprocessing import preprocess

MEAN, DEVIATION = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
RANGES = {
    "12 bits in 16": (0, 1 / 16),
    "0 to 255": (0, 255),
    "-1 to 1": (-1, 2),
    "ImageNet": (-MEAN / DEVIATION, 1 / DEVIATION),
    "on a pedestal": (1000, 300),
}


@cache
def control():
    blurred, sharp, _ = shaken(160, 13)
    return blurred, sharp, gain(torchpmp.deblur(blurred, 13).image, blurred, sharp)


@pytest.mark.parametrize(("offset", "scale"), RANGES.values(), ids=RANGES)
def test_any_range_is_restored(device, offset, scale):
    blurred, sharp, usual = control()
    image = torchpmp.deblur((offset + scale * blurred).to(device), 13).image.cpu()
    assert gain((image - offset) / scale, blurred, sharp) > 0.8 * usual > 3


def test_a_stated_range_is_taken_and_an_ordinary_image_keeps_its_own(device):
    blurred, _, kernel = (x.double() for x in shaken(64, 9, device=device))
    pale = 0.3 + 0.3 * blurred
    assert torch.equal(preprocess(pale, Settings()).image, pale)
    stated = torchpmp.deconvolve(100 * pale - 20, kernel, value_range=(-20, 80))
    torch.testing.assert_close((stated + 20) / 100, torchpmp.deconvolve(pale, kernel))
    with pytest.raises(ValueError, match="value_range must be"):
        torchpmp.deblur(pale, value_range=(1, 0))


@pytest.mark.parametrize("value", [torch.nan, torch.inf, 60_000, 1.0, -50])
def test_bad_pixels_do_not_spread(device, value):
    blurred, sharp, usual = control()
    bad = torch.zeros_like(blurred, dtype=torch.bool)
    bad[..., 130, 110] = bad[..., 100, 5] = True
    bad[..., 0, 0] = bad[..., 50, 50:52] = not 0 <= value <= 1
    image = torchpmp.deblur(blurred.masked_fill(bad, value).to(device), 13).image.cpu()
    assert image.isfinite().all()
    assert gain(image.where(~bad, sharp), blurred, sharp) > 0.8 * usual


@pytest.mark.parametrize(
    ("margins", "colour"), [((0, 0, 25, 25), 0), ((12, 12, 12, 40), 1), ((30, 0, 0, 0), 0.5)]
)
def test_bars_and_margins_are_found_unasked(device, margins, colour):
    blurred, sharp, _ = control()
    framed = torch.nn.functional.pad(blurred, margins, value=colour)
    image = torchpmp.deblur(framed.to(device), 13).image.cpu()
    inside = ..., slice(margins[2], margins[2] + 160), slice(margins[0], margins[0] + 160)
    assert gain(image[inside], blurred, sharp) > 5.5
    image[inside] = blurred
    assert torch.equal(image, framed)


def test_a_blurred_horizon_is_no_bar(device):
    scene = torch.ones(1, 1, 80, 80, device=device)
    scene[..., 30:, :] = 0.5 * torch.rand(50, 80)
    blurred = torchpmp.blur(scene, scene.new_ones(9, 9) / 81)
    assert preprocess(blurred, Settings()).valid.all()


def test_what_is_masked_takes_no_part_and_comes_back(device, preset):
    blurred, sharp, kernel = (x.double() for x in shaken(128, 11, device=device))
    mask = torch.ones(128, 128, device=device)
    mask[90:, 80:] = 0
    first, second = (blurred.where(mask > 0, junk) for junk in (0, 9 * torch.rand_like(blurred)))
    one, other = (torchpmp.deblur(image, 11, preset, mask=mask) for image in (first, second))
    torch.testing.assert_close(one.kernel, other.kernel)
    torch.testing.assert_close(one.image * mask, other.image * mask)
    assert torch.equal(other.image[..., 90:, 80:], second[..., 90:, 80:])
    # Of the paper's solvers, which know no masks, only a smooth fill keeps the junk out.
    image = (
        torchpmp.deconvolve(second, kernel, preset, mask=mask) if preset == "paper" else one.image
    )
    assert gain(image.where(mask > 0, blurred), blurred, sharp) > 1.5
    with pytest.raises(ValueError, match="mask must be"):
        torchpmp.deblur(blurred, mask=mask[1:])


def test_a_stamp_does_not_stop_the_rest(device):
    blurred, sharp, _ = shaken(224, 15)
    stamped = blurred.clone()
    stamped[..., 200:214, 150:215][
        ..., torch.rand(7, 33).gt(0.6).repeat_interleave(2, 0).repeat_interleave(2, 1)[:, :65]
    ] = 1
    usual, found = (
        gain(
            *(
                x[..., :176, :].cpu()
                for x in (torchpmp.deblur(image.to(device)).image, blurred, sharp)
            )
        )
        for image in (blurred, stamped)
    )
    assert found > 0.8 * usual > 3


def test_a_photo_in_a_screenshot_is_restored_and_the_graphics_stay(device):
    blurred, sharp, _ = shaken(224, 15)
    page = Image.new("RGB", (300, 400), (240, 240, 235))
    for top in (10, 40, 330, 360):
        ImageDraw.Draw(page).text((20, top), "Sent from the train at 9:41", "navy", font_size=20)
    page = torch.from_numpy(np.array(page)).permute(2, 0, 1)[None] / 255
    inside = ..., slice(85, 309), slice(30, 254)
    page[inside] = blurred
    image = torchpmp.deblur(page.to(device)).image.cpu()
    assert gain(image[inside], blurred, sharp) > 3
    image[inside] = blurred
    assert torch.equal(image, page)


def test_preprocessing_can_be_switched_off(device):
    blurred, _, kernel = shaken(64, 9, device=device)
    framed = torch.nn.functional.pad(blurred, (0, 0, 12, 12))
    usual, plain = (torchpmp.deconvolve(framed, kernel, preprocess=on) for on in (True, False))
    assert (usual[..., :12, :].any(), plain[..., :12, :].any()) == (False, True)
