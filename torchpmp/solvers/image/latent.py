"""The latent image for a given kernel: Algorithms 1 and 3. Images here are already periodic."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._settings import MOST_STEPS
from ...functional import differences, differences_adjoint
from ...functional._closed_form import ImageStep
from ...functional._fourier import from_spectrum
from ...functional._thresholds import keep_strong

Prior = Callable[[Tensor], Tensor]
Shrink = Callable[[Tensor, Tensor | float], Tensor]

MAX_PENALTY = 1e5
_PRIOR_PENALTIES = (0.125, 2.0, 8.0)  # ρ of Algorithm 3: start, growth and limit


def by_thresholding(
    blurred: Tensor,
    solve: ImageStep,
    weight: Tensor | float,
    penalties: Sequence[Tensor | float],
    *,
    inner_steps: int = 1,
    prior: Prior | None = None,
    shrink: Shrink = keep_strong,
) -> Tensor:
    """Algorithm 1. Without `prior` it is L0 deconvolution; with a soft `shrink`, TV."""
    latent = blurred
    for penalty in penalties:
        image_step, threshold = solve.at(penalty), _ratio(weight, penalty)
        for _ in range(inner_steps):
            if prior is not None:
                latent = prior(latent)  # (12) to (14)
            latent = image_step(shrink(differences(latent), threshold))  # (16), (18)
    return latent


def by_half_quadratic(
    blurred: Tensor,
    solve: ImageStep,
    weight: Tensor | float,
    penalties: Sequence[Tensor | float],
    *,
    inner_steps: int = 1,
    prior: Prior,
    shrink: Shrink = keep_strong,
) -> Tensor:
    """Algorithm 3, where the prior's pixels enter the image step as a penalty.

    The inner loop takes turns between those pixels and the rest, and converges to the minimum of
    equation 26. Stopped after one turn, it is the approximation of equation 29.
    """
    latent = blurred
    for rho in growing(*_PRIOR_PENALTIES):
        target = prior(latent)  # Pᵀ(Z), (23)
        pinned = target != latent
        for penalty in penalties:
            gradients = shrink(differences(latent), _ratio(weight, penalty))  # (24)
            pull = differences_adjoint(gradients)
            spectrum = solve.spectrum_at(penalty, rho)
            for _ in range(inner_steps):
                anchor = torch.where(pinned, target, latent)  # (27), (28)
                latent = from_spectrum(spectrum(pull + rho / penalty * anchor), solve.shape)
    return latent


def growing(start: float, growth: float, limit: float) -> list[float]:
    """start, start · growth, ... while below `limit`; at least the first."""
    count = min(max(math.ceil(math.log(limit / start, growth)), 1), MOST_STEPS)
    return [start * growth**index for index in range(count)]


def _ratio(weight: Tensor | float, penalty: Tensor | float) -> Tensor | float:
    """μ / β. One for each image needs a fifth axis to meet the gradients."""
    ratio = weight / penalty
    return ratio[..., None] if isinstance(ratio, Tensor) and ratio.ndim else ratio
