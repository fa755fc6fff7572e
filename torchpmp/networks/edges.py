"""The network that corrects the edges to which a kernel is fitted."""

from typing import NamedTuple

from torch import Tensor, nn

from ..functional._borders import crop_like
from .layers import Conv2d, ConvTranspose2d, ResidualBlocks, channels_last

_HALF, _QUARTER = 16, 32  # channels at each resolution
_STRIDE = 4


class EdgeFeatures(NamedTuple):
    """The network's input channels, in order. All but the last two are in units of ∇B's RMS."""

    edges: Tensor  # 2: the gradients that were selected
    removed: Tensor  # 2: those that were not
    detail: Tensor  # 1: a Wiener filter's image, less the latent one
    blur: Tensor  # 1: the blurred image, less the latent one
    usable: Tensor  # 1: zero where the light was clipped or not seen
    noise: Tensor  # 1


FEATURES = 8


class EdgeNetwork(nn.Module):
    """From (B, FEATURES, H, W) `EdgeFeatures`, a (B, 2, H, W) correction to the edges.

    A threshold keeps the ghosts that a wrong kernel leaves, and drops thin lines. Both then lead
    the next kernel astray. This small U-Net sees enough around an edge to tell them apart.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first = Conv2d(FEATURES, _HALF, 4, stride=2, padding=1, gain=1)
        self.half_in = ResidualBlocks(_HALF, (1,))
        self.down = Conv2d(_HALF, _QUARTER, 2, stride=2, gain=1)
        self.quarter = ResidualBlocks(_QUARTER, (1, 2))
        self.up = ConvTranspose2d(_QUARTER, _HALF, 2, stride=2, gain=0.7)
        self.half_out = ResidualBlocks(_HALF, (1,))
        self.last = ConvTranspose2d(_HALF, 2, 4, stride=2, padding=1, gain=0)

    def forward(self, features: Tensor) -> Tensor:
        below, right = (-side % _STRIDE for side in features.shape[-2:])
        half = self.first(channels_last(nn.functional.pad(features, (0, right, 0, below))))
        half = self.half_in(half)
        half = self.half_out(half + self.up(self.quarter(self.down(half))))
        return crop_like(self.last(half), features).contiguous()
