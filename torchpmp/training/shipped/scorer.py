"""Fitting the scorer to contests."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss, softplus

from ...photo.scoring.network import Scorer
from ...photo.scoring.probe import BLOCK, Probe
from ...photo.scoring.verdict import Verdict, overall
from .._optimisers import descend, optimisers_for
from ..simulation.scenes import normal
from .calibration import HARM, HOPELESS, calibrate, verdicts, winners
from .examples import Contest

_OUTPUTS = ("last", "odds", "extent", "cue_odds", "decisions")
_BLOCKS_A_BATCH, _MOST_A_BATCH, _BATCHES_A_STEP = 900, 12, 2
_SIDES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)  # of a crop, in blocks
_LARGEST_SIDES = (6, 6, 8, 8, 12, 16)
_RIVALS = 3  # in a batch
_RIGHT_CURVE = 0.2  # added to a gain: the true curve pays off again at the finer levels
_CLOSE_CALL = 0.08
_MISTAKE, _MISTAKES_WEIGHT = 0.16, 2.0  # contests that lose 0.7 dB are drawn twice as often
_ROUNDS = 2
_JITTER = 0.15


def fit_scorer(
    scorer: Scorer,
    contests: list[Contest],
    held: list[Contest],
    steps: int,
    rate: float,
    share: float,
) -> Iterator[tuple[int, str | None]]:
    """After each step its number, and after each round a report on the `held` contests.

    Each round starts by mining the contests that the scorer still gets wrong. In the end,
    `share` of the change is kept.
    """
    rng, learning = random.Random(0), dict(scorer.named_parameters())
    start = {name: value.detach().clone() for name, value in learning.items()}
    optimisers = optimisers_for(scorer, for_adam=_OUTPUTS)
    ends = {steps * (index + 1) // _ROUNDS for index in range(_ROUNDS)}
    chances = [1.0] * len(contests)
    alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for index, contest in enumerate(contests):
        for side in set(_LARGEST_SIDES):
            alike[side, *_shape(contest, side)].append(index)

    def batch(side: int) -> list[Contest]:
        """Small crops of many scenes teach more than a few whole ones."""
        shape = _shape(rng.choice(contests), side)
        own, count = alike[side, *shape], _BLOCKS_A_BATCH // math.prod(shape)
        drawn = rng.choices(own, [chances[i] for i in own], k=min(max(count, 2), _MOST_A_BATCH))
        turns = rng.randrange(4)
        return [_varied(contests[index], shape, turns, rng) for index in drawn]

    for step in range(1, steps + 1):
        sides = rng.choices(_LARGEST_SIDES, k=_BATCHES_A_STEP)
        losses = [_loss(*_judged(scorer, *batch(side))) for side in sides]
        descend(torch.stack(losses).mean(), optimisers, rate, step / (steps + 1))
        if step == steps:
            for name, value in learning.items():
                value.detach().lerp_(start[name], 1 - share)
        if step in ends and step < steps:
            chances = (1 + (_MISTAKES_WEIGHT - 1) * _mistaken(scorer, contests)).tolist()
        yield step, calibrate(scorer, held) if step in ends else None


def _mistaken(scorer: Scorer, contests: list[Contest]) -> Tensor:
    won = winners(scorer, contests)
    return torch.stack([each.most.relu() - each.gain(each.evidence > 0) > _MISTAKE for each in won])


def _shape(contest: Contest, largest: int) -> tuple[int, ...]:
    """The rivals, rows and columns of blocks that a batch takes of it."""
    blocks = (min(length // BLOCK, largest) for length in contest.probe.planes.shape[-2:])
    sides = (max(side for side in _SIDES if side <= count) for count in blocks)
    return min(len(contest.errors), _RIVALS), *sides


def _varied(contest: Contest, shape: tuple[int, ...], turns: int, rng: random.Random) -> Contest:
    """A few of the rivals, cropped, turned and mirrored."""
    count, rows, columns = shape
    rivals, mirrored = rng.sample(range(len(contest.errors)), count), [-1] * rng.randrange(2)
    planes, measures, traits, cues = contest.probe
    top, left = (
        rng.randint(0, length // BLOCK - side)
        for length, side in zip(planes.shape[-2:], (rows, columns))
    )

    def cut(x: Tensor, unit: int = 1) -> Tensor:
        x = x.narrow(2, unit * top, unit * rows).narrow(3, unit * left, unit * columns)
        return x[rivals].rot90(turns, (2, 3)).flip(mirrored)

    def jittered(x: Tensor) -> Tensor:
        """Every crop has the whole scene's numbers, by which it would be learned by heart."""
        return x[rivals] + _JITTER * normal(rng, x.shape[1])

    probed = Probe(cut(planes, BLOCK), cut(measures), jittered(traits), jittered(cues))
    errors, right_curve = cut(contest.errors), contest.right_curve[rivals]
    return contest._replace(probe=probed, errors=errors, right_curve=right_curve)


def _judged(scorer: Scorer, *contests: Contest) -> tuple[Verdict, Verdict]:
    """With the odds that the rivals deserve."""
    verdict, true = verdicts(scorer, *contests)
    right_curve = torch.stack([each.right_curve for each in contests], 1).to(true.odds)
    worth = _tempered(true.gain()) + _RIGHT_CURVE * right_curve
    return verdict, true._replace(odds=(worth[..., None] - worth.T) / _CLOSE_CALL)


def _tempered(gains: Tensor) -> Tensor:
    """How bad a hopeless candidate is matters to nobody."""
    return softplus(gains + HOPELESS, 3) - HOPELESS


def _loss(verdict: Verdict, true: Verdict) -> Tensor:
    """Blocks teach what an error looks like. The choices count most, each by what is at stake."""
    expected, actual, weights = _tempered(verdict.gain()), _tempered(true.gain()), verdict.weights
    blocks, gains = verdict.errors - true.errors, expected - actual

    def distance(x: Tensor) -> Tensor:
        return smooth_l1_loss(x, torch.zeros_like(x), beta=0.15, reduction="none")

    def over_blocks(x: Tensor) -> Tensor:
        return (x * weights).sum((-2, -1)).mean()

    wholes = overall(verdict.errors, weights) - overall(true.errors, weights)
    errors = over_blocks(distance(blocks)) + 0.5 * over_blocks(distance(blocks.diff(dim=2)))
    errors = errors + distance(wholes).mean() / 2 + 2 * distance(gains).mean()
    errors = errors + 1.5 * distance(gains - gains.mean(0)).mean()

    stakes = true.odds.abs().clamp(1, 4) * (actual[..., None].maximum(actual.T) > 0)
    choice = binary_cross_entropy_with_logits(verdict.odds, true.odds.sigmoid(), stakes)

    # A photo is restored or kept as a whole, but for blocks that would clearly go the other way.
    saved = true.errors.exp().diff(dim=2)
    shares = saved.abs() / ((saved.abs() * weights).sum((-2, -1), keepdim=True) + 1e-9)
    stake = (actual.abs().clamp(0.15, 1) * torch.where(actual < 0, HARM, 1))[..., None, None, None]
    each = binary_cross_entropy_with_logits(
        verdict.evidence, (saved > 0).to(saved), reduction="none"
    )
    restoring = over_blocks(each * shares * stake)

    # A shake so slight that nothing would be gained is as good as none.
    forgone = (4 * actual.amax(0)).clamp(0.3, 2).where(true.sharpness == 0, 1)
    sharpness = binary_cross_entropy_with_logits(verdict.sharpness, true.sharpness, forgone)
    return errors + 1.5 * choice + 2 * restoring + 1.5 * sharpness
