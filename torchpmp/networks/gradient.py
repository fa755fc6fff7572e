"""The network that corrects the gradients which total variation has shrunk."""

import torch
from torch import Tensor, nn

from .layers import Conv2d, ConvTranspose2d, ResidualBlocks, channels_last

_WIDTH = 32
_REACH = 12  # pixels that it sees to each side
_STRIP_PIXELS = 2**18


class GradientNetwork(nn.Module):
    """From an image's detailed and sparse gradients, a correction to the sparse ones.

    It works at half resolution and has no biases, so a flat image stays flat and a brighter one
    is treated alike.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first = Conv2d(4, _WIDTH, 4, stride=2, padding=1, gain=1)
        self.hidden = ResidualBlocks(_WIDTH, (1, 2, 1))
        self.last = ConvTranspose2d(_WIDTH, 2, 4, stride=2, padding=1, gain=0)

    def forward(self, detailed: Tensor, sparse: Tensor) -> Tensor:
        """Two (B, C, 2, H, W) tensors give a third."""
        if torch.compiler.is_compiling():
            return self._correct(detailed, sparse)
        # In strips, whose features stay in the cache: on a large image that saves a third.
        rows = max(_STRIP_PIXELS // sparse.shape[-1] // 2 * 2, 8 * _REACH)
        strips = []
        for top in range(0, sparse.shape[-2], rows):
            above = min(top, _REACH)
            span = slice(top - above, top + rows + _REACH)
            strip = self._correct(detailed[..., span, :], sparse[..., span, :])
            strips.append(strip[..., above : above + rows, :])
        return torch.cat(strips, -2).contiguous()

    def _correct(self, detailed: Tensor, sparse: Tensor) -> Tensor:
        height, width = sparse.shape[-2:]
        inputs = torch.cat((sparse, detailed - sparse), 2).flatten(0, 1)
        inputs = channels_last(nn.functional.pad(inputs, (0, width % 2, 0, height % 2)))
        output = self.last(self.hidden(self.first(inputs)))
        return output[..., :height, :width].unflatten(0, sparse.shape[:2])
