"""Layers with an equalised learning rate, and the parts that the networks share."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

# Weights are stored this many times larger than they act. Adam moves every number by about its
# learning rate, and one step at a rate that suits the schedule would ruin a trained network.
WEIGHT_SCALE = 32


class Scaled(nn.Module):
    """A layer with no bias, whose stored `weight` is multiplied by `scale` before use.

    `gain` is that of its random start. Its first `centred` input channels get zero-mean filters.
    """

    weight: Tensor

    def __init__(
        self, *sizes: int, gain: float, scale: float = 1, centred: int = 0, **more: int
    ) -> None:
        super().__init__(*sizes, bias=False, **more)
        self.gain, self.scale, self.centred = gain, scale / WEIGHT_SCALE, centred

    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        if not hasattr(self, "gain"):  # torch's own start would draw on the caller's random state
            nn.init.zeros_(self.weight)
            return
        random = torch.randn(self.weight.shape, generator=generator, device="cpu")
        spread = WEIGHT_SCALE * self.gain / math.sqrt(self.weight[0].numel())
        self.weight.detach().copy_(spread * random)

    def effective_weight(self, like: Tensor) -> Tensor:
        weight = self.weight.to(like.device, like.dtype)
        weight = weight if self.scale == 1 else weight * self.scale
        if not self.centred:
            return weight
        centred, others = weight[:, : self.centred], weight[:, self.centred :]
        return torch.cat((centred - centred.mean((2, 3), keepdim=True), others), 1)


class Linear(Scaled, nn.Linear):
    def forward(self, input: Tensor) -> Tensor:
        return nn.functional.linear(input, self.effective_weight(input))


class Conv2d(Scaled, nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        return _convolve(self, input)


class ConvTranspose2d(Scaled, nn.ConvTranspose2d):
    def forward(self, input: Tensor, output_size: None = None) -> Tensor:  # type: ignore[override]
        return _convolve(self, input)


class ResidualBlocks(nn.ModuleList):
    """A ReLU and a 3 × 3 convolution for each dilation, each added to its input."""

    def __init__(self, width: int, dilations: Sequence[int]) -> None:
        super().__init__(
            Conv2d(width, width, 3, padding=d, dilation=d, gain=0.7, scale=WEIGHT_SCALE)
            for d in dilations
        )

    def forward(self, features: Tensor) -> Tensor:
        for layer in self:  # the addition scales the weights, which saves an operation
            features = features.add(layer(features.relu()), alpha=1 / WEIGHT_SCALE)
        return features


def initialise(network: nn.Module) -> None:
    """Give a new network, whose weights are zero, a random start: the same every time."""
    generator = torch.Generator().manual_seed(0)
    for layer in network.modules():
        if isinstance(layer, Scaled):
            layer.reset_parameters(generator)


def channels_last(features: Tensor) -> Tensor:
    """Thrice as quick on a CPU. Under `vmap`, a memory format cannot be asked for by name."""
    return features.movedim(1, -1).contiguous().movedim(-1, 1)


def _convolve(layer: Conv2d | ConvTranspose2d, features: Tensor) -> Tensor:
    """Without cuDNN's TF32, whose rounding the solvers amplify. Its own switch is global."""
    geometry = layer.stride, layer.padding, layer.dilation, layer.transposed, (0, 0), 1
    arguments = features, layer.effective_weight(features), None, *geometry
    if not features.is_cuda or torch.compiler.is_compiling():
        return torch.convolution(*arguments)  # type: ignore[arg-type]
    cudnn = torch.backends.cudnn
    deterministic = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
    switches = cudnn.benchmark, deterministic, cudnn.enabled, False
    return torch.ops.aten._convolution(*arguments, *switches)
