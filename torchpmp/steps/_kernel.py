"""The steps before and after the kernel step."""

import torch
from torch import Tensor, nn

from .. import functional
from ..functional._borders import crop_like
from ..functional._fourier import from_spectrum
from ..functional._kernels import PLANE
from ..functional._thresholds import squared_magnitude
from ..networks.edges import EdgeFeatures
from ._context import Context


class EdgeSelection(nn.Module):
    """The `edges`: the latent image's strong gradients, without its margin.

    Args:
        network: A module that corrects them, from their `EdgeFeatures`.
    """

    def __init__(self, network: nn.Module | None = None) -> None:
        super().__init__()
        self.register_module("network", network)

    def forward(self, latent: Tensor, context: Context) -> Tensor:
        gradients = crop_like(functional.differences(latent), context.blurred_gradients)
        edges = _strong(gradients, context)
        if self.network is None:
            return edges
        features = torch.cat(_features(latent, gradients, edges, context), 1)
        correction = self.network(features)[:, None]  # type: ignore[operator]
        return edges.addcmul(context.gradient_data.contrast[:, None], correction)


def _strong(gradients: Tensor, context: Context) -> Tensor:
    threshold = context.weights["edge_threshold"]
    if not context.refining:
        return functional.threshold_gradients(gradients, threshold, context.temperature)
    # The weak gradients of a TV image are mostly noise and ringing, so they fade out.
    strength = squared_magnitude(gradients)
    typical = threshold * strength.mean(PLANE, keepdim=True) + 1e-10
    return gradients * (strength / (strength + typical))


def _features(latent: Tensor, gradients: Tensor, edges: Tensor, context: Context) -> EdgeFeatures:
    data = context.gradient_data
    unit, usable = data.contrast, data.usable[:, 0]
    noise = context.noise / unit
    penalty = 2e-3 + 0.1 * noise * noise
    wiener = from_spectrum(context.data.equations().solve(None, penalty), latent.shape[-2:])
    return EdgeFeatures(
        edges=edges[:, 0] / unit,
        removed=(gradients - edges)[:, 0] / unit,
        detail=crop_like(wiener - latent, usable) / unit,
        blur=crop_like(context.blurred - latent, usable) / unit,
        usable=usable,
        noise=noise.expand_as(usable),
    )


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
