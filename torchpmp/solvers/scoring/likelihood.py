"""A blurred image seen through one candidate kernel, for judging that kernel without the truth."""

from collections.abc import Sequence

from torch import Tensor

from ...functional import kernel_to_transfer
from ...functional._borders import crop_like, extend_for_kernel
from ...functional._differences import differences_power, inner_differences
from ...functional._fourier import from_spectrum, power, to_spectrum
from ...functional._kernels import PLANE
from ...functional._thresholds import squared_magnitude


class InverseFilter:
    """Filters one image in several ways, with its spectrum computed once."""

    def __init__(self, grey: Tensor, noise: Tensor, kernel_size: Sequence[int]) -> None:
        periodic = extend_for_kernel(grey, kernel_size)
        self.noise, self.roughness = noise, differences_power(periodic)
        self._grey, self._spectrum, self._shape = grey, to_spectrum(periodic), periodic.shape[-2:]

    def transfer(self, kernel: Tensor) -> Tensor:
        return kernel_to_transfer(kernel, self._shape)

    def gradient_energy(self, response: Tensor) -> Tensor:
        """|∇|² at each pixel of the image after a filter."""
        image = crop_like(from_spectrum(self._spectrum * response, self._shape), self._grey)
        return squared_magnitude(inner_differences(image))[:, :, 0]

    def undone(self, kernel: Tensor, softness: Tensor | float) -> Tensor:
        """Gradient energy after undoing `kernel`, in the band that `softness` leaves.

        The inverse filter is scaled to keep volume, so the logarithm of these gradients' size is a
        negative log-likelihood: the truer the kernel, the sparser and smaller they are.
        """
        transfer = self.transfer(kernel)
        passed, band = power(transfer), (-softness * self.roughness).exp()
        gain = (passed + 1.5e-3 + (self.noise / 0.05).square() * self.roughness).rsqrt()
        volume = (gain.log() * band).sum(PLANE, keepdim=True) / band.sum(PLANE, keepdim=True)
        phase = transfer.conj() * (passed + 1e-4).rsqrt()
        return self.gradient_energy(gain * band / volume.exp() * phase)
