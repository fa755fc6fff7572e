"""Extreme settings and bad items: a finite result or a clear error, and the rest is spared."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader

import torchpmp
from tests.scenes import gain, night, shaken, shaken_batch
from torchpmp import PMPDeblur
from torchpmp.functional._kernels import centre_of_mass
from torchpmp.training import image_loss, kernel_loss
from torchpmp.transforms import Deblur


@pytest.mark.parametrize("steps", [50, 200])
def test_more_tv_steps_do_no_harm(device, steps):
    blurred, sharp, kernel = shaken(64, 9, device=device)
    usual, longer = (
        gain(torchpmp.deconvolve(blurred, kernel, "paper", deconvolution_steps=n), blurred, sharp)
        for n in (20, steps)
    )
    assert longer == pytest.approx(usual, abs=0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"penalty_steps": 50},
        {"penalty_steps": 9, "penalty_growth": 9e6},
        {"tone_curve": 0.301},
        {"tone_curve": 11.9},
        {"kernel_weight": 9e6, "kernel_smoothing": 9e6, "smoothness": 9e6},
        {"kernel_weight": 1e-30, "gradient_weight": 1e-30, "tv_weight": 1e-30},
        {"deconvolution": "saturated", "smoothness": 1e-9},
    ],
    ids=str,
)
def test_extreme_settings_give_a_finite_result(device, preset, settings):
    blurred = torch.cat((shaken(40, 7)[0], night(40, 7)[0])).to(device)
    image, kernel = torchpmp.deblur(blurred, 7, preset, alternations=1, fall_back=False, **settings)
    assert image.isfinite().all()
    assert kernel.sum().item() == pytest.approx(2)


@pytest.mark.parametrize(
    "settings", [{"tone_curve": 0.2}, {"alternations": 10**9}, {"kernel_weight": 1e30}], ids=str
)
def test_a_setting_beyond_reach_is_refused(settings):
    with pytest.raises(ValueError, match="must be above"):
        PMPDeblur(**settings)


def test_a_missing_kernel_and_a_blank_crop_spare_the_batch(device):
    blurred, sharp, kernels = shaken_batch(3, 48, 7, device=device)
    kernels[1] = blurred[2] = sharp[2] = 0
    layer = PMPDeblur(7, "fast", True).to(device)
    image = layer.deconvolver(blurred, kernels)
    assert torch.equal(image[1], blurred[1])
    errors = kernel_loss(layer.estimator(blurred), kernels)
    assert errors[1] == 1
    loss = (image_loss(image, sharp).log() + errors.log()).mean()
    loss.backward()
    assert loss.isfinite()
    assert all(p.grad.isfinite().all() for p in layer.parameters() if p.grad is not None)


@pytest.mark.parametrize("preset", ["default", "fast"])
def test_kernels_are_centred_within_a_fraction_of_a_pixel(device, preset):
    kernels = torchpmp.estimate_kernel(shaken_batch(6, 128, 11, device=device)[0], 17, preset)
    assert torch.hypot(*centre_of_mass(kernels)).max() < 0.1


def test_impulses_do_not_hide_the_shake(device):
    clean, sharp, _ = shaken(192, 15, name="camera", device=device)
    spoiled = clean.where(torch.rand_like(clean) > 0.02, torch.rand_like(clean).round())
    usual, found = (
        gain(torchpmp.deconvolve(clean, torchpmp.estimate_kernel(image)), clean, sharp)
        for image in (clean, spoiled)
    )
    assert found > usual / 2 > 2


def test_a_fields_kernel_keeps_its_dtype_under_autocast(device):
    blurred = shaken(64, 7, device=device)[0]
    with torch.autocast(device.type, torch.bfloat16):
        assert torchpmp.deblur(blurred, 7, "fast", field_cells=2).kernel.dtype == torch.float32


def test_wrong_parts_are_named(tmp_path):
    with pytest.raises(TypeError, match="takes a PMPDeblur"):
        torchpmp.save_weights(PMPDeblur().state_dict(), tmp_path / "w")
    with pytest.raises(ValueError, match="must keep the shape"):
        PMPDeblur(7, prior=nn.Conv2d(1, 1, 3))(torch.rand(40, 40))


@pytest.mark.parametrize(
    ("dtype", "black", "span"),
    [(torch.int16, -2e4, 4e4), (torch.int32, 0, 2**31 - 1), (torch.int64, 0, 2**63 - 1024)],
)
def test_the_transform_keeps_the_range_of_integers(dtype, black, span):
    blurred, sharp = ((1.2 * x).clamp(0, 1) for x in shaken(128, 11)[:2])
    image = Deblur(11, preset="fast")((black + span * blurred.double()).to(dtype))
    assert gain(((image.double() - black) / span).float(), blurred, sharp) > 2


@pytest.mark.parametrize("mode", ["I;16", "I;16B"])
def test_the_transform_takes_deep_pictures(mode):
    blurred, sharp, _ = shaken(128, 11, name="camera")
    samples = (65535 * blurred).numpy().astype(">u2" if "B" in mode else "<u2")
    picture = Deblur(11, preset="fast")(Image.frombytes(mode, (128, 128), samples.tobytes()))
    assert picture.mode == mode
    assert gain(torch.tensor(np.float32(picture))[None, None] / 65535, blurred, sharp) > 2


def test_a_learnable_transform_works_in_a_loaders_worker():
    transform, images = Deblur(7, preset="fast", learnable=True), list(shaken(48, 7)[0])
    (image,) = DataLoader(images, None, collate_fn=transform, num_workers=1, timeout=30)
    torch.testing.assert_close(image, transform(images[0]).detach())
