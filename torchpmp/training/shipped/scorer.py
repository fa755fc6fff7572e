"""Fitting the scorer to rankings."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss, softplus

from ...photo.scoring.assessment import DECIBELS
from ...photo.scoring.network import Scorer
from ...photo.scoring.prediction import Prediction, overall
from ...photo.scoring.trial import BLOCK, Trial
from .._optimisers import descend, keep_share, optimisers_for
from ..simulation.scenes import normal
from .rankings import Ranking

_OUTPUTS = ("last", "odds", "extent", "cue_odds")
_BLOCKS_A_BATCH, _MOST_A_BATCH, _BATCHES_A_STEP = 900, 12, 2
_SIDES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)  # of a crop, in blocks
_LARGEST_SIDES = (6, 6, 8, 8, 12, 16)
_CANDIDATES = 3  # in a batch
_RIGHT_CURVE = 0.2  # added to a gain: the true curve pays off again at the finer levels
_CLOSE_CALL = 0.08
_MISTAKE, _MISTAKES_WEIGHT = 0.16, 2.0  # rankings that lose 0.7 dB are drawn twice as often
_HOPELESS = 1.2  # a rise in the logarithm of the error, past which nobody cares by how much
_ROUNDS = 2
_JITTER = 0.15


def fit_scorer(
    scorer: Scorer,
    rankings: list[Ranking],
    held: list[Ranking],
    steps: int,
    rate: float,
    share: float,
) -> Iterator[tuple[int, str | None]]:
    """After each step its number, and after each round a report on the `held` rankings.

    Each round starts by mining the rankings that the scorer still gets wrong. In the end,
    `share` of the change is kept.
    """
    rng, start = random.Random(0), deepcopy(scorer)
    optimisers = optimisers_for(scorer, for_adam=_OUTPUTS)
    ends = {steps * (index + 1) // _ROUNDS for index in range(_ROUNDS)}
    chances = [1.0] * len(rankings)
    alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for index, ranking in enumerate(rankings):
        for side in set(_LARGEST_SIDES):
            alike[side, *_shape(ranking, side)].append(index)

    def batch(side: int) -> list[Ranking]:
        """Small crops of many scenes teach more than a few whole ones."""
        shape = _shape(rng.choice(rankings), side)
        own, count = alike[side, *shape], _BLOCKS_A_BATCH // math.prod(shape)
        drawn = rng.choices(own, [chances[i] for i in own], k=min(max(count, 2), _MOST_A_BATCH))
        turns = rng.randrange(4)
        return [_varied(rankings[index], shape, turns, rng) for index in drawn]

    for step in range(1, steps + 1):
        sides = rng.choices(_LARGEST_SIDES, k=_BATCHES_A_STEP)
        losses = [_loss(*_judged(scorer, *batch(side))) for side in sides]
        descend(torch.stack(losses).mean(), optimisers, rate, step / (steps + 1))
        if step == steps:
            keep_share(scorer, start, share)
        if step in ends and step < steps:
            mistaken = _lost(scorer, rankings) > _MISTAKE
            chances = (1 + (_MISTAKES_WEIGHT - 1) * mistaken).tolist()
        yield step, _report(scorer, held) if step in ends else None


@torch.no_grad()
def _lost(scorer: Scorer, rankings: list[Ranking]) -> Tensor:
    """In each ranking, the gain of the best candidate less that of the one chosen."""
    losses = []
    for ranking in rankings:
        prediction, true = _judged(scorer, ranking)
        gains = true.gain()[:, 0].relu()
        losses.append(gains.max() - gains[prediction.lead().argmax()])
    return torch.stack(losses)


def _report(scorer: Scorer, held: list[Ranking]) -> str:
    return f"held out, choosing loses {DECIBELS * _lost(scorer, held).mean():.2f} dB"


def _shape(ranking: Ranking, largest: int) -> tuple[int, ...]:
    """The candidates, rows and columns of blocks that a batch takes of it."""
    blocks = (min(length // BLOCK, largest) for length in ranking.trial.planes.shape[-2:])
    sides = (max(side for side in _SIDES if side <= count) for count in blocks)
    return min(len(ranking.errors), _CANDIDATES), *sides


def _varied(ranking: Ranking, shape: tuple[int, ...], turns: int, rng: random.Random) -> Ranking:
    """A few of the candidates, cropped, turned and mirrored."""
    count, rows, columns = shape
    candidates, mirrored = rng.sample(range(len(ranking.errors)), count), [-1] * rng.randrange(2)
    planes, measures, kernel_features, cues = ranking.trial
    top, left = (
        rng.randint(0, length // BLOCK - side)
        for length, side in zip(planes.shape[-2:], (rows, columns))
    )

    def cut(x: Tensor, unit: int = 1) -> Tensor:
        x = x.narrow(2, unit * top, unit * rows).narrow(3, unit * left, unit * columns)
        return x[candidates].rot90(turns, (2, 3)).flip(mirrored)

    def jittered(x: Tensor) -> Tensor:
        """Every crop has the whole scene's numbers, by which it would be learned by heart."""
        return x[candidates] + _JITTER * normal(rng, x.shape[1])

    trial = Trial(cut(planes, BLOCK), cut(measures), jittered(kernel_features), jittered(cues))
    errors, right_curve = cut(ranking.errors), ranking.right_curve[candidates]
    return ranking._replace(trial=trial, errors=errors, right_curve=right_curve)


def _judged(scorer: Scorer, *rankings: Ranking) -> tuple[Prediction, Prediction]:
    """The scorer's prediction on rankings of one shape, and the one that they deserve."""
    parts = zip(*((*each.trial, each.errors, each.right_curve) for each in rankings))
    *trial, errors, right_curve = (torch.stack(part, 1).to(scorer.last.weight) for part in parts)
    prediction = scorer(Trial(*(part.flatten(0, 1) for part in trial)), len(rankings))
    true = prediction._replace(errors=errors)
    worth = _tempered(true.gain()) + _RIGHT_CURVE * right_curve
    return prediction, true._replace(odds=(worth[..., None] - worth.T) / _CLOSE_CALL)


def _tempered(gains: Tensor) -> Tensor:
    """How bad a hopeless candidate is matters to nobody."""
    return softplus(gains + _HOPELESS, 3) - _HOPELESS


def _loss(prediction: Prediction, true: Prediction) -> Tensor:
    """Blocks teach what an error looks like. The choices count most, each by what is at stake."""
    expected, actual, weights = (
        _tempered(prediction.gain()),
        _tempered(true.gain()),
        prediction.weights,
    )
    blocks, gains = prediction.errors - true.errors, expected - actual

    def distance(x: Tensor) -> Tensor:
        return smooth_l1_loss(x, torch.zeros_like(x), beta=0.15, reduction="none")

    def over_blocks(x: Tensor) -> Tensor:
        return (x * weights).sum((-2, -1)).mean()

    wholes = overall(prediction.errors, weights) - overall(true.errors, weights)
    errors = over_blocks(distance(blocks)) + 0.5 * over_blocks(distance(blocks.diff(dim=2)))
    errors = errors + distance(wholes).mean() / 2 + 2 * distance(gains).mean()
    errors = errors + 1.5 * distance(gains - gains.mean(0)).mean()

    stakes = true.odds.abs().clamp(1, 4) * (actual[..., None].maximum(actual.T) > 0)
    choice = binary_cross_entropy_with_logits(prediction.odds, true.odds.sigmoid(), stakes)
    return errors + 1.5 * choice
