"""Judging kernels without the truth, and the levels on which they are predict_errorsd."""

import torch
from torchpmp.solvers.scoring.error_prediction import predicted_errors

import torchpmp
from tests.scenes import shaken_batch
from torchpmp.functional._kernels import identity_like, normalise
from torchpmp.functional._resampling import zoom
from torchpmp.nn._network import predict_errors
from torchpmp.solvers.description import describe
from torchpmp.solvers.scoring.selection import TRIAL_SCALE, best_start


def test_each_image_picks_its_own_kernel_among_wrong_ones(device):
    blurred, _, kernels = shaken_batch(3, 192, 21, device=device)
    true = normalise(zoom(kernels, TRIAL_SCALE, 13))
    rivals = [identity_like(true), *(kernel.expand_as(true) for kernel in true.split(1))]
    assert torch.equal(best_start(describe(blurred), torch.cat(rivals), predict_errors), true)


def test_the_verdict_expects_more_error_of_a_wrong_kernel(device):
    blurred, _, true = shaken_batch(3, 192, 21, device=device)
    right, wrong = predicted_errors(describe(blurred), [true, true.roll(1, 0)], 1, predict_errors)
    assert (right[:, 0] < right[:, 1]).all()
    assert (right[:, 0] < wrong[:, 0]).all()


def test_the_window_is_wider_until_the_finest_level(device):
    blurred = shaken_batch(2, 96, 11, device=device)[0]
    levels = torchpmp.KernelEstimator(21, window_margin=0.5).levels(blurred)
    assert [level.kernel.shape[-1] for level in levels] == [7, 9, 13, 17, 23, 21]
    assert {len(level.kernel) for level in levels} == {len(blurred)}  # one start is shown
