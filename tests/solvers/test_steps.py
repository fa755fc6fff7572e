"""The estimator's steps, against naive versions and dense solves."""

import numpy as np
import pytest
import torch
from scipy import signal

from tests.dense import circular_matrix, difference_matrix, matrix_of
from tests.scenes import shaken
from torchpmp import DarkChannelPrior, PatchMinimaPrior, Settings
from torchpmp.functional._closed_form import ImageStep
from torchpmp.functional._differences import inner_differences
from torchpmp.solvers import schedule
from torchpmp.solvers.image import latent
from torchpmp.solvers.kernel import edges
from torchpmp.solvers.kernel.fit import KernelStep
from torchpmp.solvers.measurement import measure

SHAPE = (6, 7)


@pytest.fixture
def problem(device):
    blurred, kernel = torch.rand(1, 1, *SHAPE).double(), torch.rand(1, 1, 3, 3).double() / 4
    k, d = circular_matrix(kernel[0, 0].numpy(), SHAPE), difference_matrix(SHAPE)
    solve = ImageStep(blurred.to(device), kernel.to(device))
    return blurred.to(device), solve, blurred.numpy().ravel(), k, d


def test_algorithm_1_matches_a_naive_loop(problem):
    blurred, solve, b, k, d = problem
    image = b.reshape(SHAPE).copy()
    for beta in (0.1, 0.1, 0.2, 0.2):
        for top, left in np.ndindex(2, 3):
            patch = image[3 * top : 3 * top + 3, 3 * left : 3 * left + 3]
            patch.flat[patch.argmin()] = max(patch.min() - 0.1, 0)
        g = (d @ image.ravel()).reshape(2, -1)
        g = (g * ((g**2).sum(0) >= 0.02 / beta)).ravel()
        image = np.linalg.solve(k.T @ k + beta * d.T @ d, k.T @ b + beta * d.T @ g).reshape(SHAPE)

    def prior(x):
        return PatchMinimaPrior()(x, 3, 0.1, soft=True)

    found = latent.by_thresholding(blurred, solve, 0.02, [0.1, 0.2], inner_steps=2, prior=prior)
    np.testing.assert_allclose(found[0, 0].cpu(), image)


def test_algorithm_3_reaches_the_minimum_of_equation_26(problem):
    blurred, solve, b, k, d = problem
    mask = torch.rand(SHAPE) < 0.2
    pinned = mask.to(blurred.device)
    found = latent.by_half_quadratic(
        blurred, solve, 1e9, [0.5], inner_steps=200, prior=lambda x: x * ~pinned
    )
    last_rho = 4
    normal = k.T @ k + 0.5 * d.T @ d + last_rho * np.diag(mask.numpy().ravel())
    np.testing.assert_allclose(found.cpu().flatten(), np.linalg.solve(normal, k.T @ b), atol=1e-5)


def test_hard_prior_thresholds_at_the_clamped_mean(device):
    minima = torch.tensor([[[[0.01, 0.03, 0.05, 0.11]]], [[[0.05, 0.15, 0.9, 0.9]]]], device=device)
    kept = PatchMinimaPrior()(minima, 1, 0.02) > 0
    assert kept[:, 0, 0].tolist() == [[False, False, True, True], [False, True, True, True]]


def test_dark_channel_prior_zeroes_the_dark_minimum_of_every_window(device):
    image = torch.rand(1, 1, 7, 8, device=device)
    expected = image.clone()
    for y, x in np.ndindex(7, 8):
        darkest = image[..., max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2].min()
        expected[(image == darkest) & (image < 0.2)] = 0
    assert torch.equal(DarkChannelPrior()(image, 3, 0.2), expected)


@pytest.mark.parametrize(("steps", "precondition"), [(20, False), (7, True), (20, True)])
def test_kernel_step_matches_a_dense_solve_on_the_window(device, steps, precondition):
    strong, blurred = torch.randn(2, 1, 1, 2, 9, 10, dtype=torch.float64)
    a = matrix_of(lambda k: [signal.convolve2d(g, k) for g in strong[0, 0].numpy()], (3, 3))
    b = np.pad(blurred[0, 0], ((0, 0), (1, 1), (1, 1))).ravel()
    expected = np.linalg.solve(a.T @ a + 2 * np.eye(9), a.T @ b)
    spectrum = torch.fft.rfft2(blurred.to(device), (12, 12))
    step = KernelStep(torch.fft.rfft2(strong.to(device), (12, 12)), spectrum, (12, 12), 3, 2.0, 0.0)
    found = step.from_flat(steps, precondition)
    np.testing.assert_allclose(found.cpu().flatten(), expected)


def test_three_preconditioned_steps_beat_eight_plain_ones_on_a_photo(device):
    blurred, sharp, _ = (x.mean(1, keepdim=True) for x in shaken(128, 21, device=device))
    spectra = (torch.fft.rfft2(inner_differences(x), (160, 160)) for x in (sharp, blurred))
    step = KernelStep(*spectra, (160, 160), 21, 2.0, 0.0)
    exact = step.from_flat(100)
    plain, quick = ((step.from_flat(*how) - exact).norm() for how in ((8, False), (3, True)))
    assert quick < plain


def test_first_edge_threshold_keeps_the_count_in_every_orientation(device):
    image = torch.rand(1, 1, 30, 30, dtype=torch.float64)
    gx, gy = image[0, 0].diff(dim=1)[:-1].numpy(), image[0, 0].diff(dim=0)[:, :-1].numpy()
    threshold = edges.first_edge_threshold(image.to(device), 20).item()
    angles = np.arctan(gy / gx)[gx**2 + gy**2 >= threshold - 1e-12]
    assert np.histogram(angles, 4, (-np.pi / 2, np.pi / 2))[0].min() == 20


def test_edge_threshold_relaxes_until_something_passes(device):
    gradients = torch.tensor([0.5, 0.1, 0.0, 0.0], device=device).view(1, 1, 2, 1, 2)
    one = torch.ones((), device=device)
    threshold = edges.lowered_threshold(gradients, one, one)
    selected = edges.select_edges(gradients, threshold)
    assert threshold.item() == pytest.approx(0.81**7)
    assert selected.flatten().tolist() == [0.5, 0, 0, 0]


def test_the_papers_schedule(device):
    ones = torch.ones(len(schedule.Gains._fields), *schedule.GAIN_TABLE, device=device)
    levels = schedule.plan(31, Settings(), schedule.Gains(*ones), None)
    assert [level.kernel_size for level in levels] == [7, 9, 11, 17, 23, 31]
    assert [level.soft for level in levels] == [True] * 4 + [False] * 2
    assert levels[0].steps[0].penalties.tolist() == pytest.approx([2 * 2**n for n in range(24)])
    assert levels[1].steps[0].gradient_weight.item() == pytest.approx(4e-3 / 1.1**5)
    assert levels[-1].steps[-1].minima_threshold.item() == pytest.approx(0.01)


def test_each_image_gets_its_own_busiest_region(device):
    image = torch.zeros(2, 3, 200, 300, device=device)
    image[0, :, 130:180, 220:270] = image[1, :, 10:60, 20:70] = torch.rand(50, 50, device=device)
    planes = {"image": image, "grey": image[:, :1], "valid": torch.ones_like(image[:, :1])}
    region = measure(image, Settings())._replace(**planes).region(64).image
    assert region.shape == (2, 3, 64, 64)
    torch.testing.assert_close(region.sum((1, 2, 3)), image.sum((1, 2, 3)))


def test_lamps_are_highlights_and_white_paper_is_not(device):
    image = torch.full((2, 1, 40, 40), 0.2, device=device)
    image += torch.linspace(0, 0.2, 40, device=device)  # so that no side is a flat margin
    image[0, :, 10:12, 10:12] = image[1, :, 1:31, 1:] = 1
    assert measure(image, Settings()).highlights().sum((1, 2, 3)).tolist() == [36, 0]
