"""The checks that all public operations share."""

import pytest
import torch

from torchpmp import functional as F


def transfer(x):
    return F.kernel_to_transfer(x, (7, 9))


OPERATIONS = {
    "blur_adjoint": lambda x: F.blur_adjoint(x, x[:, None, :, :3, :3]),
    "clean_up_kernel": lambda x: F.clean_up_kernel(x[:, :1], 0.5, 0.1, temperature=0.3),
    "fit_data": lambda x: F.fit_data(x, x.flip(-1), x.exp(), x * x + 1, outlier_scale=x),
    "shrink_gradients": lambda x: F.shrink_gradients(x[:, None], 0.4),
    "threshold_dark_channel": lambda x: F.threshold_dark_channel(x, 3, 0.1),
    "threshold_gradients": lambda x: F.threshold_gradients(x[:, None], 0.5, temperature=0.3),
    "threshold_patch_minima": lambda x: F.threshold_patch_minima(x, 2, 0.1, soft=True),
    "dark_channel": lambda x: F.dark_channel(x, 3),
    "differences": F.differences,
    "differences_adjoint": lambda x: F.differences_adjoint(x[:, None]),
    "extend_periodic": lambda x: F.extend_periodic(x, (8, 9)),
    "hard_threshold": lambda x: F.hard_threshold(x, 0.5),
    "image_step": lambda x: F.image_step(x, x[:, :1, :3, :3], F.differences(x * x), 0.3),
    "kernel_step": lambda x: F.kernel_step(x[:, None], x[:, None] ** 2, 3, 2.0),
    "kernel_to_transfer": transfer,
    "patch_minima": lambda x: F.patch_minima(x, 2),
    "patch_minima_adjoint": lambda x: F.patch_minima_adjoint(x[:, :1, :3, :3], x, 2),
    "patch_minima_mask": lambda x: F.patch_minima_mask(x, 2) * x,
    "soft_threshold": lambda x: F.soft_threshold(x, x.flatten(1)[:, :1, None, None] / 2),
    "transfer_to_kernel": lambda x: F.transfer_to_kernel(transfer(x), (7, 9), (3, 3)),
}


@pytest.fixture(params=F.__all__)
def operation(request):
    return OPERATIONS[request.param]


def test_gradcheck(device, operation):
    image = torch.rand(1, 2, 5, 6, dtype=torch.float64, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(operation, image, nondet_tol=1e-9)


def test_batch_layout_and_input_left_alone(device, operation):
    image = torch.rand(3, 2, 6, 5, device=device).mT
    before = image.clone()
    one_by_one = torch.cat([operation(item.contiguous()) for item in image.split(1)])
    torch.testing.assert_close(operation(image), one_by_one)
    assert torch.equal(image, before)


def test_empty_batch(device, operation):
    image = torch.rand(1, 2, 5, 6, device=device)
    assert operation(image[:0]).shape == (0, *operation(image).shape[1:])


def test_autocast_leaves_conjugate_gradients_alone(device):
    edges, blurred = torch.rand(2, 1, 1, 2, 12, 12, device=device)
    expected = F.kernel_step(edges, blurred, 5, 2.0, steps=3)
    with torch.autocast(device.type, torch.bfloat16):
        assert torch.equal(F.kernel_step(edges, blurred, 5, 2.0, steps=3), expected)
