"""The small network that corrects the last steps of the final deconvolution."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d, pad

from ._state import State

_WIDTH = 32
_BLOCKS = ("hidden1", "hidden2", "hidden3")


class GradientNetwork(State):
    """From an image's detailed and sparse gradients, a correction to the sparse ones.

    It works at half resolution and has no biases, so a flat image stays flat and a brighter one
    is treated alike. Untrained, it returns zero. Filters are stored as matrices, for Muon.
    """

    def __init__(self, trained: dict[str, Tensor], learnable: bool) -> None:
        super().__init__(_ordered(trained) if trained else _untrained(), learnable)

    def forward(self, detailed: Tensor, sparse: Tensor) -> Tensor:
        """Two (B, C, 2, H, W) tensors give a third."""
        first, *hidden, last = self.tensors(sparse)
        height, width = sparse.shape[-2:]
        inputs = torch.cat((sparse, detailed - sparse), 2).flatten(0, 1)
        inputs = pad(inputs, (0, width % 2, 0, height % 2))
        inputs = inputs.contiguous(memory_format=torch.channels_last)  # thrice as quick on a CPU
        features = conv2d(inputs, first.view(_WIDTH, 4, 4, 4), stride=2, padding=1)
        for weight, spread in zip(hidden, (1, 2, 1)):
            filters = weight.view(_WIDTH, _WIDTH, 3, 3)
            features = conv2d(features.relu(), filters, None, 1, spread, spread).add_(features)
        output = conv_transpose2d(features, last.view(_WIDTH, 2, 4, 4), stride=2, padding=1)
        return output[..., :height, :width].contiguous().view_as(sparse)


def _ordered(trained: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: trained[name] for name in ("first", *_BLOCKS, "last")}


def _untrained() -> dict[str, Tensor]:
    generator = torch.Generator().manual_seed(0)  # the caller's random state is not ours to move

    def filters(inputs: int, gain: float) -> Tensor:
        return torch.randn(_WIDTH, inputs, generator=generator) * gain / math.sqrt(inputs)

    hidden = {name: filters(9 * _WIDTH, 0.7) for name in _BLOCKS}
    return {"first": filters(4 * 16, 1.0), **hidden, "last": torch.zeros(_WIDTH, 2 * 16)}
