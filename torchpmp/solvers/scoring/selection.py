"""Choosing among kernels and tone curves, by what the scorer expects them to gain."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._kernels import centre, fit_window
from ...functional._photometry import CAMERA_GAMMA
from ..description import Description
from .probe import Scorer, gain, merit, probe


class Choice(NamedTuple):
    kernel: Tensor
    rival: Tensor  # (B,): which one it was
    gain: Tensor  # (B,)


def with_each_curve(photo: Description) -> Description:
    """The batch under each tone curve that it may have."""
    return photo if photo.gamma is not None else photo.under(1, CAMERA_GAMMA)


def best_of(scorer: Scorer, photo: Description, rivals: list[Tensor]) -> Choice:
    """For each image the best of some (B, 1, n, n) kernels, under any curve that it may have."""
    size, count = max(kernel.shape[-1] for kernel in rivals), len(photo.grey)
    kernels = torch.stack([fit_window(kernel, size, size) for kernel in rivals])
    trials = with_each_curve(photo)
    curves = len(trials.grey) // count
    trials = trials.repeat(len(rivals))
    with torch.no_grad():
        candidates = centre(kernels.repeat(1, curves, 1, 1, 1).flatten(0, 1), 0)
        errors = scorer(probe(trials, candidates[:, None]))
    best = merit(errors).view(-1, count).argmax(0)
    promise = gain(errors).view(-1, count).gather(0, best[None])[0]
    return Choice(take(kernels, best // curves), best // curves, promise)


def take(options: Tensor, index: Tensor) -> Tensor:
    """Of (options, B, C, H, W) or (options · B, C, H, W), each image's own."""
    options = options.reshape(-1, len(index), *options.shape[-3:])
    return options.gather(0, index.view(1, -1, 1, 1, 1).expand_as(options[:1]))[0]
