"""Differences, transfer functions, borders and the closed forms, against dense algebra."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.dense import circular_matrix, difference_matrix
from torchpmp import functional as F

pytestmark = pytest.mark.parametrize("shape", [(6, 8), (7, 5)])


def random(device, *shape):
    return torch.rand(shape, dtype=torch.float64, device=device)


def test_differences_and_their_adjoint(device, shape):
    image, field, matrix = (
        random(device, *shape),
        random(device, 2, *shape),
        difference_matrix(shape),
    )
    np.testing.assert_allclose(
        F.differences(image).cpu().flatten(), matrix @ image.cpu().numpy().ravel()
    )
    expected = matrix.T @ field.cpu().numpy().ravel()
    np.testing.assert_allclose(F.differences_adjoint(field).cpu().flatten(), expected)


@pytest.mark.parametrize("size", [(3, 5), (4, 2)])
def test_transfer_function_convolves_and_comes_back(device, shape, size):
    image, kernel = random(device, *shape), random(device, *size)
    transfer = F.kernel_to_transfer(kernel, shape)
    blurred = torch.fft.irfft2(torch.fft.rfft2(image) * transfer, shape)
    np.testing.assert_allclose(
        blurred.cpu(), ndimage.convolve(image.cpu(), kernel.cpu(), mode="wrap")
    )
    torch.testing.assert_close(F.transfer_to_kernel(transfer, shape, size), kernel)


def test_border_keeps_the_image_and_is_harmonic(device, shape):
    image = random(device, *shape)
    height, width = shape
    extended = F.extend_periodic(image, (height + 5, width + 4)).cpu()
    assert torch.equal(extended[:height, :width], image.cpu())
    laplacian = ndimage.laplace(extended, mode="wrap")
    np.testing.assert_allclose(laplacian[1 : height - 1, width:], 0, atol=1e-9)
    np.testing.assert_allclose(laplacian[height:, 1:-1], 0, atol=1e-9)


def test_image_step_solves_equation_17(device, shape):
    blurred, kernel, field = random(device, *shape), random(device, 3, 3), random(device, 2, *shape)
    k, d = circular_matrix(kernel.cpu().numpy(), shape), difference_matrix(shape)
    target = k.T @ blurred.cpu().numpy().ravel() + 0.7 * d.T @ field.cpu().numpy().ravel()
    expected = np.linalg.solve(k.T @ k + 0.7 * d.T @ d, target)
    np.testing.assert_allclose(F.image_step(blurred, kernel, field, 0.7).cpu().flatten(), expected)


def test_kernel_step_solves_equation_19(device, shape):
    latent, blurred = random(device, 2, 1, 1, 2, *shape)
    # Convolution commutes, so each gradient image serves as a filter on the kernel.
    a = np.vstack([circular_matrix(g, shape) for g in latent[0, 0].cpu().numpy()])
    full = np.linalg.solve(a.T @ a + 2 * np.eye(a.shape[1]), a.T @ blurred.cpu().numpy().ravel())
    rows, columns = ((np.arange(-1, 2) + n // 2) % n for n in shape)
    expected = full.reshape(shape)[np.ix_(rows, columns)]
    np.testing.assert_allclose(F.kernel_step(latent, blurred, 3, 2.0)[0, 0].cpu(), expected)


@pytest.mark.parametrize("size", [(1, 1), (3, 4), (7, 8), (15, 17)])
def test_taps_are_read_around_the_origin_even_beyond_one_period(device, shape, size):
    taps = np.random.default_rng(0).random(shape)
    rows, columns = (np.arange(side) - side // 2 for side in size)
    transfer = torch.tensor(np.fft.rfft2(taps), device=device)
    found = F.transfer_to_kernel(transfer, shape, size)
    np.testing.assert_allclose(found.cpu(), taps[np.ix_(rows % shape[0], columns % shape[1])])
