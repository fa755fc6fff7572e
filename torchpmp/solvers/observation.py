"""The blurred image as one level of the pyramid sees it."""

from typing import NamedTuple

from torch import Tensor

from ..functional._borders import crop_like, extend_for_kernel
from ..functional._differences import inner_differences
from ..functional._fourier import to_spectrum
from ..functional._resampling import shrink


class Observation(NamedTuple):
    """What stays fixed through a level."""

    image: Tensor
    periodic: Tensor
    gradient_spectrum: Tensor  # F(∇B)
    usable: Tensor | None  # zero at the gradients near highlights
    noise: Tensor

    def inside(self, gradients: Tensor) -> Tensor:
        """The gradients that lie between two pixels of the image, and not in its extension."""
        return crop_like(gradients, self.image)[..., :-1, :-1]


def observe(
    grey: Tensor, highlights: Tensor | None, noise: Tensor, scale: float, kernel_size: int
) -> Observation:
    image = shrink(grey, scale)
    periodic = extend_for_kernel(image, (kernel_size, kernel_size))
    spectrum = to_spectrum(inner_differences(image), periodic.shape[-2:])
    usable = None if highlights is None else 1 - shrink(highlights, scale)[:, None, :, :-1, :-1]
    return Observation(image, periodic, spectrum, usable, noise * scale)
