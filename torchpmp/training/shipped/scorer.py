"""Fitting the scorer to contests."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss, softplus

from ...functional._kernels import PLANE
from ...photo.scoring.assessment import DECIBELS
from ...photo.scoring.network import Scorer
from ...photo.scoring.probe import BLOCK, ERROR_FLOOR, TRAITS, Probe
from ...photo.scoring.verdict import RAMP, Verdict, blended_errors, overall, strength
from .._optimisers import descend, optimisers_for
from ..simulation.scenes import normal
from .examples import Contest

_OUTPUTS = ("last", "blend", "odds", "extent", "cue_odds", "decisions")
_BLOCKS_A_BATCH, _MOST_A_BATCH, _BATCHES_A_STEP = 900, 12, 2
_SIDES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16)  # of a crop, in blocks
_LARGEST_SIDES = (6, 8, 10, 10, 12, 16)
_RIVALS = 3  # in a batch
_RIGHT_CURVE = 0.2  # added to a gain: the true curve pays off again at the finer levels
_CLOSE_CALL = 0.08
_JITTER = 0.15
_HOPELESS = 1.2  # a rise in the logarithm of the error, past which no rival is worse than another
_HARM = 2.0  # harm costs this many times as much as a missed gain
_STILL = 0.4  # how much rarer than among the contests an unshaken photo is
_GHOST = 0.25, 1.0  # the cost of a blend's double image, for short shakes and for long ones
_LONG = 3.0, 9.0  # the spreads in pixels between which a shake becomes long


def fit_scorer(
    scorer: Scorer, contests: list[Contest], held: list[Contest], steps: int, rate: float
) -> Iterator[tuple[int, str | None]]:
    """After each step its number, and in the end a report on the `held` contests."""
    rng, optimisers = random.Random(0), optimisers_for(scorer, for_adam=_OUTPUTS)
    alike: dict[tuple[int, ...], list[Contest]] = defaultdict(list)
    for contest in contests:
        for side in set(_LARGEST_SIDES):
            alike[side, *_shape(contest, side)].append(contest)

    def batch(side: int) -> list[Contest]:
        """Small crops of many scenes teach more than a few whole ones."""
        shape = _shape(rng.choice(contests), side)
        count = min(max(_BLOCKS_A_BATCH // math.prod(shape), 2), _MOST_A_BATCH)
        drawn, turns = rng.choices(alike[side, *shape], k=count), rng.randrange(4)
        return [_varied(contest, shape, turns, rng) for contest in drawn]

    for step in range(1, steps + 1):
        sides = rng.choices(_LARGEST_SIDES, k=_BATCHES_A_STEP)
        losses = [_loss(scorer, batch(side)) for side in sides]
        descend(torch.stack(losses).mean(), optimisers, rate, step / (steps + 1))
        yield step, _report(scorer, held) if step == steps else None


@torch.no_grad()
def _report(scorer: Scorer, held: list[Contest]) -> str:
    """On the winners among the kernels that a user might get."""
    rows = []
    for contest in (each for each in held if each.finished):
        verdict, true = _verdicts(scorer, [contest])
        best, strengths = verdict.lead().argmax(), strength(verdict.evidence)
        errors = blended_errors(true.errors, true.change, strengths)
        gains = true.gain().max().relu(), true._replace(errors=errors).gain()[best, 0]
        rows.append([*(DECIBELS * x for x in gains), strengths[best].any(), contest.still])
    most, got, changed, still = torch.tensor(rows).view(-1, 4).T
    return (
        f"held out, the shaken gain {got[still == 0].mean():.2f} dB, where the best choice in full "
        f"gains {most[still == 0].mean():.2f}; {(got < -0.5).float().mean():.1%} are harmed, and "
        f"{changed[still > 0].mean():.0%} of the unshaken are changed"
    )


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


def _verdicts(scorer: Scorer, contests: list[Contest]) -> tuple[Verdict, Verdict]:
    """The scorer's verdict on contests of one shape, and the one that they deserve."""
    like = scorer.last.weight
    parts = zip(*((*each.probe, each.errors, each.right_curve) for each in contests))
    *probed, errors, right_curve = (torch.stack(part, 1).to(like) for part in parts)
    verdict = scorer(Probe(*(part.flatten(0, 1) for part in probed)), len(contests))
    still = like.new_tensor([each.still for each in contests]).expand_as(verdict.sharpness)
    true = verdict._replace(errors=errors[:, :, :2], change=errors[:, :, 2:], sharpness=still)
    worth = _tempered(true.gain()) + _RIGHT_CURVE * right_curve
    return verdict, true._replace(odds=(worth[..., None] - worth.T) / _CLOSE_CALL)


def _tempered(gains: Tensor) -> Tensor:
    """How bad a hopeless candidate is matters to nobody."""
    return softplus(gains + _HOPELESS, 3) - _HOPELESS


def _loss(scorer: Scorer, contests: list[Contest]) -> Tensor:
    """Blocks teach what an error looks like. The choices count most, each by what is at stake."""
    verdict, true = _verdicts(scorer, contests)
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
    errors = errors + 0.3 * over_blocks(distance(verdict.change - true.change))

    stakes = true.odds.abs().clamp(1, 4) * (actual[..., None].maximum(actual.T) > 0)
    choice = binary_cross_entropy_with_logits(verdict.odds, true.odds.sigmoid(), stakes)

    # The strengths count for the rival that wins, and most for a kernel that a user might get.
    finished = weights.new_tensor([each.finished for each in contests])
    chances = (0.8 * verdict.lead().detach().softmax(0) + 0.2 / len(weights)) * (0.2 + finished)
    spreads = torch.stack([_spread(each.probe) for each in contests], 1).to(weights)
    costs = _cost_of_blending(verdict.evidence, true, spreads) * (1 - (1 - _STILL) * true.sharpness)
    restoring = (chances * costs).sum(0).mean()

    # A shake so slight that nothing would be gained is as good as none.
    halfway = true._replace(errors=blended_errors(true.errors, true.change, weights * 0 + 0.5))
    most = actual.maximum(halfway.gain()).amax(0)
    forgone = (12 * most).clamp(0.5, 5).where(true.sharpness == 0, 1)
    sharpness = binary_cross_entropy_with_logits(verdict.sharpness, true.sharpness, forgone)
    return errors + 1.5 * choice + 4 * restoring + sharpness


def _cost_of_blending(evidence: Tensor, true: Verdict, spreads: Tensor) -> Tensor:
    """(rivals, photos): the rise in the logarithm of the error, with harm and ghosts on top."""
    soft = (4 * evidence / RAMP).sigmoid()  # whose slope reaches past the ends of the ramp
    strengths = strength(evidence).detach() + (soft - soft.detach())
    errors = blended_errors(true.errors, true.change, strengths)
    rise = -overall(errors, true.weights).diff()[..., 0]

    length = ((spreads - _LONG[0]) / (_LONG[1] - _LONG[0])).clamp(0, 1)[..., None, None, None]
    ghosts = (_GHOST[0] + (_GHOST[1] - _GHOST[0]) * length) * strengths * (1 - strengths)
    # What was perfect is to come back bit for bit, and an error alone hardly asks for that.
    perfect = true.errors[:, :, 1:] < math.log(1.001 * ERROR_FLOOR)
    touched = perfect * softplus(evidence + RAMP / 2) / RAMP
    each = ((ghosts + touched - 0.3 * errors.diff(dim=2)) * true.weights).sum(PLANE)[..., 0]
    return 0.7 * rise + (_HARM - 1) * rise.relu() + each


def _spread(probe: Probe) -> Tensor:
    """Of each rival's kernel, in the pixels at which the result will be seen."""
    return probe.traits[:, TRAITS.index("spread")].exp() * (1 + probe.cues[:, -1].clamp(0, 1))
