"""What the steps on the kernel need of the blurred image, which is the same all through a level."""

from typing import NamedTuple

from torch import Tensor

from ..functional._borders import interior, local_mean
from ..functional._differences import at_differences, inner_differences
from ..functional._fourier import (
    as_spectrum,
    near_origin,
    power,
    relative_power,
    to_spectrum,
)
from ..functional._kernel_step import lag_grid, smoothed_power
from ..functional._kernels import PLANE
from ..functional._minima import dilate
from ..functional._photometry import masked_mean
from ..functional._thresholds import squared_magnitude

_UNIT_AREA = 144**2


class BlurredGradients(NamedTuple):
    """∇B, and how far each of its values counts."""

    gradients: Tensor
    contrast: Tensor  # their root mean square
    spectrum: Tensor  # F(∇B), weighted
    power: Tensor  # its relative power, smoothed, on the kernel's lag grid
    usable: Tensor  # zero at the gradients that were clipped or not seen
    edge_weights: Tensor  # on the latent image's gradients
    area: Tensor  # a factor on the weights that keep a kernel smooth

    @classmethod
    def of(
        cls,
        image: Tensor,
        mask: Tensor,
        clipped: Tensor | None,
        weights: Tensor | None,
        border: int,
        size: int,
        shape: tuple[int, ...],
    ) -> "BlurredGradients":
        """Of an image without its margin, for kernels of `size` and FFTs of `shape`."""
        surrounded = local_mean(mask, size / 4, size)
        usable = mask * (3 * surrounded - 1.9).clamp(0, 1)  # a mask's edge is a border too
        weights = at_differences(usable) * (1 if weights is None else weights)
        gradients = inner_differences(image)
        spectrum = to_spectrum(gradients * weights, shape)
        lags = near_origin(as_spectrum(power(spectrum).sum(2)), shape, lag_grid(size))
        energy = masked_mean(squared_magnitude(gradients), at_differences(mask))
        return cls(
            gradients=gradients,
            contrast=(energy[:, 0] + 1e-6).sqrt(),
            spectrum=spectrum,
            power=relative_power(smoothed_power(lags, size)),
            usable=at_differences(usable if clipped is None else usable * (1 - dilate(clipped, 1))),
            edge_weights=weights * interior(gradients, border),
            # The latent image echoes the last kernel's faults in every pixel, so more pixels do not
            # average them out, and a fixed weight would let a large image's kernel break up.
            area=(mask.sum(PLANE, keepdim=True) / _UNIT_AREA).clamp_min(1),
        )
