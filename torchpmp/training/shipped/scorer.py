"""Fitting the scorer to contests, and calibrating its decisions on held-out ones."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss, softplus

from ...nn._network import FILTER_SCALE
from ...nn._scorer import ScoringNetwork
from ...solvers.scoring.fall_back import DECIBELS
from ...solvers.scoring.probe import BLOCK, Probe
from ...solvers.scoring.verdict import Verdict, doubted, overall
from .._optimisers import descend, optimisers_for
from ..simulation.scenes import normal
from .examples import Contest

_OUTPUTS = ("last", "odds", "extent", "cue_odds", "decisions")
_BLOCKS_A_BATCH, _MOST_A_BATCH, _BATCHES_A_STEP = 900, 12, 2
_SIDES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)  # of a crop, in blocks
_LARGEST_SIDES = (6, 6, 8, 8, 12, 16)
_HOPELESS = 1.2
_RIVALS = 3  # in a batch; and a trial has more, where a finished contest has not
_RIGHT_CURVE = 0.2  # added to a gain: the true curve pays off again at the finer levels
_CLOSE_CALL = 0.08
_HARM = 4.0  # the cost of a dB lost, over that of a dB forgone
_FALSE_SHARPNESS = 4.0  # the cost of calling a shaken photo sharp, over that of the reverse
# How much rarer than among the contests an unshaken photo is, with a stated size and without
_STILL_IF_TOLD, _STILL_IN_DOUBT = 0.15, 0.4
_MISTAKE, _MISTAKES_WEIGHT = 0.7, 2.0  # contests that lose so many dB are drawn so much more often
_ROUNDS = 2
_JITTER = 0.15


def fit_scorer(
    scorer: ScoringNetwork, contests: list[Contest], held: list[Contest], steps: int, rate: float
) -> Iterator[tuple[int, str | None]]:
    """After each step its number, and after each round a report on the `held` contests.

    Each round starts by mining the contests that the scorer still gets wrong.
    """
    dice, learning = random.Random(0), dict(scorer.named_parameters())
    learning.pop("margins").requires_grad_(False).zero_()
    optimisers = optimisers_for(learning, lambda name: name not in _OUTPUTS)
    ends = {steps * (index + 1) // _ROUNDS for index in range(_ROUNDS)}
    chances = [1.0] * len(contests)
    alike: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for index, contest in enumerate(contests):
        for side in set(_LARGEST_SIDES):
            alike[side, *_shape(contest, side)].append(index)

    def batch(side: int) -> list[Contest]:
        """Small crops of many scenes teach more than a few whole ones."""
        shape = _shape(dice.choice(contests), side)
        own, count = alike[side, *shape], _BLOCKS_A_BATCH // math.prod(shape)
        drawn = dice.choices(own, [chances[i] for i in own], k=min(max(count, 2), _MOST_A_BATCH))
        turns = dice.randrange(4)
        return [_varied(contests[index], shape, turns, dice) for index in drawn]

    for step in range(1, steps + 1):
        sides = dice.choices(_LARGEST_SIDES, k=_BATCHES_A_STEP)
        losses = [_loss(*_judged(scorer, *batch(side))) for side in sides]
        descend(torch.stack(losses).mean(), optimisers, rate, step / (steps + 1))
        if step == steps:
            calibrate(scorer, held)
        elif step in ends:
            most, _, got = _outcomes(scorer, contests).T[:3]
            chances = (1 + (_MISTAKES_WEIGHT - 1) * (most.relu() - got > _MISTAKE)).tolist()
        yield step, report(scorer, held) if step in ends else None


@torch.no_grad()
def calibrate(scorer: ScoringNetwork, held: list[Contest]) -> None:
    """Set the margins where they cost least."""
    margins, tried = scorer.get_parameter("margins").zero_(), torch.linspace(-3, 5, 65)
    told_costs, sharp_costs, finished = [], [], []
    for contest in held:
        verdict, true = _judged(scorer, contest)
        best = verdict.lead().argmax()
        sharp = (2 * (verdict.sharpness[best].cpu() - tried)).sigmoid()
        sharp = sharp * bool(verdict.gain()[best] < 0)
        missed = _FALSE_SHARPNESS * sharp * true.gain().max().clamp(0, 0.5).cpu() * 2
        sharp_costs.append(1 - sharp if contest.still else missed)
        if len(contest.errors) <= _RIVALS:  # no trial is ever shown
            errors, weights, evidence = (
                x[best].cpu() for x in (true.errors, verdict.weights, verdict.evidence)
            )
            finished.append((errors, weights, evidence, _STILL_IN_DOUBT if contest.still else 1))
            cost = _cost(errors, weights, evidence - tried.view(-1, 1, 1, 1))
            told_costs.append(cost * (_STILL_IF_TOLD if contest.still else 1))

    def cheapest(costs: list[Tensor]) -> Tensor:
        return tried[torch.stack(costs).mean(0).argmin()] if costs else tried.new_zeros(())

    told = cheapest(told_costs)
    doubt = cheapest(
        [n * _cost(e, w, doubted(x - told, w, tried.relu())) for e, w, x, n in finished]
    )
    margins.copy_(torch.stack((told, cheapest(sharp_costs), doubt.relu()))[:, None] * FILTER_SCALE)


def _cost(errors: Tensor, weights: Tensor, evidence: Tensor) -> Tensor:
    """Of restoring the blocks that have evidence."""
    gains = _blended(errors, weights, (4 * evidence).sigmoid()).clamp_min(-_HOPELESS)
    return (_HARM - 1) * (-gains).relu() - gains


def report(scorer: ScoringNetwork, held: list[Contest]) -> str:
    most, chosen, got, wrong_curve, sharp, still = _outcomes(scorer, held).T
    useful = most > 1
    return (
        f"held out, choosing loses {(most.relu() - chosen.relu()).mean():.2f} dB and falling back "
        f"{(chosen.relu() - got).mean():.2f} dB; {(got < -0.5).float().mean():.1%} are harmed, and "
        f"{wrong_curve[useful].mean():.0%} get the wrong curve; "
        f"{sharp[still > 0].mean():.0%} of the sharp and "
        f"{sharp[useful].mean():.1%} of the shaken are called sharp"
    )


@torch.no_grad()
def _outcomes(scorer: ScoringNetwork, contests: list[Contest]) -> Tensor:
    """For each, in dB: the best gain, the winner's, and that after the fall-back. Then flags."""
    rows = []
    for contest in contests:
        verdict, true = _judged(scorer, contest)
        best, gains = int(verdict.lead().argmax()), true.gain()
        got = _blended(
            true.errors[best], verdict.weights[best], verdict.evidence[best].gt(0).float()
        )
        flags = not contest.right_curve[best], bool(verdict.sharpness[best] > 0), contest.still
        rows.append([*(DECIBELS * float(x) for x in (gains.max(), gains[best], got)), *flags])
    return torch.tensor(rows)


def _blended(errors: Tensor, weights: Tensor, shares: Tensor) -> Tensor:
    """The gain if these shares of the blocks are restored."""
    restored, kept = errors.exp().split(1, -3)
    return (overall(kept.log(), weights) - overall(kept.lerp(restored, shares).log(), weights))[
        ..., 0
    ]


def _shape(contest: Contest, largest: int) -> tuple[int, ...]:
    """The rivals, rows and columns of blocks that a batch takes of it."""
    blocks = (min(length // BLOCK, largest) for length in contest.probe.planes.shape[-2:])
    sides = (max(side for side in _SIDES if side <= count) for count in blocks)
    return min(len(contest.errors), _RIVALS), *sides


def _varied(contest: Contest, shape: tuple[int, ...], turns: int, dice: random.Random) -> Contest:
    """A few of the rivals, cropped, turned and mirrored."""
    count, rows, columns = shape
    rivals, mirrored = dice.sample(range(len(contest.errors)), count), [-1] * dice.randrange(2)
    planes, measures, traits, cues = contest.probe
    top, left = (
        dice.randint(0, length // BLOCK - side)
        for length, side in zip(planes.shape[-2:], (rows, columns))
    )

    def cut(x: Tensor, unit: int = 1) -> Tensor:
        x = x.narrow(2, unit * top, unit * rows).narrow(3, unit * left, unit * columns)
        return x[rivals].rot90(turns, (2, 3)).flip(mirrored)

    def jittered(x: Tensor) -> Tensor:
        """Every crop has the whole scene's numbers, by which it would be learned by heart."""
        return x[rivals] + _JITTER * normal(dice, x.shape[1])

    probed = Probe(cut(planes, BLOCK), cut(measures), jittered(traits), jittered(cues))
    return Contest(probed, cut(contest.errors), contest.right_curve[rivals], contest.still)


def _judged(scorer: ScoringNetwork, *contests: Contest) -> tuple[Verdict, Verdict]:
    """The scorer's verdict on contests of one shape, and the right one."""
    like = scorer.get_parameter("last")
    parts = zip(*((*each.probe, each.errors, each.right_curve) for each in contests))
    *probed, errors, right_curve = (torch.stack(part, 1).to(like) for part in parts)
    verdict = scorer(Probe(*(part.flatten(0, 1) for part in probed)), len(contests))
    still = like.new_tensor([each.still for each in contests]).expand_as(verdict.sharpness)
    true = verdict._replace(errors=errors, sharpness=still)
    worth = _tempered(true.gain()) + _RIGHT_CURVE * right_curve
    return verdict, true._replace(odds=(worth[..., None] - worth.T) / _CLOSE_CALL)


def _tempered(gains: Tensor) -> Tensor:
    """How bad a hopeless candidate is matters to nobody."""
    return softplus(gains + _HOPELESS, 3) - _HOPELESS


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
    stake = (actual.abs().clamp(0.15, 1) * torch.where(actual < 0, _HARM, 1))[..., None, None, None]
    each = binary_cross_entropy_with_logits(
        verdict.evidence, (saved > 0).to(saved), reduction="none"
    )
    restoring = over_blocks(each * shares * stake)

    # A shake so slight that nothing would be gained is as good as none.
    forgone = (4 * actual.amax(0)).clamp(0.3, 2).where(true.sharpness == 0, 1)
    sharpness = binary_cross_entropy_with_logits(verdict.sharpness, true.sharpness, forgone)
    return errors + 1.5 * choice + 2 * restoring + 1.5 * sharpness
