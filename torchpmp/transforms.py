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
    Alpha, which is the last of a tensor's two or four channels, stays as it is. So do wholly
    transparent pixels, which a `PMPDeblur` also gets as its mask.

    Args:
        layer: A kernel size for a new `PMPDeblur`, or a layer of your own.
        bands: A tensor's channels are unrelated bands, and none is alpha. A `PMPDeblur` of your
            own may say so itself.
        **options: That new layer's other arguments.

    >>> image, label = Deblur(7, preset="fast")(tv_tensors.Image(torch.rand(3, 40, 40)), 5)
    >>> type(image).__name__, label
    ('Image', 5)
    """

    bands = False  # for a pickled transform that has none

    def __init__(
        self, layer: KernelSize | nn.Module = "auto", *, bands: bool = False, **options: Any
    ) -> None:
        super().__init__()
        if isinstance(layer, nn.Module) and options:
            raise TypeError(f"{', '.join(options)} would be ignored: set it on your layer")
        if not isinstance(layer, nn.Module):
            layer = PMPDeblur(layer, bands=bands, **options)
        self.layer, self.bands = layer, bands

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            return self._restore_picture(inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._restore_tensor(inpt.as_subclass(Tensor)), like=inpt)
        is_image = type(inpt) is Tensor and inpt.ndim > 1
        return self._restore_tensor(inpt) if is_image else inpt

    def _restore_picture(self, picture: Image.Image) -> Image.Image:
        if picture.mode in ("P", "PA", "1"):
            picture = picture.convert({"PA": "RGBA", "1": "L"}.get(picture.mode))
        stored, visible = np.atleast_3d(np.array(picture)), None
        colours = stored[..., :-1] if picture.mode.endswith(("A", "a")) else stored
        if picture.has_transparency_data:  # alpha, or one colour that stands for none
            alpha = picture.convert("RGBA") if "transparency" in picture.info else stored
            visible = torch.from_numpy(np.array(alpha)[None, ..., -1] > 0)
        image = torch.from_numpy(colours.astype(colours.dtype.char)).movedim(-1, 0)
        colours[...] = self._restore(image, visible).detach().movedim(0, -1).numpy()
        return Image.frombytes(picture.mode, picture.size, stored.tobytes())

    def _restore_tensor(self, image: Tensor) -> Tensor:
        if image.ndim > 4:
            return self._restore_tensor(image.flatten(0, -4)).view_as(image)
        bands = self.bands or (isinstance(self.layer, PMPDeblur) and self.layer.settings.bands)
        if bands or image.ndim < 3 or image.shape[-3] not in (2, 4):
            return self._restore(image, None)
        colours, alpha = image.tensor_split([-1], -3)
        return torch.cat((self._restore(colours, alpha != 0), alpha), -3)

    def _restore(self, image: Tensor, visible: Tensor | None) -> Tensor:
        def solve(blurred: Tensor) -> Tensor:
            masked = visible is not None and isinstance(self.layer, PMPDeblur)
            restored = self.layer(blurred, mask=visible) if masked else self.layer(blurred)
            restored = restored.view_as(blurred)
            return restored if visible is None else restored.where(visible, blurred)

        # No gradient can pass through integers, or out of a loader's worker.
        with_gradient = image.is_floating_point() and get_worker_info() is None
        with torch.set_grad_enabled(with_gradient and torch.is_grad_enabled()):
            if image.is_floating_point():
                return solve(image)
            limits = torch.iinfo(image.dtype)
            scaled = image.float() / limits.max
            change = (solve(scaled) - scaled).double() * limits.max
            # In float64 the largest int64 rounds up, and would wrap.
            values = (image.double() + change).clamp(limits.min, math.nextafter(limits.max, 0))
            return values.round().to(image.dtype)
