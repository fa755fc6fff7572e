"""The noise, the range and the mask can be stated, and show on the result."""

import pytest
import torch

import torchpmp
from tests.scenes import shaken, shaken_batch


@pytest.mark.parametrize("name", ["astronaut", "camera"])
def test_a_result_shows_what_was_found(device, name):
    blurred = 255 * shaken(96, 11, noise=0.03, name=name, device=device)[0]
    framed = torch.nn.functional.pad(blurred, (0, 0, 12, 0))
    result = torchpmp.deblur(framed, 11, "fast", value_range=(0, 255))
    assert result.noise.item() == pytest.approx(0.03 * 255, rel=0.15)
    assert result.value_range.tolist() == [[[end] * blurred.shape[1] for end in (0, 255)]]
    assert result.mask.shape == (1, 1, 108, 96)
    assert not result.mask[..., :12, :].any()
    assert result.mask[..., 24:, :].float().mean() > 0.99


@pytest.mark.parametrize("bands", [False, True])
def test_a_stated_noise_sets_each_images_smoothness(device, bands):
    blurred, _, kernel = (x.double() for x in shaken(48, 7, noise=0.01, device=device))
    options = {"preset": "fast", "bands": bands, "tone_curve": 1}
    levels = blurred.new_tensor([0.002, 0.05])
    both = torchpmp.deconvolve(blurred.repeat(2, 1, 1, 1), kernel, noise=levels, **options)
    assert both[0].diff().abs().mean() > 1.1 * both[1].diff().abs().mean()
    layer = torchpmp.Deconvolver(noise=0.05, **options)
    torch.testing.assert_close(layer(blurred, kernel), both[1:])
    results = torchpmp.deblur([blurred, blurred], 7, noise=levels.tolist(), **options)
    torch.testing.assert_close(torch.cat([each.noise for each in results]), levels)


def test_a_range_for_each_channel_undoes_standardising(device):
    blurred = shaken_batch(2, 64, 9, device=device)[0].double()
    mean, deviation = blurred.new_tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    ends = (-mean / deviation).tolist(), ((1 - mean) / deviation).tolist()
    standard = (blurred - mean[:, None, None]) / deviation[:, None, None]
    result = torchpmp.PMPDeblur(9, "fast", value_range=ends).deblur(standard)
    plain = torchpmp.deblur(blurred, 9, "fast", value_range=(0, 1)).image
    torch.testing.assert_close(result.image * deviation[:, None, None] + mean[:, None, None], plain)
    again = torchpmp.deblur(standard, 9, "fast", value_range=result.value_range)
    torch.testing.assert_close(again.image, result.image)


@pytest.mark.parametrize(
    "facts",
    [
        {"noise": -1},
        {"noise": torch.nan},
        {"noise": [0.1, 0.2, 0.3]},
        {"value_range": (0, (1, 2))},
        {"value_range": ((0, 0, 2), 1)},
        {"value_range": 255},
    ],
    ids=str,
)
def test_a_fact_that_cannot_hold_is_named(facts):
    with pytest.raises(ValueError, match=f"{next(iter(facts))} must be"):
        torchpmp.deblur(torch.rand(2, 3, 20, 20), 5, **facts)
