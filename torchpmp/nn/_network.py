"""Small networks that correct steps of the solvers. Untrained, each returns zero.

Filters are stored as matrices, for Muon.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..solvers.kernel.features import FEATURES
from ._convolution import conv2d, conv_transpose2d
from ._state import State

# Filters are stored this many times larger than they act. Adam moves every number by about its
# learning rate, and one step at a rate that suits the gains would wreck a trained network.
FILTER_SCALE = 32
_WIDTH = 32
_SPREADS = (1, 2, 1)
_REACH = 12  # pixels that the gradient network sees to each side
_STRIP_PIXELS = 2**18
_KERNEL_SPREADS = (1, 2, 4, 8, 2, 1)

Layout = dict[str, tuple[int, int, float]]


class Filters(State):
    """A network's filters in order of use: the `trained` ones, or new ones.

    `layout` gives each matrix's rows, its columns and the gain of its random start.
    """

    def __init__(
        self, trained: dict[str, Tensor], layout: Layout, learnable: bool, persistent: bool = True
    ) -> None:
        generator = torch.Generator().manual_seed(0)  # leaves the caller's random state alone

        def start(name: str, rows: int, columns: int, gain: float) -> Tensor:
            if name in trained:
                return trained[name]
            random = torch.randn(rows, columns, generator=generator, device="cpu")
            return (FILTER_SCALE * gain / math.sqrt(columns) * random).to(
                torch.get_default_device()
            )

        super().__init__(
            {name: start(name, *shape) for name, shape in layout.items()}, learnable, persistent
        )

    def tensors(self, like: Tensor) -> list[Tensor]:
        return [stored / FILTER_SCALE for stored in super().tensors(like)]


class GradientNetwork(Filters):
    """From an image's detailed and sparse gradients, a correction to the sparse ones.

    It works at half resolution and has no biases, so a flat image stays flat and a brighter one
    is treated alike.
    """

    def __init__(self, trained: dict[str, Tensor], learnable: bool) -> None:
        super().__init__(trained, _plain_layout(4 * 16, len(_SPREADS), 2 * 16), learnable)

    def forward(self, detailed: Tensor, sparse: Tensor) -> Tensor:
        """Two (B, C, 2, H, W) tensors give a third."""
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
        first, *hidden, last = self.tensors(sparse)
        height, width = sparse.shape[-2:]
        inputs = torch.cat((sparse, detailed - sparse), 2).flatten(0, 1)
        inputs = channels_last(pad(inputs, (0, width % 2, 0, height % 2)))
        features = conv2d(inputs, first.view(_WIDTH, 4, 4, 4), stride=2, padding=1)
        features = residual_blocks(features, hidden, _SPREADS)
        output = conv_transpose2d(features, last.view(_WIDTH, 2, 4, 4), stride=2, padding=1)
        return output[..., :height, :width].unflatten(0, sparse.shape[:2])


class KernelCorrector(Filters):
    """From the features of a kernel step, a correction to the kernel that it fitted.

    In training, the same features must also give a verdict on the kernel that the step started
    from, which teaches them to tell a good run from one that has gone astray.
    """

    def __init__(self, trained: dict[str, Tensor], learnable: bool) -> None:
        super().__init__(trained, _plain_layout(9 * FEATURES, len(_KERNEL_SPREADS), 9), learnable)
        self.verdict_weights: Tensor
        verdict_weights = trained.get("verdict_weights", torch.zeros(2 * _WIDTH, 2))
        self.register_buffer("verdict_weights", verdict_weights.detach())

    def forward(self, maps: Tensor) -> Tensor:
        """(B, FEATURES, n, n) gives (B, 1, n, n)."""
        return self.with_features(maps)[0]

    def with_features(self, maps: Tensor) -> tuple[Tensor, Tensor]:
        """The correction, and the features that it was made from."""
        # It runs dozens of times a call, so the filters stay as stored. With no biases, the
        # features are then just `FILTER_SCALE` times too large.
        first, *hidden, last = State.tensors(self, maps)
        features = conv2d(channels_last(maps), first.view(_WIDTH, FEATURES, 3, 3), padding=1)
        features = residual_blocks(features, hidden, _KERNEL_SPREADS, 1 / FILTER_SCALE)
        correction = conv2d(features, last.view(1, _WIDTH, 3, 3), padding=1)
        return 0.1 / FILTER_SCALE**2 * correction, features

    def verdict(self, maps: Tensor, features: Tensor) -> Tensor:
        """(B, 2): the logarithm of the image's expected error, with the kernel undone and not."""
        strong = features.relu() / FILTER_SCALE
        taps = maps[:, 1:2] / maps[:, 1:2].sum((2, 3), keepdim=True)
        pooled = torch.cat(((strong * taps).sum((2, 3)), strong.amax((2, 3))), 1)
        return 0.3 * pooled @ self.verdict_weights.to(maps) - 2


def channels_last(features: Tensor) -> Tensor:
    """Thrice as quick on a CPU. Under `vmap`, a memory format cannot be asked for by name."""
    return features.movedim(1, -1).contiguous().movedim(-1, 1)


def is_filter(name: str) -> bool:
    """Whether a name in a layer's state is that of a network's filter."""
    return name.split(".")[-2] in ("network", "finish") and "verdict" not in name


def _plain_layout(inputs: int, blocks: int, outputs: int) -> Layout:
    hidden = {f"hidden{index + 1}": (_WIDTH, 9 * _WIDTH, 0.7) for index in range(blocks)}
    return {"first": (_WIDTH, inputs, 1.0), **hidden, "last": (_WIDTH, outputs, 0.0)}


def residual_blocks(
    features: Tensor, weights: list[Tensor], spreads: tuple[int, ...], scale: float = 1
) -> Tensor:
    for weight, spread in zip(weights, spreads):
        filters = weight.view(len(weight), -1, 3, 3)
        features = features.add(conv2d(features.relu(), filters, 1, spread, spread), alpha=scale)
    return features
