"""The scorer: a network that predicts the error in each block, and which candidate is best."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad, silu

from ...functional._batches import unfold
from ...functional._borders import repeat_edges
from ...networks.layers import Conv2d, Linear, ResidualBlocks, channels_last
from ...solvers.deconvolution import plain_solver
from .prediction import FEATURES, Prediction, overall
from .strength import StrengthNetwork
from .trial import BLOCK, CUES, ERROR_FLOOR, KERNEL_FEATURES, MEASURES, Trial

_FINE, _COARSE, _WIDTH, _VOTES = 16, 32, FEATURES, 16
_PLAIN = len(MEASURES) + len(KERNEL_FEATURES)
_MOST_BLOCKS = 200  # in training


class Scorer(nn.Module):
    """It judges a trial deconvolution by its own `solver`, so training a layer never changes it.

    Its `strength` network goes on from its prediction on the winner.
    """

    def __init__(self) -> None:
        super().__init__()
        self.solver = plain_solver()
        self.first = Conv2d(3, _FINE, 4, stride=2, gain=1.4, centred=2)
        self.second = Conv2d(_FINE, _COARSE, 4, stride=2, padding=1, gain=1.4)
        self.third = ResidualBlocks(_COARSE, (1,))
        self.blocks = Conv2d(_COARSE + _PLAIN + 1, _WIDTH, 1, gain=1)
        self.neighbours = Conv2d(_WIDTH, _WIDTH, 3, gain=0.7)
        self.summary = Linear(3 * _WIDTH + len(MEASURES), _WIDTH, gain=1)
        self.context = Linear(_WIDTH, _WIDTH, gain=1)
        self.joint = Conv2d(_WIDTH, _WIDTH, 1, gain=1)
        self.extent = Linear(1, _WIDTH, gain=0)
        self.last = Conv2d(2 * _WIDTH, 2, 1, gain=0)
        self.shared = Linear(_PLAIN + _WIDTH + 1, _WIDTH, gain=0.7)
        self.contrast = Linear(_PLAIN + _WIDTH + 2, _WIDTH, gain=1)
        self.duel = Linear(_WIDTH, _WIDTH, gain=1.4)
        self.votes = Linear(_WIDTH, _VOTES + 2, gain=1)
        self.tally = Linear(2 * _VOTES + 1, _WIDTH, gain=1.4)
        self.odds = Linear(_WIDTH, 1, gain=0)
        self.cues = Linear(CUES + len(KERNEL_FEATURES) + 1, _WIDTH, gain=1.4)
        self.cue_effects = Linear(_WIDTH, 2 * _WIDTH, gain=0)
        self.cue_odds = Linear(_WIDTH, 1, gain=0)
        self.strength = StrengthNetwork()

    def forward(self, trial: Trial, photos: int) -> Prediction:
        """`trial` holds the first candidate of all `photos`, then the second, and so on."""
        planes, measures, kernel_features, cues = trial
        weights, constants = trial.weights(), pad(kernel_features, (0, 1), value=1)
        plain = torch.cat((measures, _on_blocks(constants, measures)), 1)
        cued = silu(self.cues(torch.cat((cues, constants), 1)))
        on_blocks, on_summary = self.cue_effects(cued).chunk(2, 1)
        local = self.blocks(torch.cat((self._textures(planes, measures), plain), 1))
        local = local + on_blocks[..., None, None]
        padded = repeat_edges(silu(local), 1, 1, [side + 2 for side in local.shape[-2:]])
        local = silu(local + self.neighbours(padded))

        # Three means over the blocks: plain, where the photo has edges, and where it fits badly.
        counted, busy = weights.log(), trial.measure("blurred_edges")
        logits = torch.cat((torch.zeros_like(busy), busy, trial.measure("residual")), 1)
        shares = counted.add(logits, alpha=2).flatten(2).softmax(2)
        means = (
            (shares @ local.flatten(2).mT).flatten(1),
            (shares[:, 1:2] @ measures.flatten(2).mT)[:, 0],
        )
        blocks = (1 / weights.amax((2, 3))).clamp_max(_MOST_BLOCKS)  # more of them are surer
        summary = self.summary(torch.cat(means, 1)) + self.extent((blocks / 64).log())
        summary = silu(summary + on_summary)

        joint = silu(self.joint(local) + self.context(summary)[..., None, None])
        answer = self.last(torch.cat((joint, _on_blocks(summary, joint)), 1))
        errors = ((trial.change() + 2 * answer).clamp_max(0).exp() + ERROR_FLOOR).log()
        features = torch.cat((plain, local, errors.diff(dim=1).detach()), 1)
        odds = self._odds(features, counted, overall(errors, weights).detach().diff(), photos)
        lean = self.cue_odds(cued).view(-1, photos)
        odds = (odds + lean[:, None] - lean).transpose(1, 2)
        fields = (unfold(part, photos) for part in (errors, weights, joint, summary))
        return Prediction(*fields, odds)  # type: ignore[call-arg]

    def _odds(self, blocks: Tensor, counted: Tensor, gains: Tensor, photos: int) -> Tensor:
        """Preference logits for each pair of candidates, from their differences in each block.

        What tells them apart is far smaller than what the scene adds to both, so it is seen in
        their difference and would be lost between two separate scores.
        """
        blocks = unfold(blocks.flatten(2).mT, photos)
        shared = self.shared(blocks[..., :-1] / 2)
        contrast = (3 * (blocks[:, None] - blocks)).asinh()
        duel = silu(self.contrast(contrast) + shared[:, None] + shared)
        votes = self.votes(silu(self.duel(duel)))
        attention, votes = votes.split((2, _VOTES), -1)
        attention = attention + counted[:photos].flatten(1)[..., None]
        gains = gains.view(-1, photos, 1).clamp_min(-1)
        lead = (4 * (gains[:, None] - gains)).asinh()
        tally = torch.cat(((attention.softmax(-2).mT @ votes).flatten(-2), lead), -1)
        odds = (self.odds(silu(self.tally(tally))) + lead / 2)[..., 0]
        return odds - odds.transpose(0, 1)

    def _textures(self, planes: Tensor, measures: Tensor) -> Tensor:
        """The strengths of learned patterns in each block, such as ringing, as logarithms."""
        planes = torch.cat((planes[:, :2], 5 * planes[:, 2:]), 1)
        padded = repeat_edges(planes, 1, 1, [BLOCK * count + 2 for count in measures.shape[-2:]])
        features = self.third(self.second(self.first(channels_last(padded)).relu()))
        return (avg_pool2d(features.abs(), BLOCK // 4) + 1e-3).log() / 1.5 + 2.5


def _on_blocks(values: Tensor, like: Tensor) -> Tensor:
    return values[..., None, None].expand(-1, -1, *like.shape[-2:])
