"""Judging kernels without the truth, and the starts that are judged."""

import pytest
import torch

import torchpmp
from tests.scenes import gain, night, photo, shaken, shaken_batch, through_a_camera
from torchpmp import Settings
from torchpmp.functional._kernels import disc_kernels, identity_like
from torchpmp.photo.preprocessing import preprocess
from torchpmp.photo.scoring.trial import Trial, trial_deconvolution
from torchpmp.photo.search.candidates import prune, scored, together
from torchpmp.photo.search.proposals import proposed
from torchpmp.photo.search.views import Views
from torchpmp.photo.spectrum import parametric_kernel
from torchpmp.photo.trails import trail_kernel
from torchpmp.presets import shipped_scorer
from torchpmp.training import kernel_loss, shake_kernels

AUTO = Settings(tone_curve="auto")


def test_each_image_picks_its_own_kernel_among_wrong_ones(device):
    blurred, _, true = shaken_batch(3, 192, 21, device=device)
    candidates = [identity_like(true), *(kernel.expand_as(true) for kernel in true.split(1))]
    views = Views.of(preprocess(blurred, AUTO).between_curves(), 1)
    table = together([proposed(views, kernel, 1) for kernel in candidates])
    assert torch.equal(prune(scored(views.photo, table, shipped_scorer())).kernel[0], true)


@pytest.mark.parametrize("name", ["astronaut", "coffee", "camera"])
def test_pairs_that_differ_in_the_curve_alone_get_their_own(device, name):
    lab, sharp, kernel = shaken(192, 17, name=name)
    both = torch.cat((lab, through_a_camera(sharp**2.2, kernel)[0])).to(device)
    chosen = torchpmp.deconvolve(both, kernel.to(device))
    for index, gamma in enumerate((1, 2.2)):
        stated = torchpmp.deconvolve(both, kernel.to(device), tone_curve=gamma)
        torch.testing.assert_close(chosen[index], stated[index], atol=5e-3, rtol=0)


def test_a_trail_is_read_as_the_kernel(device):
    blurred, _, true = night(device=device)
    found = trail_kernel(preprocess(blurred, AUTO), 19)
    others = torch.cat(
        (identity_like(true), true.flip(2, 3), true.mT, shake_kernels(1, 19).to(device))
    )
    assert kernel_loss(found, true) < 0.5 * kernel_loss(others, true.expand_as(others)).min()


def test_night_shots_are_restored_with_no_option(device):
    blurred, sharp, _ = (
        torch.cat(x) for x in zip(*(night(seed=s, device=device) for s in (5, 6, 7)))
    )
    assert gain(torchpmp.deblur(blurred).image, blurred, sharp) > 4


def test_the_estimate_is_indifferent_to_exposure(device):
    kernel, light = shake_kernels(1, 15, seed=5), photo(192) ** 2.2
    for exposure in (1, 0.1):
        blurred, sharp = (x.to(device) for x in through_a_camera(exposure * light, kernel, 0.001))
        assert gain(torchpmp.deblur(blurred, 15).image, blurred, sharp) > 5


def test_the_window_is_wider_until_the_finest_level(device):
    blurred = shaken_batch(2, 96, 11, device=device)[0]
    levels = torchpmp.KernelEstimator(21, window_margin=0.5).levels(blurred)
    assert all(level.kernel.shape[-1] >= 1.5 * 21 * level.scale for level in levels[:-1])
    assert levels[-1].kernel.shape[-1] == 21
    assert {len(level.kernel) for level in levels} == {len(blurred)}


def test_the_odds_of_two_candidates_depend_on_nothing_else(device):
    blurred, _, true = shaken_batch(2, 96, 11, device=device)
    kernels = torch.cat((true, identity_like(true), true.flip(0)))
    trials = trial_deconvolution(
        shipped_scorer().solver,
        preprocess(blurred, AUTO).under_curves(1, 2.2, 1),
        kernels[:, None],
    )
    odds = shipped_scorer()(trials, 2).odds
    torch.testing.assert_close(odds, -odds.transpose(0, 2))
    last_and_first = shipped_scorer()(Trial(*(part[[5, 1]] for part in trials)), 1).odds
    torch.testing.assert_close(last_and_first[0, 0, 1], odds[2, 1, 0], atol=1e-3, rtol=1e-3)
    assert (odds[0, :, 1:] > 1).all()


def test_a_line_and_a_disc_are_read_from_the_spectrum(device):
    line = torch.zeros(1, 1, 21, 21)
    line[..., 10, 5:16] = 1 / 11
    true = torch.cat((line, line.mT, disc_kernels(torch.tensor([4.0]), 21))).to(device)
    blurred = torchpmp.blur(photo(192).to(device).expand(3, -1, -1, -1), true)
    found = parametric_kernel(preprocess(blurred, Settings()), 21)
    losses = torch.stack([kernel_loss(found, kernel.expand_as(true)) for kernel in true.split(1)])
    assert losses.argmin(0).tolist() == [0, 1, 2]
    assert (losses.diag() < 0.25 * kernel_loss(identity_like(true), true)).all()
