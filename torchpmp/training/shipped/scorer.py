"""Fitting the scorer to examples."""

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss, softplus

from ...nn._scorer import ScoringNetwork
from ...solvers.scoring.probe import Probe, Verdict, gain, overall
from ...solvers.scoring.selection import likeliest
from .examples import Examples
from .._optimisers import descend, optimisers_for

_HELD_OUT = 0.06
_OUTPUTS = ("last", "odds", "extent")
_PIXELS_A_STEP = 180_000
_DECIBELS = 10 / math.log(10)
_HOPELESS = 1.2
_RIVALS = 4
_RIGHT_CURVE = 0.2  # added to a gain: the true curve pays off again at the finer levels
_CLOSE_CALL = 0.08


def fit_scorer(
    scorer: ScoringNetwork, examples: list[Examples], steps: int, rate: float, device: torch.device
) -> Iterator[tuple[int, float, str | None]]:
    """After each step its number, its loss, and now and then a report on held-out examples."""
    dice = random.Random(0)
    examples = dice.sample(examples, len(examples))
    held = max(round(_HELD_OUT * len(examples)), 1)
    optimisers = optimisers_for(dict(scorer.named_parameters()), lambda name: name not in _OUTPUTS)
    for step in range(1, steps + 1):
        losses, pixels = [], 0
        while pixels < _PIXELS_A_STEP:
            batch = _varied(dice.choice(examples[held:] or examples), dice)
            losses.append(_loss(*_judged(scorer, batch, device)))
            pixels += batch.planes[:, :, 0].numel() + 20_000
        loss = torch.stack(losses).mean()
        descend(loss, optimisers, rate, step / (steps + 1))
        due = step % 2000 == 0 or step == steps
        yield step, loss.item(), _report(scorer, examples[:held], device) if due else None


def _varied(batch: Examples, dice: random.Random) -> Examples:
    """Two of the photos, each with a few of its candidates, turned and mirrored."""
    photos, candidates = (
        dice.sample(range(count), min(count, most))
        for count, most in zip(batch.planes.shape, (2, _RIVALS))
    )
    planes, measures, traits, errors, right = (part[photos][:, candidates] for part in batch)
    turns, mirrored = dice.randrange(4), [-1] * dice.randrange(2)
    planes, measures, errors = (
        x.rot90(turns, (3, 4)).flip(mirrored) for x in (planes, measures, errors)
    )
    return Examples(planes, measures, traits, errors, right)


def _judged(
    scorer: ScoringNetwork, batch: Examples, device: torch.device
) -> tuple[Verdict, Verdict]:
    """The scorer's verdict and the right one, with errors as (rivals, photos, ...)."""
    *probe, errors, right = (part.transpose(0, 1).to(device, torch.float32) for part in batch)
    verdict = scorer(Probe(*(part.flatten(0, 1) for part in probe)), len(batch.planes))
    worth = _tempered(gain(errors)) + _RIGHT_CURVE * right
    true = Verdict(errors, (worth[:, None] - worth) / _CLOSE_CALL)
    return verdict._replace(errors=verdict.errors.view_as(errors)), true


def _tempered(gains: Tensor) -> Tensor:
    """How bad a hopeless candidate is matters to nobody."""
    return softplus(gains + _HOPELESS, 3) - _HOPELESS


def _loss(verdict: Verdict, true: Verdict) -> Tensor:
    """Blocks teach what an error looks like. The fall-back and the choices count most."""
    expected, actual = _tempered(gain(verdict.errors)), _tempered(gain(true.errors))
    blocks, gains = verdict.errors - true.errors, expected - actual
    terms = (
        (1.0, blocks),
        (0.5, blocks.diff(dim=2)),
        (0.5, overall(verdict.errors) - overall(true.errors)),
        (2.0, gains),
        (1.5, gains - gains.mean(0)),
    )
    errors = [weight * smooth_l1_loss(x, 0 * x.detach(), beta=0.15) for weight, x in terms]
    # A wrong decision costs as much as was at stake.
    wrong_sign = softplus(-gain(verdict.errors) * actual.sign() / 0.2) * actual.abs()
    stakes = true.odds.abs().clamp(1, 4) * (actual[:, None].maximum(actual) > 0)
    wrong_choice = binary_cross_entropy_with_logits(verdict.odds, true.odds.sigmoid(), stakes)
    return torch.stack(errors).sum() + wrong_sign.mean() + 1.5 * wrong_choice


@torch.no_grad()
def _report(scorer: ScoringNetwork, examples: list[Examples], device: torch.device) -> str:
    """In dB against the best choice: what picking a candidate loses, and then falling back."""
    rows = []
    for batch in examples:
        verdict, true = _judged(scorer, batch, device)
        expected, actual = gain(verdict.errors).cpu(), gain(true.errors).cpu()
        picks = likeliest(verdict.odds).cpu(), torch.arange(len(batch.planes))
        got, most = actual[picks], actual.amax(0)
        regrets = most.relu() - got.relu(), got.relu() - got * (expected[picks] > 0)
        useful = most > 0.2
        rows.append(torch.stack((*regrets, useful & ~batch.right_curve.T[picks], useful)))
    choosing, falling_back, wrong, useful_share = torch.cat(rows, 1).mean(1).tolist()
    return (
        f"held out, choosing loses {_DECIBELS * choosing:.2f} dB and falling back "
        f"{_DECIBELS * falling_back:.2f} dB; {wrong / (useful_share or 1):.0%} get the wrong curve"
    )
