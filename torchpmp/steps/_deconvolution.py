"""The three proximal steps of the deconvolver."""

from typing import Any

from torch import Tensor, nn

from .. import functional
from ..functional._photometry import tone_slope
from ._context import Context, per_direction


class DataTerm(nn.Module):
    """The `data_term`: move the reblurred image towards the blurred one, where that was seen.

    The paper's solver has no "data_penalty" among its weights, and takes the image as it is.
    """

    def forward(self, reblurred: Tensor, context: Context) -> Tensor:
        if "data_penalty" not in context.weights:
            return context.blurred
        return functional.fit_data(
            reblurred,
            context.blurred,
            context.mask,
            context.weights["data_penalty"],
            clipped=context.clipped,
            outlier_scale=context.weights.get("outlier_scale"),
        )


class TotalVariation(nn.Module):
    """The deconvolver's `gradient_prior`: shrink the gradients, as the eye sees them.

    Args:
        isotropic: Shrink the two directions together, and not each alone as the paper does.
        network: A module from the gradients and the shrunk ones to a correction of the latter.
        network_steps: In how many of the last steps it runs.
    """

    def __init__(
        self, isotropic: bool = True, network: nn.Module | None = None, network_steps: int = 1
    ) -> None:
        super().__init__()
        self.isotropic, self.network_steps = isotropic, network_steps
        self.register_module("network", network)

    def forward(self, gradients: Tensor, context: Context) -> Tensor:
        penalty = context.beta * (2 * context.weights.get("data_penalty", 1))
        visibility = edge_visibility(context)
        threshold = per_direction(context.mu / penalty) * visibility
        shrink = functional.shrink_gradients if self.isotropic else functional.soft_threshold
        sparse = shrink(gradients, threshold)
        if self.network is None or context.remaining >= self.network_steps:
            return sparse
        return sparse + self.network(gradients * visibility, sparse * visibility) / visibility  # type: ignore[operator]


def edge_visibility(context: Context) -> Any:
    """The tone curve's slope at each edge, so that a lamp may rise above white at little cost."""
    if context.tone_curve is None:
        return 1.0
    across, down = context.gradients.unbind(2)
    nearby = context.latent.add(across + down, alpha=1 / 3).div_(context.exposure)
    return per_direction(tone_slope(nearby, context.tone_curve) / context.exposure)


class NonNegative(nn.Module):
    """The deconvolver's `pixel_prior`: light is never negative.

    It does nothing in a solver that has no "pixel_penalty" among its weights, as the paper's.
    """

    def forward(self, image: Tensor, context: Context) -> Tensor:
        return image.relu() if "pixel_penalty" in context.weights else image
