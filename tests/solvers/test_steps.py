"""The estimator's steps, against naive versions and dense solves."""

import numpy as np
import pytest
import torch
from scipy import signal

from tests.dense import circular_matrix, difference_matrix, matrix_of
from tests.scenes import shaken
from torchpmp import KernelEstimator, Settings, functional
from torchpmp.functional import _edges as edges
from torchpmp.functional._differences import inner_differences
from torchpmp.photo.preprocessing import preprocess
from torchpmp.photo.reduction import richest_region

PLAIN = {"alternations": 1, "preprocess": False}


def first_latent_image(device, **options):
    """The estimator's, as an array, and the dense problem that its steps were given."""
    estimator, seen = KernelEstimator(3, "paper", **PLAIN, **options), []
    estimator.edges.register_forward_pre_hook(lambda _, given: seen.append(given))
    estimator(torch.rand(6, 7, dtype=torch.float64, device=device))
    latent, context = seen[0]
    shape, kernel = latent.shape[-2:], context.kernel[0, 0].cpu().numpy()
    k, d = circular_matrix(kernel, shape), difference_matrix(shape)
    return latent[0, 0].cpu().numpy(), context.blurred.cpu().numpy().ravel(), k, d


def test_algorithm_1_matches_a_naive_loop(device):
    options = {"gradient_weight": 0.05, "penalty_steps": 2, "inner_steps": 2, "patch_fraction": 0.5}
    found, b, k, d = first_latent_image(device, **options)
    image = b.reshape(found.shape).copy()
    for beta in (0.1, 0.1, 0.2, 0.2):
        for top, left in np.ndindex(3, 4):
            patch = image[3 * top : 3 * top + 3, 3 * left : 3 * left + 3]
            patch.flat[patch.argmin()] = max(patch.min() - 0.1, 0)
        g = (d @ image.ravel()).reshape(2, -1)
        g = (g * ((g**2).sum(0) >= 0.05 / beta)).ravel()
        image = np.linalg.solve(k.T @ k + beta * d.T @ d, k.T @ b + beta * d.T @ g)
        image = image.reshape(found.shape)
    np.testing.assert_allclose(found, image)


def test_algorithm_3_reaches_the_minimum_of_equation_26(device):
    pinned = torch.rand(8, 12, device=device) < 0.2

    class Pinning(torch.nn.Module):
        def forward(self, latent):
            return latent * ~pinned

    options = {"gradient_weight": 2.0, "penalty_steps": 1, "inner_steps": 300, "prior": Pinning()}
    found, b, k, d = first_latent_image(device, latent_solver="half_quadratic", **options)
    beta = last_rho = 4
    normal = k.T @ k + beta * d.T @ d + last_rho * np.diag(pinned.cpu().numpy().ravel())
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(normal, k.T @ b), atol=1e-5)


def test_hard_prior_thresholds_at_the_clamped_mean(device):
    minima = torch.tensor([[[[0.01, 0.03, 0.05, 0.11]]], [[[0.05, 0.15, 0.9, 0.9]]]], device=device)
    kept = functional.threshold_patch_minima(minima, 1, 0.02, soft=False) > 0
    assert kept[:, 0, 0].tolist() == [[False, False, True, True], [False, True, True, True]]


def test_dark_channel_prior_zeroes_the_dark_minimum_of_every_window(device):
    image = torch.rand(1, 1, 7, 8, device=device)
    expected = image.clone()
    for y, x in np.ndindex(7, 8):
        darkest = image[..., max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2].min()
        expected[(image == darkest) & (image < 0.2)] = 0
    assert torch.equal(functional.threshold_dark_channel(image, 3, 0.2), expected)


@pytest.mark.parametrize(("steps", "precondition"), [(20, False), (7, True), (20, True)])
def test_kernel_step_matches_a_dense_solve_on_the_window(device, steps, precondition):
    strong, blurred = torch.randn(2, 1, 1, 2, 9, 10, dtype=torch.float64)
    a = matrix_of(lambda k: [signal.convolve2d(g, k) for g in strong[0, 0].numpy()], (3, 3))
    b = np.pad(blurred[0, 0], ((0, 0), (1, 1), (1, 1))).ravel()
    expected = np.linalg.solve(a.T @ a + 2 * np.eye(9), a.T @ b)
    given = strong.to(device), blurred.to(device), 3, 2.0
    found = functional.kernel_step(*given, steps=steps, precondition=precondition)
    np.testing.assert_allclose(found.cpu().flatten(), expected)


def test_three_preconditioned_steps_beat_eight_plain_ones_on_a_photo(device):
    blurred, sharp, _ = (x.mean(1, keepdim=True) for x in shaken(128, 21, device=device))
    given = inner_differences(sharp), inner_differences(blurred), 21, 2.0
    exact, plain, quick = (
        functional.kernel_step(*given, steps=steps, precondition=steps == 3)
        for steps in (100, 8, 3)
    )
    plain, quick = (plain - exact).norm(), (quick - exact).norm()
    assert quick < plain


def test_first_edge_threshold_keeps_the_count_in_every_orientation(device):
    image = torch.rand(1, 1, 30, 30, dtype=torch.float64)
    gx, gy = image[0, 0].diff(dim=1)[:-1].numpy(), image[0, 0].diff(dim=0)[:, :-1].numpy()
    threshold = edges.first_edge_threshold(image.to(device), 20).item()
    angles = np.arctan(gy / gx)[gx**2 + gy**2 >= threshold - 1e-12]
    assert np.histogram(angles, 4, (-np.pi / 2, np.pi / 2))[0].min() == 20


def test_edge_threshold_relaxes_until_something_passes(device):
    image, one = torch.tensor([0, 0.5, 0.6], device=device).expand(1, 1, 2, 3), torch.ones(())
    assert edges.lowered_threshold(image, one, one).item() == pytest.approx(0.81**7)


def test_the_papers_schedule():
    schedule = KernelEstimator(31, "paper").unrolled()
    assert schedule["beta"][0, :24].tolist() == pytest.approx([8e-3 * 2**n for n in range(24)])
    assert schedule["mu"][5].item() == pytest.approx(4e-3 / 1.1**5)
    assert schedule["lambda"][-1].item() == pytest.approx(0.01)


def test_each_image_gets_its_own_busiest_region(device):
    image = torch.zeros(2, 3, 200, 300, device=device)
    image[0, :, 130:180, 220:270] = image[1, :, 10:60, 20:70] = torch.rand(50, 50, device=device)
    planes = {"image": image, "grey": image[:, :1], "valid": torch.ones_like(image[:, :1])}
    region = richest_region(preprocess(image, Settings())._replace(**planes), 64).image
    assert region.shape == (2, 3, 64, 64)
    torch.testing.assert_close(region.sum((1, 2, 3)), image.sum((1, 2, 3)))


def test_lamps_are_highlights_and_white_paper_is_not(device):
    image = torch.full((2, 1, 40, 40), 0.2, device=device)
    image += torch.linspace(0, 0.2, 40, device=device)  # so that no side is a flat margin
    image[0, :, 10:12, 10:12] = image[1, :, 1:31, 1:] = 1
    assert preprocess(image, Settings()).highlights().sum((1, 2, 3)).tolist() == [36, 0]
