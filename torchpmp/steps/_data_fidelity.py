"""The data term, for one blurred photo or several frames of one scene."""

from torch import Tensor
from torch.nn.functional import normalize

from ..functional._batches import unfold
from ..functional._fourier import (
    as_factor,
    conjugate,
    from_spectrum,
    kernel_to_spectrum,
    multiply,
    power,
    to_spectrum,
)
from ..functional._image_step import ImageEquations


class DataFidelity:
    """Σₜ wₜ ‖kₜ ⊗ I − Bₜ‖², over the T frames of each image I. A photo is one frame.

    The weights wₜ go as the inverse of each frame's noise variance, and sum to one.

    Args:
        blurred: (B, T, C, H, W), taken to be periodic.
        kernel: (B, T, 1, h, w).
        mask: (B, T, 1, H, W): how far each pixel counts.
        noise: (B, T, 1, 1, 1): its standard deviation.
        spectrum: That of `blurred`, if it is at hand.

    >>> import torch
    >>> one = torch.ones(1, 1, 1, 1, 1)
    >>> DataFidelity(3 * one, one, one, one).energy(torch.ones(1, 1, 1, 1))
    tensor([4.])
    """

    def __init__(
        self,
        blurred: Tensor,
        kernel: Tensor,
        mask: Tensor,
        noise: Tensor,
        spectrum: Tensor | None = None,
    ) -> None:
        self.blurred, self.kernel, self.mask, self.noise = blurred, kernel, mask, noise
        self._transfer = kernel_to_spectrum(kernel, blurred.shape[-2:])
        self._adjoint = conjugate(self._transfer)
        self._equations = ImageEquations.on(
            blurred.shape[-2:],
            as_factor(self._mean(power(self._transfer))),
            self._correlated(to_spectrum(blurred) if spectrum is None else spectrum),
        )

    def equations(self, blurred: Tensor | None = None) -> ImageEquations:
        """The terms of equation 18, for these frames or for others in their place.

        An FFT cannot leave pixels out, so those under the mask count here as they are.
        """
        if blurred is None:
            return self._equations
        return self._equations._replace(data=self._correlated(to_spectrum(blurred)))

    def energy(self, latent: Tensor) -> Tensor:
        """(B,): its value for (B, C, H, W) images, over the pixels that count."""
        return self.squared_errors(latent).sum((1, 2, 3))

    def squared_errors(self, latent: Tensor) -> Tensor:
        """Each pixel's share in the `energy`."""
        return self._mean(self.mask * (self.reblurred(to_spectrum(latent)) - self.blurred).square())

    def reblurred(self, spectrum: Tensor) -> Tensor:
        """kₜ ⊗ I, shaped as `blurred`, from the spectrum of I."""
        return from_spectrum(multiply(spectrum[:, None], self._transfer), self.blurred.shape[-2:])

    def _correlated(self, spectra: Tensor) -> Tensor:
        return self._mean(multiply(self._adjoint, spectra))

    def _mean(self, frames: Tensor) -> Tensor:
        if frames.shape[1] == 1:
            return frames.squeeze(1)
        return (frames * _frame_weights(self.noise)).sum(1)


def _frame_weights(noise: Tensor) -> Tensor:
    """wₜ, from the (B, T, ...) noise."""
    return normalize((noise.square() + 1e-8).reciprocal(), 1, 1)


def mean_of_frames(planes: Tensor, noise: Tensor, frames: int) -> Tensor:
    """Each image's weighted mean, from the planes and the noise of its frames, as (B · T, ...)."""
    if frames == 1:
        return planes
    return (unfold(planes, frames) * _frame_weights(unfold(noise, frames))).sum(1)


def joint_noise(noise: Tensor, frames: int) -> Tensor:
    """That of each image's weighted mean, from the (B · T, 1, 1, 1) noise of its frames."""
    if frames == 1:
        return noise
    noise = unfold(noise, frames)
    return ((_frame_weights(noise) * noise).square().sum(1) + 1e-12).sqrt()


def prior_share(noise: Tensor, frames: int) -> Tensor:
    """(B, 1, 1, 1): a factor on the weight of total variation, for the mean of so many frames.

    That weight goes about as the noise, where the data term of T frames asks for 1 / T of it.
    """
    return _frame_weights(unfold(noise, frames)).square().sum(1) ** 0.7
