"""Choosing among kernels and tone curves, by what the scorer expects them to gain."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ...functional._kernels import centre, fit_window
from ...functional._photometry import CAMERA_GAMMA
from ..description import Description, repeated
from .probe import Scorer, gain, probe

CURVES = 1, CAMERA_GAMMA


class Choice(NamedTuple):
    kernel: Tensor
    gamma: Tensor
    rival: Tensor  # (B,): which one it was
    gain: Tensor  # (B,)


def with_each_curve(photo: Description) -> Description:
    """The batch under each tone curve that it may have."""
    return photo if photo.gamma is not None else photo.under(*CURVES)


def as_rivals(kernels: Tensor, photo: Description) -> list[Tensor]:
    """A batch of all starts, split into one kernel for each member of `with_each_curve(photo)`."""
    return list(kernels.split(len(photo.grey) * (len(CURVES) if photo.gamma is None else 1)))


def best_of(scorer: Scorer, photo: Description, rivals: list[Tensor]) -> Choice:
    """For each image the best of some kernels and tone curves.

    A rival has a kernel for each image, or for each member of `with_each_curve(photo)`.
    """
    size, count = max(kernel.shape[-1] for kernel in rivals), len(photo.grey)
    runs = with_each_curve(photo)
    kernels = torch.cat(
        [repeated(fit_window(each, size, size), len(runs.grey) // len(each)) for each in rivals]
    )
    trials = runs.repeat(len(rivals))
    assert trials.gamma is not None
    with torch.no_grad():
        verdict = scorer(probe(trials, centre(kernels, 0)[:, None]), count)
    best = likeliest(verdict.odds, trials)
    promise = gain(verdict.errors).view(-1, count).gather(0, best[None])[0]
    rival = best // (len(runs.grey) // count)
    return Choice(take(kernels, best), take(trials.gamma, best), rival, promise)


def likeliest(odds: Tensor, trials: Description | None = None) -> Tensor:
    """(B,): the rival that is likeliest to beat all others, given a `Verdict`'s odds."""
    if trials is not None and trials.gamma is not None:
        prior = (trials.camera_odds * (trials.gamma > 1)).view(odds.shape[1:])
        odds = odds + prior[:, None] - prior
    return logsigmoid(odds).sum(1).argmax(0)


def take(options: Tensor, index: Tensor) -> Tensor:
    """Of (options, B, C, H, W) or (options · B, C, H, W), each image's own."""
    options = options.reshape(-1, len(index), *options.shape[-3:])
    return options.gather(0, index.view(1, -1, 1, 1, 1).expand_as(options[:1]))[0]
