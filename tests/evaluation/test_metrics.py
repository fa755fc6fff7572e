import pytest
import torch
from scipy import ndimage
from skimage import metrics

from tests.scenes import photo, shaken
from torchpmp.evaluation import align, error_ratio, psnr, ssim
from torchpmp.evaluation._protocols import gain_and_shift


def test_psnr_and_ssim_match_scikit_image(device):
    blurred, sharp, _ = (x.double() for x in shaken(name="camera", device=device))
    a, b = blurred[0, 0].cpu().numpy(), sharp[0, 0].cpu().numpy()
    assert psnr(blurred, sharp).item() == pytest.approx(metrics.peak_signal_noise_ratio(b, a))
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    assert ssim(blurred, sharp).item() == pytest.approx(
        metrics.structural_similarity(a, b, **options)
    )
    assert error_ratio(blurred, (blurred + sharp) / 2, sharp).item() == pytest.approx(4)


def test_each_image_is_aligned_to_a_quarter_pixel(device):
    image = photo().double()
    shifts = [(0, 0, 2.25, -3.5), (0, 0, -4.75, 0)]
    truth = torch.cat([torch.from_numpy(ndimage.shift(image, shift, order=1)) for shift in shifts])
    torch.testing.assert_close(*align(image.expand_as(truth).to(device), truth.to(device)))


def test_kohlers_protocol_undoes_a_shift(device):
    truth = photo().to(device)
    image, target = gain_and_shift(truth.roll((3, -2), (2, 3)), truth)
    assert torch.equal(image == 0, target == 0)
    assert not target[..., -3:, :].any()
    assert not target[..., :2].any()
    torch.testing.assert_close(image / image.max(), target / target.max())
