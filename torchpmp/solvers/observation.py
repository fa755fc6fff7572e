"""The blurred image as one level of the pyramid sees it."""

from typing import NamedTuple

from torch import Tensor

from ..functional._borders import crop_like, extend_for_kernel
from ..functional._differences import inner_differences
from ..functional._fourier import to_spectrum
from ..functional._resampling import shrink

_UNIT_AREA = 144**2


class Observation(NamedTuple):
    """What stays fixed through a level."""

    image: Tensor
    periodic: Tensor
    gradient_spectrum: Tensor  # F(∇B)
    usable: Tensor | None  # zero at the gradients near highlights
    noise: Tensor
    area: float  # factor on the weights that keep a kernel smooth

    def inside(self, gradients: Tensor) -> Tensor:
        """The gradients that lie between two pixels of the image, and not in its extension."""
        return crop_like(gradients, self.image)[..., :-1, :-1]


def observe(
    grey: Tensor,
    highlights: Tensor | None,
    noise: Tensor,
    scale: float,
    kernel_size: int,
) -> Observation:
    image = shrink(grey, scale)
    periodic = extend_for_kernel(image, (kernel_size, kernel_size))

    usable = None if highlights is None else 1 - shrink(highlights, scale)[:, None, :, :-1, :-1]
    gradients = inner_differences(image)
    spectrum = to_spectrum(gradients if usable is None else gradients * usable, periodic.shape[-2:])
    # The latent image echoes the last kernel's faults in every pixel, so more pixels do not
    # average them out, and a fixed weight would let a large image's kernel break into beads.
    area = max(image.shape[-2] * image.shape[-1] / _UNIT_AREA, 1)
    return Observation(image, periodic, spectrum, usable, noise * scale, area)
