import numpy as np
import pytest
import torch
from scipy import ndimage

import torchpmp
from tests.scenes import gain, shaken_batch


@pytest.mark.parametrize("name", ["astronaut", "camera"])
def test_a_synthetic_blur_is_recovered(device, preset, name):
    blurred, sharp, _ = shaken_batch(3, 192, 15, name=name, device=device)
    image, kernel = torchpmp.deblur(blurred, 15, preset)
    worst, median, _ = sorted(map(gain, image[:, None], blurred[:, None], sharp[:, None]))
    assert worst > 0
    assert median > 4
    assert kernel.shape == (3, 1, 15, 15)
    assert kernel.min() >= 0
    assert kernel.sum((1, 2, 3)).tolist() == pytest.approx([1] * 3)


def test_a_batch_equals_its_images(device, preset):
    blurred = shaken_batch(3, 64, 7, device=device)[0][..., :61].double()
    together = torchpmp.deblur(blurred, 7, preset)
    for index, image in enumerate(blurred):
        alone = torchpmp.deblur(image, 7, preset)
        torch.testing.assert_close(alone.image, together.image[index])
        torch.testing.assert_close(alone.kernel[0], together.kernel[index])


@pytest.mark.parametrize(
    "shape", [(33, 40), (3, 40, 33), (2, 1, 31, 31), (1, 5, 9, 7), (1, 1, 5, 5)]
)
@pytest.mark.parametrize("size", [5, "auto"])
def test_shapes_come_back(device, preset, shape, size):
    blurred = torch.rand(shape, device=device)
    image, kernel = torchpmp.deblur(blurred, size, preset)
    assert image.shape == shape
    assert image.isfinite().all()
    assert torch.equal(kernel, torchpmp.estimate_kernel(blurred, size, preset))
    assert torchpmp.deconvolve(blurred, kernel, preset).shape == shape


@pytest.mark.parametrize("size", [5, "auto"])
def test_empty_batch(device, preset, size):
    empty = torch.rand(0, 3, 20, 20, device=device)
    image, kernel = torchpmp.deblur(empty, size, preset)
    assert image.shape == torchpmp.blur(empty, kernel).shape == empty.shape
    assert kernel.shape[:2] == (0, 1)
    assert torchpmp.confidence(empty, kernel).shape == (0,)


@pytest.mark.parametrize("size", [7, "auto"])
@pytest.mark.parametrize(
    ("preset", "fall_back"), [("paper", False), ("default", False), ("fast", False), ("fast", True)]
)
def test_flat_images_stay_flat(device, preset, size, fall_back):
    flat = torch.tensor([0.0, 0.05, 0.5, 1.0], device=device).view(4, 1, 1, 1).repeat(1, 3, 40, 41)
    image, kernel = torchpmp.deblur(flat.requires_grad_(), size, preset, fall_back=fall_back)
    torch.testing.assert_close(image, flat, atol=1e-3, rtol=0)
    assert kernel.sum((1, 2, 3)).tolist() == pytest.approx([1] * 4)
    assert torch.autograd.grad(image.sum(), flat)[0].isfinite().all()


@pytest.mark.parametrize("size", [7, "auto"])
def test_a_nan_stays_in_its_image(device, preset, size):
    blurred = shaken_batch(3, 48, 7, device=device)[0].double()
    clean = torchpmp.deblur(blurred, size, preset)
    blurred[0, 0, 5, 5], blurred[1, 0, 5, 5] = torch.nan, torch.inf
    found = torchpmp.deblur(blurred, size, preset)
    torch.testing.assert_close(found.image[2], clean.image[2])
    assert found.image.isfinite().all()


def test_a_kernel_is_scaled_to_a_sum_of_one(device, preset):
    blurred, _, kernel = (x.double() for x in shaken_batch(3, 48, 7, device=device))
    scale = kernel.new_tensor([1e-4, 0.9, 255]).view(3, 1, 1, 1)
    field = kernel[:, None].repeat(1, 1, 2, 1, 1)
    uneven = torch.stack((kernel, scale * kernel), 2)
    for found, expected in ((scale * kernel, kernel), (uneven, field)):
        torch.testing.assert_close(
            *(torchpmp.deconvolve(blurred, each, preset) for each in (found, expected))
        )
    torch.testing.assert_close(*(torchpmp.confidence(blurred, k) for k in (scale * kernel, kernel)))


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_tap_that_is_not_finite_counts_as_zero(device, poison):
    blurred, _, clean = (x.double() for x in shaken_batch(2, 48, 7, device=device))
    clean[0, 0, 0, 0] = 0
    spoiled = clean.clone()
    spoiled[0, 0, 0, 0] = poison
    for call in (
        lambda kernel: torchpmp.deblur(blurred, 7, "fast", initial_kernel=kernel).image,
        lambda kernel: torchpmp.deconvolve(blurred, kernel, "fast"),
    ):
        torch.testing.assert_close(call(spoiled), call(clean))


def test_blur_is_a_true_convolution(device):
    image, kernels = torch.rand(2, 3, 11, 14), torch.rand(2, 1, 3, 5)
    expected = [ndimage.convolve(*pair, mode="nearest") for pair in zip(image, kernels)]
    np.testing.assert_allclose(
        torchpmp.blur(image.to(device), kernels.to(device)).cpu(), expected, atol=1e-5
    )


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: torchpmp.deblur(x.byte(), 5), TypeError, "blurred.*255"),
        (lambda x: torchpmp.deblur(x.tolist(), 5), TypeError, "blurred must be a tensor"),
        (lambda x: torchpmp.deblur(x[None], 5), ValueError, "blurred must be"),
        (lambda x: torchpmp.deblur(x.movedim(1, -1), 3), ValueError, "channels last"),
        (lambda x: torchpmp.deblur(x, 4), ValueError, "kernel_size.*try 5"),
        (lambda x: torchpmp.deblur(x, 1), ValueError, "kernel_size.*try 3"),
        (lambda x: torchpmp.deblur(x, 5.0), TypeError, "kernel_size"),
        (lambda x: torchpmp.deblur(x, 21), ValueError, "kernel_size 21 is too large"),
        (lambda x: torchpmp.deblur(x, 5, "best"), ValueError, "preset.*paper"),
        (lambda x: torchpmp.deblur(x, 5, smothness=2), TypeError, "mean 'smoothness'"),
        (lambda x: torchpmp.deblur(x, 5, smoothness=-1), ValueError, "smoothness"),
        (lambda x: torchpmp.deblur(x, 5, gamma=torch.nan), ValueError, "gamma"),
        (lambda x: torchpmp.deblur(x, 5, alternations=1.5), TypeError, "alternations"),
        (lambda x: torchpmp.deblur(x, 5, deconvolution="x"), ValueError, "deconvolution.*admm"),
        (lambda x: torchpmp.deblur(x, 5, prior="x"), ValueError, "prior.*pmp"),
        (
            lambda x: torchpmp.deconvolve(x, x.new_ones(3, 1, 3, 3)),
            ValueError,
            "kernel has a batch",
        ),
        (lambda x: torchpmp.deconvolve(x, x.new_ones(4, 4)), ValueError, "kernel must have odd"),
        (lambda x: torchpmp.blur(x, x.new_ones(21, 21)), ValueError, "kernel.*larger"),
        (lambda x: torchpmp.blur(x, x.new_ones(3, 3).int()), TypeError, "kernel must hold floats"),
    ],
)
def test_bad_input_is_named(device, call, error, words):
    with pytest.raises(error, match=words):
        call(torch.rand(2, 3, 20, 20, device=device))


def test_each_image_of_a_list_gets_what_it_would_alone(device, monkeypatch):
    first, second, third = shaken_batch(3, 64, 9, device=device)[0].double()
    images, masks = [first, second[0, :50], third[None]], [None, second[0, :50] > 0.1, None]
    alone = [torchpmp.deblur(x, 9, "fast", mask=mask) for x, mask in zip(images, masks)]
    sizes, deblur = [], torchpmp.PMPDeblur.deblur
    monkeypatch.setattr(
        torchpmp.PMPDeblur,
        "deblur",
        lambda s, x, *a, **k: sizes.append(len(x)) or deblur(s, x, *a, **k),
    )
    for found, expected in zip(torchpmp.deblur(images, 9, "fast", mask=masks), alone, strict=True):
        torch.testing.assert_close((*found, vars(found)), (*expected, vars(expected)))
    assert sizes == [2, 1]
    assert torchpmp.deblur([]) == []
