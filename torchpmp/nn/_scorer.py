"""The scorer: a network that predicts a probe's error in each block, and which rival is best."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, linear, pad, silu

from .._presets import preset_weights
from ..functional._borders import repeat_edges
from ..functional._photometry import quantile
from ..functional._resampling import soften
from ..solvers.scoring.probe import BLOCK, CUES, ERROR_FLOOR, MEASURES, TRAITS, Probe
from ..solvers.scoring.verdict import Margins, Verdict, overall
from ._convolution import conv2d
from ._network import Filters, channels_last, residual_blocks

_FINE, _COARSE, _WIDTH, _VOTES = 16, 32, 48, 16
_PLAIN = MEASURES + TRAITS
_MOST_BLOCKS = 200  # in training
_NEIGHBOURHOOD = 1.5  # blocks
_SUMMARIES = 6
_SUREST = 12.0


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
            "cues": (_WIDTH, CUES + TRAITS + 1, 1.4),
            "cue_effects": (2 * _WIDTH, _WIDTH, 0.0),
            "cue_odds": (1, _WIDTH, 0.0),
            "risk": (_WIDTH, 2 * _WIDTH + _SUMMARIES, 1.0),
            "decisions": (2, _WIDTH + _SUMMARIES, 0.0),
            "margins": (len(Margins._fields), 1, 0.0),
        }
        super().__init__(trained, layout, learnable, persistent=learnable)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickled layer gets today's scorer, which suits today's probe."""
        super().__setstate__(state)
        if not list(self.parameters()):
            like = next(self.buffers())
            vars(self).update(vars(ScoringNetwork().to(like.device, like.dtype)))

    def forward(self, probe: Probe, photos: int) -> Verdict:
        planes, measures, traits, cues = probe
        weights = probe.weights()
        filters = dict(zip(self.names, self.tensors(planes)))
        textures = self._textures(planes, measures.shape[-2:], filters)

        def mix(features: Tensor, name: str) -> Tensor:
            return conv2d(features, filters[name][..., None, None])

        constants = pad(traits, (0, 1), value=1)[..., None, None]
        plain = torch.cat((measures, constants.expand(-1, -1, *measures.shape[-2:])), 1)
        cued = silu(mix(torch.cat((cues[..., None, None], constants), 1), "cues"))
        on_blocks, on_summary = mix(cued, "cue_effects").chunk(2, 1)
        local = mix(torch.cat((textures, plain), 1), "blocks") + on_blocks
        padded = repeat_edges(silu(local), 1, 1, [side + 2 for side in local.shape[-2:]])
        local = silu(local + conv2d(padded, filters["neighbours"].view(_WIDTH, -1, 3, 3)))

        # What all blocks say together: plainly, where the photo has edges, and where it misfits.
        def pooled(features: Tensor, logits: Tensor) -> Tensor:
            shares = (logits + counted).flatten(2).softmax(2)
            return (features.flatten(2) * shares).sum(2)[..., None, None]

        counted = weights.log()
        busy, misfit = 2 * measures[:, 3:4], 2 * measures[:, 1:2]
        views = [pooled(local, logits) for logits in (0 * busy, busy, misfit)]
        summary = mix(torch.cat((*views, pooled(measures, busy)), 1), "summary")
        blocks = (1 / weights.amax((2, 3), keepdim=True)).clamp_max(_MOST_BLOCKS)
        extent = (blocks / 64).log()  # more blocks are surer
        summary = silu(summary + on_summary + extent * filters["extent"][..., None])
        joint = silu(mix(local, "joint") + mix(summary, "context"))
        answer = mix(torch.cat((joint, summary.expand_as(joint)), 1), "last")
        errors = ((probe.change() + 2 * answer).clamp_max(0).exp() + ERROR_FLOOR).log()
        before = overall(errors, weights).detach()
        blocks = torch.cat((plain, local, errors.diff(dim=1).detach()), 1)
        odds = self._odds(blocks, counted, before.diff(), photos, filters)
        lean = mix(cued, "cue_odds").view(-1, photos)
        odds = (odds + lean[:, None] - lean).transpose(1, 2)
        decisions = self._decisions(probe, errors.detach(), torch.cat((summary, cued), 1), filters)
        fields = (part.unflatten(0, (-1, photos)) for part in (errors, weights, *decisions))
        margins = Margins(*filters["margins"][:, 0])
        return Verdict(*fields, odds, margins)  # type: ignore[call-arg]

    def _decisions(
        self, probe: Probe, errors: Tensor, summary: Tensor, filters: dict[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The evidence for restoring each block, and for calling the photo sharp.

        A block goes by its neighbourhood and by the whole photo, so that a shaken photo's bare
        sky is not left noisy. What the whole says is learned, with harm as the greater cost.
        """
        weights = probe.weights()
        local = soften(errors.exp() * weights, _NEIGHBOURHOOD).log().diff(dim=1).nan_to_num(-1)
        counted = weights > 0.5 * weights.amax((2, 3), keepdim=True)
        typical, change = (quantile(x, 0.5, counted).flatten(1) for x in (local, probe.change()))
        restored, before = overall(errors, weights).split(1, 1)
        summaries = typical, typical.relu(), before - restored, change / 3 + 2, before / 2 + 3
        plain = pad(torch.cat(summaries, 1), (0, 1), value=1)
        risk = silu(linear(torch.cat((summary.flatten(1), plain), 1), filters["risk"]))
        whole, sharpness = (3 * linear(torch.cat((risk, plain), 1), filters["decisions"])).unbind(1)
        whole = whole + 3 * (typical + typical.relu() - 0.3)[:, 0]
        evidence = (3 * local + whole.view(-1, 1, 1, 1)) / _SUREST
        return _SUREST * evidence.tanh(), sharpness - 2 * (before[:, 0] + 9)

    def _odds(
        self,
        blocks: Tensor,
        counted: Tensor,
        gains: Tensor,
        photos: int,
        filters: dict[str, Tensor],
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
        says = says + counted[:photos].flatten(1)[..., None]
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
