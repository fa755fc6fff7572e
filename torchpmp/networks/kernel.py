"""The network that corrects a fitted kernel."""

from typing import NamedTuple

from torch import Tensor, nn

from .layers import Conv2d, ResidualBlocks, channels_last

_WIDTH = 32


class KernelFeatures(NamedTuple):
    """The network's input channels, in order. Each is (B, channels, n, n)."""

    kernels: Tensor  # 2: the fitted and the previous kernel, with peaks of one
    faint_taps: Tensor  # 3: those two and the fit's residual, compressed so that faint taps show
    edge_spread: Tensor  # 1: the previous kernel as the edges see it, wide where they say little
    spectral_dips: Tensor  # 2: where its spectrum differs from the photo's
    edge_energy: Tensor  # 1
    flags: Tensor  # 3: refining; the finest level; ones, which show where the window ends


FEATURES = 12


class KernelNetwork(nn.Module):
    """From (B, FEATURES, n, n) `KernelFeatures`, a (B, 1, n, n) correction to the first channel.

    A fitted kernel holds the shake, an echo of the last kernel, and streaks that come from the
    scene. A threshold cannot tell faint parts of the first from the others.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first = Conv2d(FEATURES, _WIDTH, 3, padding=1, gain=1)
        self.hidden = ResidualBlocks(_WIDTH, (1, 2, 4, 8, 2, 1))
        self.last = Conv2d(_WIDTH, 1, 3, padding=1, gain=0, scale=0.1)

    def forward(self, features: Tensor) -> Tensor:
        return self.last(self.hidden(self.first(channels_last(features))))
