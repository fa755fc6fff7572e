"""The scorer: a network that predicts a probe's error in each block, and which rival is best."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, linear, pad, silu

from .._presets import preset_weights
from ..functional._borders import repeat_edges
from ..solvers.scoring.probe import BLOCK, ERROR_FLOOR, MEASURES, TRAITS, Probe, Verdict, gain
from ._convolution import conv2d
from ._network import Filters, channels_last, residual_blocks

_FINE, _COARSE, _WIDTH, _VOTES = 16, 32, 48, 16
_PLAIN = MEASURES + TRAITS
_MOST_BLOCKS = 200  # in training


class ScoringNetwork(Filters):
    """The shipped scorer, unless `trained` is given.

    It is no part of a layer's state: it judges a fixed probe, which training never changes.
    """

    def __init__(self, trained: dict[str, Tensor] | None = None, learnable: bool = False) -> None:
        if trained is None:
            trained = {name: torch.tensor(v) for name, v in preset_weights("scorer").items()}
        layout = {
            "first": (_FINE, 16 * 3, 1.4),
            "second": (_COARSE, 16 * _FINE, 1.4),
            "third": (_COARSE, 9 * _COARSE, 0.7),
            "blocks": (_WIDTH, _COARSE + MEASURES + TRAITS + 1, 1.0),
            "neighbours": (_WIDTH, 9 * _WIDTH, 0.7),
            "summary": (_WIDTH, 3 * _WIDTH + MEASURES, 1.0),
            "context": (_WIDTH, _WIDTH, 1.0),
            "joint": (_WIDTH, _WIDTH, 1.0),
            "extent": (_WIDTH, 1, 0.0),
            "last": (2, 2 * _WIDTH, 0.0),
            "shared": (_WIDTH, _PLAIN + _WIDTH + 1, 0.7),
            "contrast": (_WIDTH, _PLAIN + _WIDTH + 2, 1.0),
            "duel": (_WIDTH, _WIDTH, 1.4),
            "votes": (_VOTES + 2, _WIDTH, 1.0),
            "tally": (_WIDTH, 2 * _VOTES + 1, 1.4),
            "odds": (1, _WIDTH, 0.0),
        }
        super().__init__(trained, layout, learnable, persistent=learnable)

    def forward(self, probe: Probe, photos: int) -> Verdict:
        planes, measures, traits = probe
        filters = dict(zip(self.names, self.tensors(planes)))
        textures = self._textures(planes, measures.shape[-2:], filters)

        def mix(features: Tensor, name: str) -> Tensor:
            return conv2d(features, filters[name][..., None, None])

        constants = pad(traits, (0, 1), value=1)[..., None, None]
        plain = torch.cat((measures, constants.expand(-1, -1, *measures.shape[-2:])), 1)
        local = mix(torch.cat((textures, plain), 1), "blocks")
        padded = repeat_edges(silu(local), 1, 1, [side + 2 for side in local.shape[-2:]])
        local = silu(local + conv2d(padded, filters["neighbours"].view(_WIDTH, -1, 3, 3)))

        # What all blocks say together: plainly, where the photo has edges, and where it misfits.
        def pooled(features: Tensor, logits: Tensor) -> Tensor:
            return (features.flatten(2) * logits.flatten(2).softmax(2)).sum(2)[..., None, None]

        busy, misfit = 2 * measures[:, 3:4], 2 * measures[:, 1:2]
        views = [pooled(local, logits) for logits in (0 * busy, busy, misfit)]
        summary = mix(torch.cat((*views, pooled(measures, busy)), 1), "summary")
        extent = math.log(min(measures[0, 0].numel(), _MOST_BLOCKS) / 64)  # more blocks are surer
        summary = silu(summary.add(filters["extent"][..., None], alpha=extent))
        joint = silu(mix(local, "joint") + mix(summary, "context"))
        answer = mix(torch.cat((joint, summary.expand_as(joint)), 1), "last")
        errors = ((probe.change() + 2 * answer).clamp_max(0).exp() + ERROR_FLOOR).log()
        blocks = torch.cat((plain, local, errors.diff(dim=1).detach()), 1)
        return Verdict(errors, self._odds(blocks, gain(errors).detach(), photos, filters))

    def _odds(
        self, blocks: Tensor, gains: Tensor, photos: int, filters: dict[str, Tensor]
    ) -> Tensor:
        """Rivals meet in pairs, block by block.

        What tells them apart is far smaller than what the scene adds to both, so it is seen in
        their difference and would be lost between two separate scores.
        """
        blocks = blocks.flatten(2).mT.unflatten(0, (-1, photos))
        shared = linear(blocks[..., :-1] / 2, filters["shared"])
        contrast = (3 * (blocks[:, None] - blocks)).asinh()
        duel = silu(linear(contrast, filters["contrast"]) + shared[:, None] + shared)
        votes = linear(silu(linear(duel, filters["duel"])), filters["votes"])
        says, votes = votes.split((2, _VOTES), -1)
        gains = gains.view(-1, photos, 1).clamp_min(-1)
        lead = (4 * (gains[:, None] - gains)).asinh()
        tally = torch.cat(((says.softmax(-2).mT @ votes).flatten(-2), lead), -1)
        odds = (linear(silu(linear(tally, filters["tally"])), filters["odds"]) + lead / 2)[..., 0]
        return odds - odds.transpose(0, 1)

    def _textures(self, planes: Tensor, blocks: torch.Size, filters: dict[str, Tensor]) -> Tensor:
        """The strengths of learned patterns in each block, such as ringing, as logarithms."""
        images, residual = filters["first"].view(_FINE, 3, 4, 4).split((2, 1), 1)
        first = torch.cat((images - images.mean((2, 3), keepdim=True), 5 * residual), 1)
        padded = repeat_edges(planes, 1, 1, [BLOCK * count + 2 for count in blocks])
        features = conv2d(channels_last(padded), first, stride=2).relu()
        features = conv2d(features, filters["second"].view(_COARSE, -1, 4, 4), 2, 1)
        features = residual_blocks(features, [filters["third"]], (1,))
        return (avg_pool2d(features.abs(), BLOCK // 4) + 1e-3).log() / 1.5 + 2.5
