"""Deblurring as a step of a torchvision pipeline. `import torchpmp` does not load this module."""

import math
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import get_worker_info
from torchvision import tv_tensors
from torchvision.transforms import v2

from ._checks import KernelSize
from .nn import PMPDeblur

__all__ = ["Deblur"]


class Deblur(v2.Transform):
    """Restores the images and videos of a sample, and passes its labels, boxes and masks through.

    Each comes back in its own type and dtype, Pillow's images and integer tensors too.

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
            return self._restore_picture(inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._restore(inpt.as_subclass(Tensor)), like=inpt)
        is_image = type(inpt) is Tensor and inpt.ndim > 1
        return self._restore(inpt) if is_image else inpt

    def _restore_picture(self, picture: Image.Image) -> Image.Image:
        if picture.mode in ("P", "PA", "1"):
            picture = picture.convert({"PA": "RGBA", "1": "L"}.get(picture.mode))
        stored = np.atleast_3d(np.array(picture))
        colours = stored[..., :-1] if picture.mode.endswith("A") else stored
        image = torch.from_numpy(colours.astype(colours.dtype.char)).movedim(-1, 0)
        colours[...] = self._restore(image).detach().movedim(0, -1).numpy()
        return Image.frombytes(picture.mode, picture.size, stored.tobytes())

    def _restore(self, image: Tensor) -> Tensor:
        batch = image.flatten(0, -4) if image.ndim > 4 else image
        # No gradient can pass through integers, or out of a loader's worker.
        with_gradient = image.is_floating_point() and get_worker_info() is None
        with torch.set_grad_enabled(with_gradient and torch.is_grad_enabled()):
            if image.is_floating_point():
                return self.layer(batch).view_as(image)
            limits = torch.iinfo(image.dtype)
            scaled = batch.float() / limits.max
            change = (self.layer(scaled) - scaled).double() * limits.max
            # In float64 the largest int64 rounds up, and would wrap.
            values = (batch.double() + change).clamp(limits.min, math.nextafter(limits.max, 0))
            return values.round().to(image.dtype).view_as(image)
