"""How much of the change each block keeps."""

import pytest
import torch
from scipy import ndimage
from skimage import data

import torchpmp
from tests.scenes import gain, photo, shaken
from torchpmp import Settings
from torchpmp.evaluation import align, psnr
from torchpmp.photo.preprocessing import preprocess
from torchpmp.photo.scoring.directions import directions_in_blocks, directions_in_spectrum
from torchpmp.photo.scoring.strength import RAMP, blended
from torchpmp.photo.scoring.trial import in_blocks
from torchpmp.training import shake_kernels


def test_a_blends_error_follows_from_those_with_none_half_and_all_of_the_change(device):
    truth = photo(64).to(device)[:, :1].double()
    kept, restored = (truth + scale * torch.randn_like(truth) for scale in (0.03, 0.05))
    errors = torch.cat([in_blocks((kept.lerp(restored, s) - truth) ** 2) for s in (0, 0.5, 1)], 1)
    strengths = torch.rand(1, 1, 4, 4, device=device, dtype=torch.double)
    blend = kept.lerp(restored, strengths.repeat_interleave(16, 2).repeat_interleave(16, 3))
    torch.testing.assert_close(blended(errors, strengths), in_blocks((blend - truth) ** 2))


def test_the_fall_back_keeps_the_share_of_the_change_that_it_reports(device):
    blurred, sharp, _ = shaken(128, 11, device=device)
    layer, found = torchpmp.PMPDeblur(11, "fast").to(device), []

    def evenly_unsure(_, inputs):
        blurred, restored, assessment = inputs
        found.append(restored)
        evidence = torch.full_like(assessment.evidence, RAMP / 4)
        return blurred, restored, assessment._replace(evidence=evidence)

    layer.fall_back.register_forward_pre_hook(evenly_unsure)
    result = layer.deblur(blurred)
    assert gain(found[0], blurred, sharp) > 3
    assert result.confidence.item() == pytest.approx(0.25)
    torch.testing.assert_close(result.image, 0.75 * blurred + 0.25 * found[0])


def test_a_mild_shake_through_a_soft_lens_is_restored_in_part(device):
    """The estimate takes the lens for a part of the shake, so the full result overshoots."""
    pairs = []
    for seed, name in enumerate(("astronaut", "coffee", "chelsea", "astronaut"), 5):
        light = ndimage.gaussian_filter(photo(288, name) ** 2.2, (0, 0, 1.2, 1.2))
        summed = ndimage.convolve(light, shake_kernels(1, 9, seed=seed).numpy())
        grain = torch.randn(light.shape, generator=torch.manual_seed(seed))
        grain = ndimage.gaussian_filter(0.015 * grain, (0, 0, 0.8, 0.8))
        pairs.append(map(torch.from_numpy, (summed ** (1 / 2.2) + grain, light ** (1 / 2.2))))
    blurred, sharp = (torch.cat(parts).to(device) for parts in zip(*pairs))
    kept, full = (torchpmp.deblur(blurred, fall_back=on) for on in (True, False))
    gains = [
        torch.tensor([gain(*each) for each in zip(*(x.split(1) for x in (image, blurred, sharp)))])
        for image in (kept.image, full.image)
    ]
    assert ((kept.confidence > 0.2) & (kept.confidence < 0.9)).sum() >= 3
    assert gains[0].min() > -0.5
    assert gains[0].mean() > max(gains[1].mean(), 0) + 0.5


def test_a_shake_that_spans_many_blocks_is_restored_in_full(device):
    blurred, sharp, _ = shaken(416, 81, seed=6, noise=0.01, name="coffee", device=device)
    result = torchpmp.deblur(blurred, 81)
    after, before = (psnr(*align(x.clamp(0, 1), sharp, 32, 30)) for x in (result.image, blurred))
    assert result.confidence.item() > 0.9
    assert (after - before).item() > 8


@pytest.mark.parametrize("preset", ["default", "fast"])
def test_sharp_crops_come_back_bit_for_bit_and_are_called_sharp(device, preset):
    photos = data.astronaut(), data.coffee(), data.chelsea(), data.rocket()
    crops = [torch.from_numpy(x[top : top + 160, 200:360]) for x in photos for top in (40, 130)]
    sharp = torch.stack(crops).permute(0, 3, 1, 2).to(device) / 255
    result = torchpmp.deblur(sharp, 21, preset)
    assert torch.equal(result.image, sharp)
    assert result.already_sharp.sum() >= 6


@pytest.mark.parametrize("change", [lambda x: x.mT, lambda x: x.flip(-1)], ids=["turn", "mirror"])
def test_directions_are_measured_against_the_kernel_and_not_the_frame(device, change):
    blurred, _, kernel = shaken(128, 15, name="camera", device=device)
    given, changed = (blurred, kernel), (change(blurred), change(kernel))
    local, moved = (directions_in_blocks(x.repeat(1, 2, 1, 1), k) for x, k in (given, changed))
    torch.testing.assert_close(change(local), moved, atol=1e-3, rtol=0)
    whole, moved = (
        directions_in_spectrum(preprocess(x, Settings(tone_curve=1)), k)
        for x, k in (given, changed)
    )
    torch.testing.assert_close(whole, moved, atol=0.15, rtol=0)


def test_a_spectrum_agrees_with_its_own_shake_and_not_with_one_across_it(device):
    noise = torch.rand(1, 1, 256, 256, generator=torch.manual_seed(0)).to(device)
    line = torch.eye(7, device=device)[None, None] / 7
    shaken_noise = preprocess(torchpmp.blur(noise, line), Settings(tone_curve=1))
    own, across, even = (
        directions_in_spectrum(seen, kernel)[0, 29:33]  # the agreement in the middle bands
        for seen, kernel in (
            (shaken_noise, line),
            (shaken_noise, line.flip(-1)),
            (preprocess(noise, Settings(tone_curve=1)), line),
        )
    )
    assert (own > 1).all()
    assert (across < -1).all()
    assert (even.abs() < 0.3).all()
