"""Deblurring as a step of a torchvision pipeline. `import torchpmp` does not load this module."""

from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.transforms.v2 import functional

from ._checks import KernelSize
from .nn import PMPDeblur

__all__ = ["Deblur"]


class Deblur(v2.Transform):
    """Restores the images and videos of a sample, and passes its labels, boxes and masks through.

    Each comes back in its own type and dtype, Pillow's images and 8-bit tensors too.

    Args:
        layer: A kernel size for a new `PMPDeblur`, or a layer of your own.
        **options: That new layer's other arguments.

    >>> image, label = Deblur(7, preset="fast")(tv_tensors.Image(torch.rand(3, 40, 40)), 5)
    >>> type(image).__name__, label
    ('Image', 5)
    """

    def __init__(self, layer: KernelSize | nn.Module = "auto", **options: Any) -> None:
        super().__init__()
        if isinstance(layer, nn.Module) and options:
            raise TypeError(f"{', '.join(options)} would be ignored: set it on your layer")
        self.layer = layer if isinstance(layer, nn.Module) else PMPDeblur(layer, **options)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            picture = inpt.convert() if inpt.mode == "P" else inpt
            colours = picture.convert(picture.mode.removesuffix("A"))
            restored = functional.to_pil_image(
                self._restore(functional.pil_to_tensor(colours)), colours.mode
            )
            if picture.mode.endswith("A"):
                restored.putalpha(picture.getchannel("A"))
            return restored
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._restore(inpt.as_subclass(Tensor)), like=inpt)
        is_image = type(inpt) is Tensor and inpt.ndim > 1
        return self._restore(inpt) if is_image else inpt

    def _restore(self, image: Tensor) -> Tensor:
        batch = image.flatten(0, -4) if image.ndim > 4 else image
        if image.is_floating_point():
            return self.layer(batch).view_as(image)
        white = torch.iinfo(image.dtype).max
        return (
            (self.layer(batch / white).clamp(0, 1) * white).round().to(image.dtype).view_as(image)
        )
