"""The choice of a kernel size, and the fall-back."""

import pytest
import torch
from skimage import data

import torchpmp
from tests.scenes import gain, shaken, shaken_batch
from torchpmp.evaluation import psnr
from torchpmp.solvers.scoring.confidence import _windows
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
    sharp = pixels.permute(2, 0, 1)[:, :320, :320].to(device) / 255
    assert psnr(torchpmp.deblur(sharp).image, sharp) > 33


def test_confidence_tells_a_shake_from_a_moving_subject_and_a_sharp_photo(device):
    blurred, sharp, kernel = shaken(256, 21, device=device)
    in_part = torch.cat((blurred[..., :128], sharp[..., 128:]), -1)
    shake, subject, none = torchpmp.confidence(torch.cat((blurred, in_part, sharp)), kernel)
    assert (shake, none) == (1, 0)
    assert subject < 0.25


def test_a_large_photo_is_judged_on_windows_spread_over_it(device):
    rows = torch.arange(3000.0, device=device)[:, None].expand(1, 1, 3000, 1300)
    windows = _windows(rows, 90)
    assert windows.shape == (1, 9, 400, 400)
    assert windows[0, ::3, 0, 0].tolist() == [300, 1300, 2300]


def test_refinement_improves_on_the_l0_kernel(device):
    blurred, _, true = shaken_batch(6, 192, 15, device=device)
    plain, refined = (
        kernel_loss(torchpmp.estimate_kernel(blurred, 15, kernel_network=False, **settings), true)
        for settings in ({"refinements": 0}, {})
    )
    assert refined.mean() < 0.9 * plain.mean()
