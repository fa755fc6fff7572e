"""The network that finishes a deconvolved image."""

from typing import NamedTuple

from torch import Tensor, nn

from ..functional._borders import crop_like, repeat_edges
from .layers import Conv2d, ConvTranspose2d, ResidualBlocks, channels_last

_HALF, _QUARTER, _EIGHTH = 24, 40, 56  # channels at each resolution
_STRIDE = 8


class FinishFeatures(NamedTuple):
    """The network's input channels, in order."""

    restored: Tensor  # 3: luma and chroma
    change: Tensor  # 3: the blurred image less that
    residual: Tensor  # 1: of the data term
    surplus: Tensor  # 1: light above white


class FinishingNetwork(nn.Module):
    """A U-Net, whose reach lets it tell a ripple from the edge that caused it.

    It has no biases and never sees the image's level, so a flat image stays flat. The context
    (brightness, clipping, tone curve and noise) only scales its features.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first = Conv2d(8, _HALF, 4, stride=2, gain=1, centred=3)
        self.context = Conv2d(6, _HALF, 1, gain=0.1)
        self.half_in = ResidualBlocks(_HALF, (1,))
        self.to_quarter = Conv2d(_HALF, _QUARTER, 2, stride=2, gain=1)
        self.quarter_in = ResidualBlocks(_QUARTER, (1,))
        self.to_eighth = Conv2d(_QUARTER, _EIGHTH, 2, stride=2, gain=1)
        self.eighth = ResidualBlocks(_EIGHTH, (1, 2, 1, 4))
        self.eighth[-1].gain = 0  # type: ignore[assignment]
        self.from_eighth = ConvTranspose2d(_EIGHTH, _QUARTER, 2, stride=2, gain=0.7)
        self.quarter_out = ResidualBlocks(_QUARTER, (1,))
        self.from_quarter = ConvTranspose2d(_QUARTER, _HALF, 2, stride=2, gain=0.7)
        self.half_out = ResidualBlocks(_HALF, (1,))
        self.last = ConvTranspose2d(_HALF, 3, 4, stride=2, padding=1, gain=0, scale=0.3)

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        """The correction to luma and chroma, from `FinishFeatures`. `context` is half size."""
        height, width = (side + -side % _STRIDE for side in inputs.shape[-2:])
        padded = channels_last(repeat_edges(inputs, 1, 1, (height + 2, width + 2)))
        context = channels_last(repeat_edges(context, 0, 0, (height // 2, width // 2)))
        half = self.half_in(self.first(padded) * (1 + self.context(context)))
        quarter = self.quarter_in(self.to_quarter(half))
        eighth = self.eighth(self.to_eighth(quarter))
        quarter = self.quarter_out(quarter + self.from_eighth(eighth))
        half = self.half_out(half + self.from_quarter(quarter))
        return crop_like(self.last(half), inputs).contiguous()
