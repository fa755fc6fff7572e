"""The blurred image as one level of the pyramid sees it."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from ...functional import kernel_to_transfer, transfer_to_kernel
from ...functional._borders import convolve, crop_like, extend_for_kernel
from ...functional._differences import inner_differences
from ...functional._fourier import power, to_spectrum
from ...functional._kernels import PLANE
from ...functional._resampling import gaussian_kernel, offsets, shrink
from ...functional._thresholds import squared_magnitude
from ..description import Description
from .fit import lag_grid

_UNIT_AREA = 144**2
_RIM = 0.3  # of the kernel's size


class Observation(NamedTuple):
    """What stays fixed through a level."""

    scale: float
    image: Tensor
    periodic: Tensor
    gradient_spectrum: Tensor  # F(∇B), weighted
    gradient_power: Tensor  # its power, smoothed, on the kernel's lag grid
    usable: Tensor  # zero at the gradients near highlights
    edge_weights: Tensor  # on the latent image's gradients
    noise: Tensor
    area: float  # factor on the weights that keep a kernel smooth

    def inside(self, gradients: Tensor) -> Tensor:
        """The gradients that lie between two pixels of the image, and not in its extension."""
        return crop_like(gradients, self.image)[..., :-1, :-1]


def observe(
    photo: Description, scale: float, kernel_size: int, balanced: bool, skip_highlights: bool
) -> Observation:
    image = shrink(photo.grey, scale)
    periodic = extend_for_kernel(image, (kernel_size, kernel_size))
    shape, gradients = periodic.shape[-2:], inner_differences(image)

    usable = image.new_ones(())
    if skip_highlights:
        usable = 1 - shrink(photo.highlights, scale)[:, None, :, :-1, :-1]
    weights = edge_weights = usable
    if balanced:
        weights = usable * _evened(gradients, kernel_size)
        # Part of the blur of an edge near the border lies outside the photo.
        edge_weights = weights * interior(gradients, int(_RIM * kernel_size))
    spectrum = to_spectrum(gradients * weights, shape)
    # The latent image echoes the last kernel's faults in every pixel, so more pixels do not
    # average them out, and a fixed weight would let a large image's kernel break into beads.
    area = max(image.shape[-2] * image.shape[-1] / _UNIT_AREA, 1)
    smoothed = _smoothed_power(spectrum, shape, kernel_size)
    return Observation(
        scale, image, periodic, spectrum, smoothed, usable, edge_weights, photo.noise * scale, area
    )


def interior(gradients: Tensor, rim: int) -> Tensor:
    """Ones, with zeros within `rim` of the border. At least half of each side stays."""
    height, width = gradients.shape[-2:]
    rim = min(rim, height // 4, width // 4)
    return pad(gradients.new_ones(height - 2 * rim, width - 2 * rim), (rim,) * 4)


def _evened(gradients: Tensor, kernel_size: int) -> Tensor:
    """Weights that quieten the busiest places, so that no one structure decides the kernel."""
    window = gaussian_kernel(kernel_size / 2, 2 * kernel_size + 1, gradients)
    energy = convolve(squared_magnitude(gradients), window).relu()
    return (energy / (energy.mean(PLANE, keepdim=True) + 1e-12) + 0.5).rsqrt()


def _smoothed_power(spectrum: Tensor, shape: Sequence[int], kernel_size: int) -> Tensor:
    """Bartlett's estimate of the power spectrum, from the lags that a kernel can span."""
    lags = 2 * kernel_size - 1
    autocorrelation = transfer_to_kernel(power(spectrum).sum(2), shape, (lags, lags))
    taper = 1 - offsets(lags, autocorrelation).abs() / kernel_size
    tapered = autocorrelation * taper * taper[:, None]
    return kernel_to_transfer(tapered, lag_grid(kernel_size)).real.relu()
