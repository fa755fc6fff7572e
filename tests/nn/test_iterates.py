"""Both stages show each step of the loop that `forward` runs."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from tests.scenes import shaken, shaken_batch
from torchpmp import Deconvolver, KernelEstimator

SHORT = {"alternations": 2, "penalty_steps": 3}


@pytest.fixture
def scene(device):
    blurred, _, kernel = (x.double() for x in shaken_batch(2, 48, 9, device=device))
    return blurred, kernel, (torch.arange(48, device=device) > 9).expand(48, 48)


@pytest.mark.parametrize("with_start", [False, True])
def test_the_estimators_last_iterate_is_its_result(scene, preset, with_start):
    blurred, kernel, mask = scene
    estimator = KernelEstimator(9, preset, **SHORT)
    given = {"mask": mask, "noise": 0.02, "initial_kernel": kernel if with_start else None}
    iterates, expected = estimator.iterates(blurred, **given), estimator(blurred, **given)
    torch.testing.assert_close(iterates[-1].kernel, expected)
    torch.testing.assert_close(estimator.levels(blurred, **given)[-1].kernel, expected)
    assert not torch.allclose(estimator(blurred), expected)
    assert all(each.energy.shape == (2,) and (each.energy > 0).all() for each in iterates)


@pytest.mark.parametrize("per_step", [True, "all"])
def test_row_i_of_the_estimators_schedule_belongs_to_iterate_i(scene, preset, per_step):
    estimator, seen = KernelEstimator(9, preset, per_step=per_step, **SHORT), []
    estimator.kernel_step.register_forward_pre_hook(lambda _, given: seen.append(given[1]))
    iterates, rows = estimator.iterates(scene[0], noise=0), estimator.unrolled()
    assert rows["scale"].tolist() == pytest.approx([each.scale for each in iterates])
    for name in ("mu", "gamma"):
        used = [getattr(each, name).flatten()[0].item() for each in seen[-len(iterates) :]]
        assert rows[name].view(len(used), -1)[:, 0].tolist() == pytest.approx(used, rel=1e-5)


def test_the_estimators_energy_is_equation_7(device):
    blurred = shaken(40, 5, name="camera", device=device)[0].double()
    estimator = KernelEstimator(5, "paper", preprocess=False, alternations=2)
    _, kernel, latent, energy = (
        x.cpu().squeeze().numpy() if torch.is_tensor(x) else x
        for x in estimator.iterates(blurred)[0]
    )
    seen = []
    estimator.edges.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    estimator(blurred)
    whole = seen[0].cpu().squeeze().numpy()  # with its margin
    np.testing.assert_allclose(whole[:40, :40], latent)
    residual = ndimage.convolve(whole, kernel, mode="wrap")[:40, :40] - blurred.cpu().numpy()
    edges = np.hypot(np.roll(whole, -1, 0) - whole, np.roll(whole, -1, 1) - whole)[:40, :40]
    count = np.minimum(2**24 * edges**2, 1).sum()  # the last β is 2²⁴ μ
    expected = np.sum(residual**2) + 2 * np.sum(kernel**2) + 4e-3 * count
    assert energy == pytest.approx(expected)


@pytest.mark.parametrize("settings", [{}, {"bands": True}, {"ringing_weight": 1e-3}], ids=str)
def test_the_deconvolvers_last_iterate_is_its_result(scene, preset, settings):
    blurred, kernel, mask = scene
    deconvolver = Deconvolver(preset, True, **settings).to(blurred.device)
    iterates = deconvolver.iterates(blurred, kernel, mask, noise=0.02)
    torch.testing.assert_close(iterates[-1].image, deconvolver(blurred, kernel, mask, noise=0.02))
    assert {len(rows) for rows in deconvolver.unrolled().values()} == {len(iterates)}
    assert len(iterates) == deconvolver.settings.deconvolution_steps
    assert not torch.allclose(iterates[1].image, iterates[2].image)
    iterates[1].image.square().sum().backward()
    assert deconvolver.schedule.tv_weight.grad.any()


@pytest.mark.parametrize("method", ["tv", "admm"])
def test_the_deconvolvers_energy_falls_under_the_weights_that_it_shows(scene, method):
    deconvolver, seen = Deconvolver("paper", deconvolution=method), []
    deconvolver.data_term.register_forward_pre_hook(lambda _, given: seen.append(given[1].beta))
    energies = torch.stack([each.energy for each in deconvolver.iterates(*scene[:2])])
    assert (energies[-1] < energies[0]).all()
    assert (energies[-1] < 1.01 * energies.amin(0)).all()
    betas = [beta.flatten()[0].item() for beta in seen]
    assert deconvolver.unrolled()["beta"].tolist() == pytest.approx(betas, rel=1e-5)


def test_scales_refer_to_the_photo_when_it_is_solved_at_half_size():
    estimator = KernelEstimator(101, "fast", starts=1, **SHORT)
    for each in estimator.iterates(torch.rand(1, 1, 240, 240)):
        assert each.latent.shape[-1] == pytest.approx(240 * each.scale, abs=1)
