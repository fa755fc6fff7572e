"""The network that finishes a deconvolved image. Untrained, it returns zero."""

import torch
from torch import Tensor

from ..functional._borders import crop_like, repeat_edges
from ..solvers.image.linear_light import FINISH_CONTEXT, FINISH_INPUTS
from ._convolution import conv2d, conv_transpose2d
from ._network import Filters, channels_last, residual_blocks

_HALF, _QUARTER, _EIGHTH = 24, 40, 56  # channels at each resolution
_SPREADS = (1, 2, 1, 4)
_STRIDE = 8


class FinishingNetwork(Filters):
    """A U-Net, whose reach lets it tell a ripple from the edge that caused it.

    It has no biases and never sees the image's level, so a flat image stays flat. The context
    (brightness, clipping, tone curve and noise) only scales its features.
    """

    def __init__(self, trained: dict[str, Tensor], learnable: bool) -> None:
        def block(width: int) -> tuple[int, int, float]:
            return width, 9 * width, 0.7

        layout = {
            "first": (_HALF, 16 * FINISH_INPUTS, 1.0),
            "context": (_HALF, FINISH_CONTEXT, 0.1),
            "half_in": block(_HALF),
            "to_quarter": (_QUARTER, 4 * _HALF, 1.0),
            "quarter_in": block(_QUARTER),
            "to_eighth": (_EIGHTH, 4 * _QUARTER, 1.0),
            **{f"eighth{index}": block(_EIGHTH) for index in (1, 2, 3)},
            "echoes": (_EIGHTH, 9 * _EIGHTH, 0.0),
            "from_eighth": (_EIGHTH, 4 * _QUARTER, 0.7),
            "quarter_out": block(_QUARTER),
            "from_quarter": (_QUARTER, 4 * _HALF, 0.7),
            "half_out": block(_HALF),
            "last": (_HALF, 16 * 3, 0.0),
        }
        super().__init__(trained, layout, learnable)

    def forward(self, inputs: Tensor, context: Tensor) -> Tensor:
        """The correction to luma and chroma, the first three `inputs`. `context` is half size."""
        filters = dict(zip(self.names, self.tensors(inputs)))

        def blocks(features: Tensor, *names: str) -> Tensor:
            return residual_blocks(features, [filters[name] for name in names], _SPREADS)

        def down(features: Tensor, name: str) -> Tensor:
            return conv2d(features, filters[name].unflatten(1, (-1, 2, 2)), stride=2)

        def up(features: Tensor, name: str) -> Tensor:
            return conv_transpose2d(features, filters[name].unflatten(1, (-1, 2, 2)), stride=2)

        height, width = (side + -side % _STRIDE for side in inputs.shape[-2:])
        image, others = filters["first"].view(_HALF, -1, 4, 4).split((3, FINISH_INPUTS - 3), 1)
        first = torch.cat((image - image.mean((2, 3), keepdim=True), others), 1)
        padded = channels_last(repeat_edges(inputs, 1, 1, (height + 2, width + 2)))
        context = channels_last(repeat_edges(context, 0, 0, (height // 2, width // 2)))
        scales = 1 + conv2d(context, filters["context"][..., None, None])

        half = blocks(conv2d(padded, first, stride=2) * scales, "half_in")
        quarter = blocks(down(half, "to_quarter"), "quarter_in")
        eighth = blocks(down(quarter, "to_eighth"), "eighth1", "eighth2", "eighth3", "echoes")
        quarter = blocks(quarter + up(eighth, "from_eighth"), "quarter_out")
        half = blocks(half + up(quarter, "from_quarter"), "half_out")
        last = 0.3 * filters["last"].view(_HALF, 3, 4, 4)
        return crop_like(conv_transpose2d(half, last, stride=2, padding=1), inputs).contiguous()
