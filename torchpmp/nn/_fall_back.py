"""The fall-back as a module: it keeps the input wherever the scorer expects no gain."""

import torch
from torch import Tensor

from ..solvers.scoring.fall_back import Assessment
from ._state import State

_PACE = 60  # so that tens of steps at Adam's usual rate can overrule the scorer
_MOST_TRUST = 30


class FallBack(State):
    """The scorer knows photos, and not what a layer has learned. So a `trust` is learned too."""

    def __init__(self, trained: dict[str, Tensor], learnable: bool) -> None:
        super().__init__({"trust": trained.get("trust", torch.zeros(()))}, learnable)

    def forward(
        self, blurred: Tensor, restored: Tensor, assessment: Assessment
    ) -> tuple[Tensor, Tensor]:
        """The blend, and the blocks that it takes from the deconvolution."""
        trust = _MOST_TRUST * (self.tensors(blurred)[0] * _PACE / _MOST_TRUST).tanh()
        shares = assessment.shares(trust)
        weights = assessment.spread(shares, blurred)
        blurred = blurred.where(blurred.isfinite(), restored)
        image = blurred.lerp(restored, weights.detach())
        if weights.requires_grad:
            # Failures have most to teach, so the fall-back hides none of their gradient.
            hidden = restored + weights * (restored - blurred).detach()
            image = image.detach() + (hidden - hidden.detach())
        return image, shares.detach()
