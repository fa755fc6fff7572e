"""Fitting the strength network to outcomes."""

import random
from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from ...photo.scoring.assessment import DECIBELS, log_gain
from ...photo.scoring.strength import RAMP, Decision, Features, StrengthNetwork, strength
from ...photo.scoring.trial import ERROR_FLOOR
from .._optimisers import descend, keep_share, optimisers_for
from .outcomes import Outcome

_BATCH, _BATCHES_A_STEP = 24, 2
_JITTER = 0.15, 0.45  # of the features of the blocks, and of the whole photo
_HARM = 3.0  # harm costs this many times as much as a missed gain
_TOUCH = 0.15  # the cost of any change to a photo that needed none, in the log of the error
# How common an unshaken photo is taken to be, against its share of the outcomes: with no size and
# with a stated one. Whoever states a size may have sharp photos among theirs, but seldom soft ones.
_SHARP_PHOTOS, _SOFT_PHOTOS = (0.7, 0.7), (0.7, 0.1)
_PLAIN_BLUR = 1e-3  # a squared error, 30 dB
_BLOCKS = 0.5  # the weight of each block's own error, beside that of the photo
_GHOST = 0.1, 0.8  # the cost of a blend's double image, for short shakes and for long ones
_LONG = 3.0, 9.0  # the spreads in pixels between which a shake becomes long


def fit_strengths(
    network: StrengthNetwork,
    outcomes: list[Outcome],
    held: list[Outcome],
    steps: int,
    rate: float,
    share: float,
) -> Iterator[tuple[int, str | None]]:
    """After each step its number, and in the end a report on the `held` outcomes.

    Only `share` of the change is kept.
    """
    start = deepcopy(network)
    generator, rng = torch.Generator().manual_seed(0), random.Random(0)
    optimisers = optimisers_for(network, for_adam=("last", "decisions"))
    alike: dict[torch.Size, list[Outcome]] = defaultdict(list)
    for outcome in outcomes:
        alike[outcome.errors.shape].append(outcome)

    def batch() -> Outcome:
        drawn = _joined(rng.choices(alike[rng.choice(outcomes).errors.shape], k=_BATCH))
        return _varied(drawn, rng, generator)

    for step in range(1, steps + 1):
        batches = (batch() for _ in range(_BATCHES_A_STEP))
        loss = torch.stack([_loss(network(each.features), each) for each in batches]).mean()
        descend(loss, optimisers, rate, step / (steps + 1))
        if step < steps:
            yield step, None
    keep_share(network, start, share)
    yield steps, _report(network, held)


def _joined(outcomes: list[Outcome]) -> Outcome:
    features, *rest = zip(*outcomes)
    return Outcome(Features(*map(torch.cat, zip(*features))), *map(torch.cat, rest))


def _varied(batch: Outcome, rng: random.Random, generator: torch.Generator) -> Outcome:
    """Turned and mirrored, and with noise, so that no photo is known by its numbers."""
    turns, mirrored = rng.randrange(4), [-1] * rng.randrange(2)
    local, whole, *rest = batch.features
    local, weights, expected, errors = (
        part.rot90(turns, (2, 3)).flip(mirrored) for part in (local, *rest, batch.errors)
    )
    shifts = (torch.randn(part.shape[:2], generator=generator).to(part) for part in (local, whole))
    local = local + _JITTER[0] * next(shifts)[..., None, None]
    whole = whole + _JITTER[1] * next(shifts)
    return batch._replace(features=Features(local, whole, weights, expected), errors=errors)


def _loss(decision: Decision, true: Outcome) -> Tensor:
    strengths = [strength(each).detach() for each in (decision.local, decision.with_stated_size())]
    costs = torch.stack([_cost(each, true) for each in strengths], 1)
    return (
        2 * _blending_loss(decision.local, true)
        + _deciding_loss(decision, costs, true)
        + _error_loss(decision.errors, strengths[0], true)
    )


def _cost(strengths: Tensor, true: Outcome) -> Tensor:
    """(B,): the rise in the logarithm of the error, in which harm counts more."""
    gain = log_gain(true.errors, true.features.weights, strengths)
    return (_HARM - 1) * (-gain).relu() - gain


def _blending_loss(evidence: Tensor, true: Outcome) -> Tensor:
    """Of the shaken photos alone: the odds of the whole photo are what keeps the others."""
    # The ramp's own slope is zero at both ends, where a block would stick.
    soft = (4 * evidence / RAMP - 2).sigmoid()
    strengths = strength(evidence).detach() + (soft - soft.detach())
    length = ((true.spread - _LONG[0]) / (_LONG[1] - _LONG[0])).clamp(0, 1)
    ghosts = (_GHOST[0] + (_GHOST[1] - _GHOST[0]) * length) * strengths * (1 - strengths)
    blocks = true.mean(ghosts + _BLOCKS * _block_losses(evidence, true.errors))
    return ((_cost(strengths, true) + blocks) * ~true.still()).mean()


def _deciding_loss(decision: Decision, costs: Tensor, true: Outcome) -> Tensor:
    """Whether to restore at these `costs`, and whether it is sharp, each by what is at stake."""
    still = true.still()
    costs = costs + _TOUCH * still[:, None]
    priors = costs.new_tensor((_SHARP_PHOTOS, _SOFT_PHOTOS))[true.soft.long()]
    stakes, pays = costs.abs() * priors.where(still[:, None], 1), (costs < 0).float()
    restoring = binary_cross_entropy_with_logits(decision.whole.flatten(1), pays, stakes)
    # A slight shake is as good as none, unless restoring pays. A plain one is never called sharp.
    plainness = true.mean(true.errors[:, :1]) / _PLAIN_BLUR
    forgone = plainness.maximum(-costs[:, 0]).clamp(0.1, 4).where(~still, 1)
    sharpness = binary_cross_entropy_with_logits(decision.sharpness, still.float(), forgone)
    return 2 * restoring + sharpness


def _error_loss(errors: Tensor, strengths: Tensor, true: Outcome) -> Tensor:
    """Of the errors that are expected in each block, and of the gain that follows from them."""
    expected, actual = ((x + ERROR_FLOOR).log() for x in (errors, true.errors))
    blocks = true.mean(smooth_l1_loss(expected, actual, beta=0.15, reduction="none")) / 3
    promised, gained = (
        log_gain(x, true.features.weights, strengths) for x in (errors, true.errors)
    )
    return blocks.mean() + smooth_l1_loss(promised, gained, beta=0.15)


def _block_losses(evidence: Tensor, errors: Tensor) -> Tensor:
    """Each block's distance from its own best strength, by how much restoring changes it.

    The aim lies a little further from a half, so that nearly all and nearly none become exact.
    In a block that needed nothing, any change is harm.
    """
    none, half, full = errors.split(1, 1)
    change = (2 * (none + full) - 4 * half).clamp_min(1e-9)
    aim = (0.5 + 0.65 * (none - full) / change).clamp(-0.5, 1.5).where(none > 1e-9, -0.5)
    distances = smooth_l1_loss(evidence / RAMP, aim, beta=0.5, reduction="none")
    return distances * (change / (change + none + ERROR_FLOOR)).where(none > 1e-9, _HARM)


@torch.no_grad()
def _report(network: StrengthNetwork, held: list[Outcome]) -> str:
    rows = []
    for outcome in held:
        strengths = strength(network(outcome.features).evidence(stated=False))
        given = outcome.errors, outcome.features.weights
        gains = (DECIBELS * log_gain(*given, each) for each in (strengths, 1 + 0 * strengths))
        rows.append([*gains, strengths.any(), outcome.still()])
    got, full, changed, still = torch.tensor(rows).T
    return (
        f"held out, the shaken gain {got[still == 0].mean():.2f} dB, and "
        f"{full[still == 0].mean():.2f} in full; {(got < -0.5).float().mean():.1%} are harmed, and "
        f"{changed[still > 0].mean():.1%} of the unshaken are changed"
    )
