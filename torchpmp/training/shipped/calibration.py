"""Setting the scorer's margins where they cost least on held-out contests."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...networks.layers import WEIGHT_SCALE
from ...photo.scoring.assessment import DECIBELS
from ...photo.scoring.network import Scorer
from ...photo.scoring.probe import Probe
from ...photo.scoring.verdict import Margins, Verdict, overall, with_margin
from .examples import Contest

HOPELESS = 1.2  # a rise in the logarithm of the error, past which nobody cares by how much
HARM = 4.0  # harm is penalised this many times as much as a missed gain
_FALSE_SHARPNESS = 4.0  # the cost of calling a shaken photo sharp, over that of the reverse
# How much rarer than among the contests an unshaken photo is, with a stated size and without
_STILL_IF_TOLD, _STILL_IN_DOUBT = 0.15, 0.25


class Winner(NamedTuple):
    """The rival that the scorer picks in a contest. Gains are falls in the log of the error."""

    contest: Contest
    right_curve: bool
    errors: Tensor  # the true ones
    weights: Tensor
    evidence: Tensor
    sharpness: Tensor
    promise: Tensor  # the gain that the scorer expects
    most: Tensor  # the true gain of the best rival

    def gain(self, shares: Tensor) -> Tensor:
        """If these shares of the blocks are restored."""
        restored, kept = self.errors.exp().split(1, -3)
        blend = kept.lerp(restored, shares.to(kept))
        return (overall(kept.log(), self.weights) - overall(blend.log(), self.weights))[..., 0]

    def searched(self, restoring: Tensor, doubt: Tensor) -> Tensor:
        """The evidence, less the margins of a call with no options."""
        return with_margin(self.evidence - restoring, self.weights, doubt)

    def cost(self, evidence: Tensor) -> Tensor:
        """Of restoring the blocks that have evidence."""
        gains = self.gain((4 * evidence).sigmoid()).clamp_min(-HOPELESS)
        return (HARM - 1) * (-gains).relu() - gains

    def cost_of_calling(self, margins: Tensor) -> Tensor:
        """Of calling it sharp past each margin. A shake that nothing would mend costs little."""
        sharp = (2 * (self.sharpness - margins.flatten())).sigmoid()
        stake = _FALSE_SHARPNESS * (2 * self.most).clamp(0.1, 1)
        return 1 - sharp if self.contest.still else stake * sharp


def verdicts(scorer: Scorer, *contests: Contest) -> tuple[Verdict, Verdict]:
    """The scorer's verdict on contests of one shape; and it with the true errors and sharpness."""
    like = scorer.margins
    parts = zip(*((*each.probe, each.errors) for each in contests))
    *probed, errors = (torch.stack(part, 1).to(like) for part in parts)
    verdict = scorer(Probe(*(part.flatten(0, 1) for part in probed)), len(contests))
    still = like.new_tensor([each.still for each in contests]).expand_as(verdict.sharpness)
    return verdict, verdict._replace(errors=errors, sharpness=still)


@torch.no_grad()
def winners(scorer: Scorer, contests: list[Contest]) -> list[Winner]:
    found = []
    for contest in contests:
        verdict, true = verdicts(scorer, contest)
        best = int(verdict.lead().argmax())
        parts = true.errors, verdict.weights, verdict.evidence, verdict.sharpness, verdict.gain()
        own = (part[best, 0].cpu() for part in parts)
        right_curve, most = bool(contest.right_curve[best]), true.gain().max().cpu()
        found.append(Winner(contest, right_curve, *own, most=most))  # type: ignore[misc]
    return found


def _cheapest_margins(won: list[Winner]) -> Margins:
    tried = torch.linspace(-3, 5, 65).view(-1, 1, 1, 1)
    finished = [each for each in won if each.contest.finished]

    def cheapest(costs: list[tuple[Winner, Tensor]], still: float) -> Tensor:
        weighted = [cost * (still if each.contest.still else 1) for each, cost in costs]
        return tried.flatten()[torch.stack(weighted).sum(0).argmin()] if costs else torch.zeros(())

    def sharpness(unchanged: list[Winner], still: float) -> Tensor:
        return cheapest([(each, each.cost_of_calling(tried)) for each in unchanged], still)

    restoring = cheapest([(w, w.cost(w.evidence - tried)) for w in finished], _STILL_IF_TOLD)
    doubt = cheapest(
        [(w, w.cost(w.searched(restoring, tried.relu()))) for w in finished], _STILL_IN_DOUBT
    ).relu()
    return Margins(
        restoring,
        doubt,
        no_blur=sharpness([w for w in won if w.promise < 0 and not w.contest.finished], 1),
        sharp_if_told=sharpness(
            [w for w in finished if w.evidence.max() < restoring], _STILL_IF_TOLD
        ),
        sharp_in_doubt=sharpness(
            [w for w in finished if w.searched(restoring, doubt).max() < 0], 1
        ),
    )


@torch.no_grad()
def calibrate(scorer: Scorer, held: list[Contest]) -> str:
    """Set the margins, and report on how the `held` contests fare with them."""
    won = winners(scorer, held)
    margins = _cheapest_margins(won)
    scorer.margins.copy_(torch.stack(margins)[:, None] * WEIGHT_SCALE)
    return _report(won, margins)


def _report(won: list[Winner], margins: Margins) -> str:
    """As for a call with no options."""
    rows = []
    for each in won:
        kept = each.searched(margins.restoring, margins.doubt) > 0
        gains = each.most, each.gain(torch.ones(())), each.gain(kept)
        sharp = bool(each.sharpness > margins.sharp_in_doubt and not kept.any())
        rows.append([*(DECIBELS * x for x in gains), each.right_curve, sharp, each.contest.still])
    most, chosen, got, right_curve, called, still = torch.tensor(rows).T
    return (
        f"held out, choosing loses {(most.relu() - chosen.relu()).mean():.2f} dB and falling back "
        f"{(chosen.relu() - got).mean():.2f} dB; {(got < -0.5).float().mean():.1%} are harmed, and "
        f"{1 - right_curve[most > 1].mean():.0%} get the wrong curve; "
        f"{called[still > 0].mean():.0%} of the sharp and "
        f"{called[most > 1].mean():.1%} of the shaken are called sharp"
    )
