"""The fall-back as a module: it keeps the input wherever the scorer expects no gain."""

import torch
from torch import Tensor

from ..functional._strips import in_strips
from ..solvers.scoring.fall_back import Assessment
from ._state import State

_PACE = 240  # so that tens of steps at Adam's usual rate can overrule the scorer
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

        def blend(blurred: Tensor, restored: Tensor, weights: Tensor) -> Tensor:
            blurred = blurred.where(blurred.isfinite(), restored)
            image = blurred.lerp(restored, weights.detach())
            if not weights.requires_grad:
                return image
            # Failures have most to teach, so the fall-back hides none of their gradient.
            hidden = restored + weights * (restored - blurred).detach()
            return image.detach() + (hidden - hidden.detach())

        return in_strips(blend, blurred, restored, weights), shares.detach()
