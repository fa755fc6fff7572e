"""The choice of a kernel size, and the fall-back."""

import pytest
import torch
from scipy import ndimage
from skimage import data

import torchpmp
from tests.scenes import gain, shaken, shaken_batch
from torchpmp.evaluation import align, psnr
from torchpmp.training import kernel_loss


def test_each_image_gets_a_window_that_suits_it_whatever_its_batch(device):
    items = [shaken(256, size, device=device) for size in (7, 41)]
    blurred, sharp = (torch.cat(parts).double() for parts in list(zip(*items))[:2])
    together = torchpmp.deblur(blurred, preset="fast")
    small, large = (torchpmp.deblur(image, preset="fast") for image in blurred)
    assert small.kernel.shape[-1] < 26 < large.kernel.shape[-1] == together.kernel.shape[-1]
    torch.testing.assert_close(together.image, torch.stack((small.image, large.image)))
    assert gain(together.image, blurred, sharp) > 2


@pytest.mark.parametrize(
    "name", ["astronaut", "camera", "coffee", "chelsea", "brick", "grass", "page"]
)
def test_sharp_photos_come_back_unchanged_to_the_eye(device, name):
    pixels = torch.atleast_3d(torch.from_numpy(getattr(data, name)()))
    sharp = pixels.permute(2, 0, 1)[:, :256, :256].to(device) / 255
    assert psnr(torchpmp.deblur(sharp).image, sharp) > 33


def test_the_fall_back_restores_what_is_shaken_and_keeps_what_is_sharp(device):
    blurred, sharp, kernel = shaken(320, 21, device=device)
    in_part = torch.cat((blurred[..., :160], sharp[..., 160:]), -1)
    batch = torch.cat((blurred, in_part, sharp))
    shake, subject, none = torchpmp.confidence(batch, kernel)
    assert (shake, none) == (1, 0)
    assert subject < 0.55

    layer = torchpmp.PMPDeblur(21).to(device)
    layer.estimator.register_forward_hook(lambda *_: kernel.expand(3, -1, -1, -1))
    result = layer.deblur(batch)
    assert torch.equal(result.image[1, ..., 208:], in_part[0, ..., 208:])
    assert gain(*(x[..., :112] for x in (result.image[1:2], blurred, sharp))) > 2


def test_a_learned_bias_can_only_restore_more(device):
    blurred, sharp, _ = shaken(128, 11, device=device)
    layer = torchpmp.PMPDeblur(11, "fast").to(device)
    images, changed = torch.cat((blurred, sharp)), []
    for bias in (-1, 0, 1):
        layer.load_state_dict({"fall_back.strength_bias": torch.tensor(bias)}, strict=False)
        changed.append([not torch.equal(a, b) for a, b in zip(layer(images), images)])
    assert changed == [[True, False], [True, False], [True, True]]


@pytest.mark.parametrize(
    ("side", "size", "noise"), [(64, 7, 0.005), (128, 11, 0.06), (256, 15, 0.03)]
)
def test_the_fall_back_costs_little_on_small_and_noisy_images(device, side, size, noise):
    blurred, sharp, _ = shaken_batch(4, side, size, noise=noise, device=device)
    kept, forced = (
        psnr(*align(torchpmp.deblur(blurred, size, fall_back=on).image, sharp, 8, 6))
        for on in (True, False)
    )
    assert forced.mean() > psnr(blurred, sharp).mean() + 1
    assert kept.mean() > forced.mean() - 0.2


def test_refinement_improves_on_the_l0_kernel(device):
    blurred, _, true = shaken_batch(6, 192, 15, device=device)
    bare = {"kernel_network": False, "edge_network": False}
    plain, refined = (
        kernel_loss(torchpmp.estimate_kernel(blurred, 15, **bare, **settings), true)
        for settings in ({"refinements": 0}, {})
    )
    assert refined.mean() < 0.9 * plain.mean()


def test_thinning_keeps_a_soft_lens_out_of_the_kernel(device):
    blurred, _, true = shaken_batch(6, 192, 15)
    soft = torch.from_numpy(ndimage.gaussian_filter(blurred, (0, 0, 0.6, 0.6))).to(device)
    untrained = {"tone_curve": 1, "pretrained": False}
    plain, thinned = (
        kernel_loss(torchpmp.estimate_kernel(soft, 15, **untrained, **settings).cpu(), true)
        for settings in ({}, {"kernel_thinning": 0.9})
    )
    assert thinned.mean() < 0.8 * plain.mean()


def test_the_edge_network_acts_only_once_it_is_trained(device):
    blurred = shaken(96, 11, device=device)[0].double()
    plain, corrected = (
        torchpmp.KernelEstimator(11, "fast", edge_network=on) for on in (False, True)
    )
    assert torch.allclose(corrected(blurred), plain(blurred), atol=1e-6)
    torch.nn.init.constant_(corrected.edges.network.last.weight, 0.1)
    assert not torch.allclose(corrected(blurred), plain(blurred), atol=1e-6)
