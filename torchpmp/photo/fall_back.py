"""The fall-back as a module: each block keeps as much of the change as is likely to help."""

import torch
from torch import Tensor, nn

from ..functional._strips import in_strips
from .scoring.assessment import Assessment

_PACE = 240  # so that tens of steps at Adam's usual rate can overrule the scorer
_MOST_BIAS = 30


class FallBack(nn.Module):
    """`strength_bias` is learned, and can only restore more than the scorer would."""

    def __init__(self) -> None:
        super().__init__()
        self.strength_bias = nn.Parameter(torch.zeros(()))

    def forward(
        self, blurred: Tensor, restored: Tensor, assessment: Assessment
    ) -> tuple[Tensor, Tensor]:
        """The blend, and the strength of the deconvolution in each block."""
        bias = _MOST_BIAS * (self.strength_bias.to(blurred) * _PACE / _MOST_BIAS).tanh()
        strengths = assessment.strengths(bias)
        weights = assessment.spread(strengths, blurred)

        def blend(blurred: Tensor, restored: Tensor, weights: Tensor) -> Tensor:
            blurred = blurred.where(blurred.isfinite(), restored)
            image = blurred.lerp(restored, weights.detach())
            if not weights.requires_grad:
                return image
            # Failures have most to teach, so the fall-back hides none of their gradient.
            hidden = restored + weights * (restored - blurred).detach()
            return image.detach() + (hidden - hidden.detach())

        return in_strips(blend, blurred, restored, weights), strengths.detach()
