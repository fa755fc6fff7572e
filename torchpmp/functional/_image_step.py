"""The latent image for a given kernel and given gradients: equation 18."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._constants import per_shape
from ._differences import differences_adjoint, differences_power
from ._fourier import as_factor, correlate, from_spectrum, kernel_to_spectrum, power, to_spectrum


class ImageEquations(NamedTuple):
    """The spectra in equation 18 that depend on neither G nor β."""

    kernel_power: Tensor  # |F(k)|²
    roughness: Tensor  # |F(∇)|²
    data: Tensor  # F(kᵀB)

    @classmethod
    def of(cls, blurred: Tensor, kernel: Tensor) -> "ImageEquations":
        transfer = kernel_to_spectrum(kernel, blurred.shape[-2:])
        data = correlate(to_spectrum(blurred), transfer)
        return cls.on(blurred.shape[-2:], as_factor(power(transfer)), data)

    @classmethod
    def on(cls, shape: torch.Size, kernel_power: Tensor, data: Tensor) -> "ImageEquations":
        return cls(kernel_power, _roughness(*shape, data), data)

    def solve(
        self, pull: Tensor | None, penalty: Tensor, damping: Tensor | float | None = None
    ) -> Tensor:
        """F(I), where (kᵀk + β ∇ᵀ∇ + damping) I = kᵀB + β pull."""
        denominator = torch.addcmul(self.kernel_power, penalty, self.roughness)
        if damping is not None:
            denominator = denominator + damping
        if pull is None:
            return self.data / denominator
        return torch.addcmul(self.data, penalty, to_spectrum(pull)).div_(denominator)


def image_step(
    blurred: Tensor,
    kernel: Tensor,
    gradients: Tensor,
    penalty: Tensor | float,
    *,
    anchor: Tensor | None = None,
    anchor_weight: float = 1.0,
    equations: ImageEquations | None = None,
) -> Tensor:
    """The I that minimises ‖k ⊗ I − B‖² + β ‖∇I − G‖², with circular borders: equation 18.

    `gradients` is G, shaped as `differences` gives it, and `penalty` is β. An `anchor` A adds
    `anchor_weight` ‖I − A‖², as in equation 28. A solver passes the `equations` that it has kept
    for this B and k.

    >>> image_step(torch.eye(2), torch.ones(1, 1), torch.zeros(2, 2, 2), 0.125)
    tensor([[0.7500, 0.2500],
            [0.2500, 0.7500]])
    """
    shape, pull = blurred.shape[-2:], differences_adjoint(gradients)
    penalty = penalty if isinstance(penalty, Tensor) else blurred.new_full((), penalty)
    if equations is None:
        equations = ImageEquations.of(blurred, kernel)
    if anchor is None:
        return from_spectrum(equations.solve(pull, penalty), shape)
    pull = pull + anchor_weight / penalty * anchor
    return from_spectrum(equations.solve(pull, penalty, anchor_weight), shape)


@per_shape
def _roughness(height: int, width: int, like: Tensor) -> Tensor:
    return as_factor(differences_power(height, width, like))
