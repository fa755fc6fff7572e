"""Fitting the scorer to examples."""

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss, softplus

from ..nn._scorer import ScoringNetwork
from ..solvers.scoring.probe import Probe, gain, merit, overall
from ._candidates import Examples
from ._optimisers import descend, optimisers_for

_HELD_OUT = 0.06
_PIXELS_A_STEP = 180_000
_DECIBELS = 10 / math.log(10)
_HOPELESS = 1.2


def fit_scorer(
    scorer: ScoringNetwork, examples: list[Examples], steps: int, rate: float, device: torch.device
) -> Iterator[tuple[int, float, str | None]]:
    """After each step its number, its loss, and now and then a report on held-out examples."""
    dice = random.Random(0)
    examples = dice.sample(examples, len(examples))
    held = max(round(_HELD_OUT * len(examples)), 1)
    optimisers = optimisers_for(dict(scorer.named_parameters()), lambda name: name != "last")
    for step in range(1, steps + 1):
        losses, pixels = [], 0
        while pixels < _PIXELS_A_STEP:
            batch = _varied(dice.choice(examples[held:] or examples), dice)
            losses.append(
                _loss(
                    _predict(scorer, batch, device),
                    batch.errors.to(device),
                    batch.right_curve.to(device),
                )
            )
            pixels += batch.planes[:, :, 0].numel() + 20_000
        loss = torch.stack(losses).mean()
        descend(loss, optimisers, rate, step / (steps + 1))
        due = step % 500 == 0 or step == steps
        yield step, loss.item(), _report(scorer, examples[:held], device) if due else None


def _varied(batch: Examples, dice: random.Random) -> Examples:
    """Two of the photos, each with two kernels under both curves, turned and mirrored."""
    photos, kernels = dice.sample(range(len(batch.planes)), 2), range(batch.planes.shape[1] // 2)
    candidates = [
        2 * k + curve for k in dice.sample(kernels, min(len(kernels), 2)) for curve in (0, 1)
    ]
    planes, measures, traits, errors, right = (part[photos][:, candidates] for part in batch)
    turns, mirrored = dice.randrange(4), [-1] * dice.randrange(2)
    planes, measures, errors = (
        x.rot90(turns, (3, 4)).flip(mirrored) for x in (planes, measures, errors)
    )
    return Examples(planes, measures, traits, errors, right)


def _predict(scorer: ScoringNetwork, batch: Examples, device: torch.device) -> Tensor:
    probe = Probe(*(part.flatten(0, 1).to(device, torch.float32) for part in batch[:3]))
    return scorer(probe).unflatten(0, batch.planes.shape[:2])


def _loss(predicted: Tensor, true: Tensor, right_curve: Tensor) -> Tensor:
    """Blocks teach what an error looks like. Choices rest on differences, so those count most."""
    # How bad a hopeless candidate is matters to nobody.
    expected, actual = (
        softplus(gain(each) + _HOPELESS, 3) - _HOPELESS for each in (predicted, true)
    )
    blocks, images, gains = predicted - true, overall(predicted) - overall(true), expected - actual
    terms = (
        (1.0, blocks),
        (0.5, blocks.diff(dim=2)),
        (0.5, images),
        (1.5, gains),
        (3.0, gains - gains.mean(1, keepdim=True)),
    )
    errors = [weight * smooth_l1_loss(x, 0 * x.detach(), beta=0.15) for weight, x in terms]
    # The true curve pays off again at the finer levels, so it should win where it is a close call.
    lead = (gain(predicted) * (2 * right_curve - 1)).unflatten(1, (-1, 2)).sum(2)
    useful = gain(true).unflatten(1, (-1, 2)).amax(2) > 0.1
    wrong_curve = softplus(-lead / 0.08) * useful
    # The fall-back goes by the gain's sign, and a wrong one costs as much as was at stake.
    wrong_sign = softplus(-gain(predicted) * actual.sign() / 0.2) * actual.abs()
    return torch.stack(errors).sum() + 0.6 * wrong_curve.mean() + wrong_sign.mean()


@torch.no_grad()
def _report(scorer: ScoringNetwork, examples: list[Examples], device: torch.device) -> str:
    """In dB against the best choice: what picking a candidate loses, and then falling back."""
    rows = []
    for batch in examples:
        errors = _predict(scorer, batch, device).cpu()
        expected, true = gain(errors), gain(batch.errors)
        picks = torch.arange(len(true)), merit(errors).argmax(1)
        got, useful = true[picks], true.amax(1) > 0.2
        regrets = true.amax(1).relu() - got.relu(), got.relu() - got * (expected[picks] > 0)
        rows.append(torch.stack((*regrets, useful & ~batch.right_curve[picks], useful)))
    choosing, falling_back, wrong, useful_share = torch.cat(rows, 1).mean(1).tolist()
    return (
        f"held out, choosing loses {_DECIBELS * choosing:.2f} dB and falling back "
        f"{_DECIBELS * falling_back:.2f} dB; {wrong / (useful_share or 1):.0%} get the wrong curve"
    )
