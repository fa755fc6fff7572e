"""The two least-squares problems that the FFT solves exactly."""

from collections.abc import Callable
from copy import copy

import torch
from torch import Tensor

from ._differences import differences_adjoint, differences_power
from ._fourier import from_spectrum, kernel_to_transfer, power, to_spectrum, transfer_to_kernel


def image_step(
    blurred: Tensor, kernel: Tensor, gradients: Tensor, penalty: Tensor | float
) -> Tensor:
    """The I that minimises ‖k ⊗ I − B‖² + β ‖∇I − G‖², with circular borders: equation 18.

    `gradients` is G, shaped as `differences` gives it, and `penalty` is β.

    >>> image_step(torch.eye(2), torch.ones(1, 1), torch.zeros(2, 2, 2), 0.125)
    tensor([[0.7500, 0.2500],
            [0.2500, 0.7500]])
    """
    return ImageStep(blurred, kernel).at(penalty)(gradients)


def kernel_step(
    latent_gradients: Tensor, blurred_gradients: Tensor, size: int, weight: Tensor | float
) -> Tensor:
    """The k that minimises ‖k ⊗ ∇I − ∇B‖² + γ ‖k‖², with circular borders: equation 20.

    The gradients are (B, C, 2, H, W) and `weight` is γ. The solution is as large as the image;
    its central (B, 1, size, size) taps are returned, neither clamped nor normalised.

    >>> edges = torch.eye(4).expand(1, 1, 2, 4, 4)
    >>> kernel_step(edges, edges, 3, 2.0).shape
    torch.Size([1, 1, 3, 3])
    """
    auto, cross = correlation_spectra(to_spectrum(latent_gradients), to_spectrum(blurred_gradients))
    return transfer_to_kernel(cross / (auto + weight), latent_gradients.shape[-2:], (size, size))


def correlation_spectra(latent: Tensor, blurred: Tensor) -> tuple[Tensor, Tensor]:
    """The two sums of equation 20, from the spectra of ∇I and ∇B."""
    conjugate = latent.conj().resolve_conj()

    def correlate(spectrum: Tensor) -> Tensor:
        products = (conjugate * spectrum).flatten(1, 2).split(1, 1)
        return sum(products[1:], products[0])  # far quicker than a complex reduction

    return correlate(latent), correlate(blurred)


class ImageStep:
    """Equation 18 for one kernel, with what depends on neither G nor β computed once."""

    def __init__(self, blurred: Tensor, kernel: Tensor | None = None) -> None:
        """Without a kernel, it is only ready for `with_kernel`."""
        self.shape = blurred.shape[-2:]
        self._blurred = to_spectrum(blurred)
        self._differences_power = _twice(differences_power(blurred))
        if kernel is not None:
            self._take(kernel)

    def with_kernel(self, kernel: Tensor) -> "ImageStep":
        """The same step for another k."""
        other = copy(self)
        other._take(kernel)
        return other

    def with_blurred(self, blurred: Tensor) -> "ImageStep":
        """The same step for another B."""
        other = copy(self)
        other._blurred = to_spectrum(blurred)
        other._data = _as_reals(self._conjugate * other._blurred)
        return other

    def _take(self, kernel: Tensor) -> None:
        self.transfer = kernel_to_transfer(kernel, self.shape)
        self._conjugate = self.transfer.conj().resolve_conj()
        self._kernel_power = _twice(power(self.transfer))
        self._data = _as_reals(self._conjugate * self._blurred)

    def spectrum_at(
        self, penalty: Tensor | float, damping: Tensor | float | None = None
    ) -> Callable[[Tensor], Tensor]:
        """The map from `pull` to F(I), where (kᵀk + β ∇ᵀ∇ + damping) I = kᵀB + β pull."""
        penalty = penalty if isinstance(penalty, Tensor) else self._data.new_full((), penalty)
        denominator = torch.addcmul(self._kernel_power, penalty, self._differences_power)
        if damping is not None:
            denominator = denominator + damping

        def spectrum(pull: Tensor) -> Tensor:
            numerator = torch.addcmul(self._data, penalty, _as_reals(to_spectrum(pull)))
            return torch.view_as_complex(numerator.div_(denominator).unflatten(-1, (-1, 2)))

        return spectrum

    def at(self, penalty: Tensor | float) -> Callable[[Tensor], Tensor]:
        """The map from G to I at one β, for the price of one transform pair a call."""
        spectrum = self.spectrum_at(penalty)
        return lambda gradients: from_spectrum(spectrum(differences_adjoint(gradients)), self.shape)


# Spectra are held as pairs of reals: torch would copy a real factor into a complex one each time.


def _as_reals(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).flatten(-2)


def _twice(real: Tensor) -> Tensor:
    return _as_reals(torch.complex(real, real))
