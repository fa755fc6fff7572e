"""One image from several frames."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch._subclasses.fake_tensor import FakeTensorMode

import torchpmp
from tests.scenes import gain, photo
from torchpmp import BurstDeblur, PMPDeblur, deblur_burst
from torchpmp.evaluation import psnr
from torchpmp.photo import reduction
from torchpmp.photo.burst import tiling
from torchpmp.photo.burst.frames import common_curve, described, joined
from torchpmp.photo.burst.fusion import Tile, unless_refuted
from torchpmp.photo.burst.registration import homographies
from torchpmp.photo.preprocessing import preprocess
from torchpmp.training import shake_kernels

SIZE, FAST = 13, {"preset": "fast", "tone_curve": 1}
SHORT = {"alternations": 1, "penalty_steps": 1, "kernel_steps": 1, "deconvolution_steps": 2}
MOVES = (0, 0, 0), (1.5, 7, -9), (-1.0, -11, 4), (0.5, 3, 10)  # degrees, down and right


def moved(scene, degrees, down, right):
    turned = ndimage.rotate(scene, degrees, (3, 2), reshape=False, mode="reflect")
    return torch.from_numpy(ndimage.shift(turned, (0, 0, down, right), mode="reflect"))


def shaken_frames(scenes):
    """SciPy does the blurring."""
    kernels = shake_kernels(len(scenes), SIZE, seed=3)[:, None].numpy()
    blurred = torch.from_numpy(np.concatenate(list(map(ndimage.convolve, scenes, kernels))))
    return blurred + 0.01 * torch.randn(blurred.shape, generator=torch.manual_seed(0))


@cache
def burst():
    """The frames, the first one's truth, and that frame restored alone."""
    frames = shaken_frames([moved(photo(160), *move) for move in MOVES])
    return frames, photo(160), torchpmp.deblur(frames[:1], SIZE, **FAST).image


def lead(image):
    """In dB, over the first frame restored alone."""
    _, sharp, alone = burst()
    return gain(image[None].cpu(), alone, sharp)


@cache
def usual_lead():
    return lead(deblur_burst(burst()[0], SIZE, reference=0, **FAST).image)


def test_moved_frames_beat_one_frame_in_the_view_of_the_reference(device):
    frames, sharp, _ = burst()
    result = deblur_burst(frames.roll(2, 0).to(device), SIZE, reference=2, **FAST)
    assert lead(result.image) > 1.5
    assert psnr(result.image[None].cpu(), sharp) > psnr(frames[:1], sharp) + 3
    assert (result.reference, result.kernel.shape) == (2, (4, 1, SIZE, SIZE))
    assert result.kernel.sum((1, 2, 3)).tolist() == pytest.approx([1] * 4, abs=1e-5)


def test_a_homography_is_found_to_a_fraction_of_a_pixel(device):
    scene = photo(200, "camera")
    frames = torch.stack([moved(scene, *move) for move in MOVES], 1)
    found = homographies(frames.to(device), 2)[0].cpu()  # as if of a photo twice as large
    for matrix, (degrees, down, right) in zip(found, MOVES):
        sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
        for x, y in ((-120, -120), (120, -120), (0, 120)):
            expected = cosine * x + sine * y + 2 * right, cosine * y - sine * x + 2 * down
            point = matrix @ torch.tensor([x + 200.0, y + 200, 1])
            assert (point[:2] / point[2] - 200).tolist() == pytest.approx(expected, abs=0.4)


def test_a_subject_that_moved_leaves_no_ghost_and_is_as_sharp_as_in_one_frame(device):
    scenes = [photo(160) for _ in range(4)]
    for index, scene in enumerate(scenes):
        scene[..., 100:130, 10 + 40 * index : 30 + 40 * index] = torch.eye(3)[1, :, None, None]
    frames = shaken_frames(scenes).to(device)
    results = (
        deblur_burst(frames, SIZE, reference=0, **FAST),
        torchpmp.deblur(frames[0], SIZE, **FAST),
    )
    errors, alone = (
        (each.image.cpu() - scenes[0][0])[:, 95:135].abs().mean((0, 1)).view(4, 40).mean(1)
        for each in results
    )
    assert (errors[1:] < alone[1:] + 0.002).all()  # where it was in the other frames
    assert errors[0] < 1.1 * alone[0]


def test_another_scene_is_dropped_and_is_never_the_reference(device):
    frames = torch.cat((photo(160, "coffee"), burst()[0])).to(device)
    result = deblur_burst(frames, SIZE, reference=1, **FAST)
    assert result.share[0] < 0.1 < 0.7 < result.share[1:].min()
    assert lead(result.image) > usual_lead() - 0.5
    assert deblur_burst(frames, SIZE, **FAST, **SHORT).reference != 0


def test_a_bracket_comes_back_at_the_exposure_of_the_reference(device):
    frames = burst()[0] * torch.tensor([1, 0.5, 1.6, 0.8]).view(4, 1, 1, 1)
    assert lead(deblur_burst(frames.clamp_max(1).to(device), SIZE, reference=0, **FAST).image) > 1


def test_sharp_frames_are_denoised_and_the_sharpest_is_the_reference(device):
    sharp = photo(512)[..., 40:200, 160:320].to(device)
    frames = sharp + 0.02 * torch.randn(4, 3, 160, 160, device=device)
    assert (
        psnr(deblur_burst(frames, preset="fast").image[None], sharp) > psnr(frames[:1], sharp) + 4
    )
    frames[:3] = torchpmp.blur(frames[:3], shake_kernels(3, SIZE, seed=3).to(device))
    result = deblur_burst(frames, preset="fast")
    assert result.reference == 3
    assert psnr(result.image[None], sharp) > psnr(frames[3:], sharp) - 0.1


def test_one_frame_gives_what_deblur_gives(device):
    frames, _, alone = burst()
    result = deblur_burst(frames[:1].to(device), SIZE, **FAST)
    torch.testing.assert_close(result.image.cpu(), alone[0], atol=1e-3, rtol=0)
    assert result.kernel.shape == (1, 1, SIZE, SIZE)


def test_tiles_leave_no_seam_and_a_large_burst_is_solved_small(device, monkeypatch):
    frames, shares = burst()[0].to(device), []
    monkeypatch.setattr(tiling, "_TILE", 80)
    image = deblur_burst(frames, SIZE, reference=0, progress=shares.append, **FAST).image
    assert lead(image) > usual_lead() - 1
    assert shares == [0.5, 0.625, 0.75, 0.875, 1]
    monkeypatch.setattr(reduction, "_FEWEST_REDUCED_PIXELS", 80**2)
    monkeypatch.setattr(reduction, "_SMALLEST_REDUCED_KERNEL", 6)
    small = deblur_burst(frames, SIZE, reference=0, **FAST).image
    assert gain(small[None].cpu(), *(x[:1] for x in burst()[:2])) > 1
    assert not torch.allclose(small, image, atol=0.05)


@pytest.mark.parametrize("hidden", [torch.nan, 9.0])
def test_what_is_masked_or_missing_takes_no_part(device, hidden):
    frames, mask = burst()[0].clone().to(device), torch.ones(4, 1, 160, 160, device=device)
    frames[1, :, 40:80, 40:80] = frames[0, :, :3, :3] = hidden
    mask[1, :, 40:80, 40:80] = mask[0, :, :3, :3] = hidden != 9
    image = deblur_burst(frames, SIZE, reference=0, mask=mask, **FAST).image
    assert lead(image) > usual_lead() - 0.5
    assert (image[:, :3, :3] == 9).all() if hidden == 9 else image.isfinite().all()


@pytest.mark.parametrize(
    ("preset", "bands"), [("default", False), ("fast", True), ("paper", False)]
)
def test_the_layer_is_batched_and_learns_with_the_weights_of_one_photo(device, preset, bands):
    frames = burst()[0][:, :, 40:88, 40:88].double().to(device)
    bursts = torch.stack((frames[:3], frames[1:].flip(-1))).requires_grad_()
    layer = BurstDeblur(7, preset, True, bands=bands, **SHORT).to(device)
    layer.load_state_dict(PMPDeblur(7, preset).state_dict())
    images = layer(bursts)
    torch.testing.assert_close(images[1], layer(bursts[1]))
    images.square().sum().backward()
    assert bursts.grad.isfinite().all()
    assert bursts.grad[0].flatten(1).any(1).all()
    assert layer.deconvolver.schedule.tv_weight.grad.any()
    assert layer.estimator.schedule.kernel_weight.grad.any()


def test_nothing_is_read_back_with_a_given_size():
    with FakeTensorMode(), torch.no_grad():
        images = BurstDeblur(7, **FAST, **SHORT)(torch.rand(2, 2, 3, 40, 40, device="meta"))
    assert images.shape == (2, 3, 40, 40)


@pytest.mark.parametrize(
    ("frames", "options", "words"),
    [
        ([], {}, "1 to 64 frames, not 0"),
        (torch.zeros(65, 1, 40, 40), {}, "1 to 64 frames, not 65"),
        ([torch.zeros(3, 40, 40), torch.zeros(3, 40, 41)], {}, "one size"),
        (torch.zeros(3, 40, 40), {}, "frames must be"),
        (torch.zeros(2, 3, 20, 40), {}, "too small to register"),
        (torch.zeros(2, 3, 40, 40), {"reference": 2}, "reference must be"),
    ],
)
def test_a_bad_burst_is_named(frames, options, words):
    with pytest.raises(ValueError, match=words):
        deblur_burst(frames, **options)


def described_with(size):
    layer, kernel = PMPDeblur(size), torch.ones(1, 1, size, size) / size**2
    frame = preprocess(photo(160).repeat(1, 1, 3, 3), layer.settings)
    frame = frame._replace(tone_curve=torch.ones(1, 1, 1, 1))
    return described(frame, kernel, layer.scorer, layer.settings, True)


def test_sharpness_is_measured_at_one_scale_whatever_the_window():
    (short, fine), (long, coarse) = described_with(7), described_with(65)
    assert coarse > fine
    assert short.sharpness == long.sharpness > 0


def test_frames_whose_kernels_failed_have_no_say_in_the_tone_curve():
    frames, _ = joined([described_with(7)] * 3, 3, 1)
    curves, trusted = torch.tensor([2.2, 1, 2.2]).view(1, 3, 1, 1, 1), torch.tensor([[0.0, 1, 0.3]])
    assert common_curve(frames._replace(tone_curve=curves, strength=trusted)) == 1
    assert common_curve(frames._replace(tone_curve=curves, strength=0 * trusted)) == 2.2


def test_a_tail_that_the_reference_alone_seems_to_have_is_refuted():
    kernel = torch.zeros(3, 1, SIZE, SIZE)
    kernel[..., 6, 6] = 0.6
    kernel[0, :, 6, :5] = kernel[1, :, :5, 6] = kernel[2, :, 8:, 6] = 0.08
    shaken = torchpmp.blur(photo(96).expand(3, -1, -1, -1), kernel)
    one = torch.ones(3, 1, 1, 1)
    tile = Tile.of(shaken, torch.ones(3, 1, 96, 96), one, 0 * one, one, coarseness=one, frames=3)
    assert torch.equal(unless_refuted(tile, kernel), kernel)
    mended = unless_refuted(tile._replace(values=torch.cat((photo(96), shaken[1:]))), kernel)
    assert mended[0, 0, 6, 6] == mended[0].sum() == 1
    assert torch.equal(mended[1:], kernel[1:])
