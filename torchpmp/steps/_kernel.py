"""The steps before and after the kernel step."""

from torch import Tensor, nn

from .. import functional
from ..functional._borders import crop_like
from ..functional._kernels import PLANE
from ..functional._thresholds import squared_magnitude
from ._context import Context


class EdgeSelection(nn.Module):
    """The `edges`: the latent image's strong gradients, without its margin."""

    def forward(self, latent: Tensor, context: Context) -> Tensor:
        gradients = crop_like(functional.differences(latent), context.data.gradients)
        threshold = context.weights["edge_threshold"]
        if not context.refining:
            return functional.threshold_gradients(gradients, threshold, context.temperature)
        # The weak gradients of a TV image are mostly noise and ringing, so they fade out.
        strength = squared_magnitude(gradients)
        typical = threshold * strength.mean(PLANE, keepdim=True) + 1e-10
        return gradients * (strength / (strength + typical))


class KernelCleanUp(nn.Module):
    """The `kernel_prior`: drop faint taps and light pieces, and scale the rest to sum one.

    Args:
        always_drop_pieces: Do so in every alternation. A network in the kernel step takes out most
            stray pieces, so that the last one before refinement will do.
    """

    def __init__(self, always_drop_pieces: bool = True) -> None:
        super().__init__()
        self.always_drop_pieces = always_drop_pieces

    def forward(self, kernel: Tensor, context: Context) -> Tensor:
        pieces = self.always_drop_pieces or context.refining or context.remaining == 0
        mass = context.weights["piece_threshold"] if pieces else None
        fraction = context.weights["tap_threshold"].clamp_max(1)
        return functional.clean_up_kernel(kernel, fraction, mass, context.temperature)
