"""Prior steps: each pushes the local minima of a latent image towards zero."""

from torch import Tensor

from ._minima import dark_channel, dilate, locate_minima
from ._thresholds import hard_threshold, threshold_gate, wants_gradient

_MAX_HARD_THRESHOLD = 0.1


def threshold_patch_minima(
    latent: Tensor, patch_size: int, threshold: Tensor | float, soft: bool, temperature: float = 0
) -> Tensor:
    """Equations 12 to 14: I ∘ (1 − M) + Pᵀ(threshold(P(I))), for (B, C, H, W) images.

    `threshold` is λ. Unless it is `soft`, it rises to the minima's mean, up to 0.1.
    """
    pixels = latent.flatten(1)
    places = locate_minima(latent, patch_size).flatten(1)
    minima = pixels.gather(1, places)
    if soft:
        sparse = (minima - threshold).relu()
    else:
        # The patches' mean magnitude, held between λ and the ceiling.
        depths = minima.abs()
        mean = depths.mean(1, keepdim=True).clamp_max(_MAX_HARD_THRESHOLD)
        mean = mean if temperature else mean.detach()
        # The temperature is one of squared magnitudes.
        sparse = minima * threshold_gate(depths, _at_least(mean, threshold), temperature / 2)
    return pixels.scatter(1, places, sparse).view_as(latent)


def threshold_dark_channel(latent: Tensor, patch_size: int, threshold: Tensor | float) -> Tensor:
    """Dᵀ(threshold(D(I))) + the other pixels: the image on the right of equation 29."""
    # A pixel is some patch's minimum just when it equals the highest minimum around it.
    darkest = latent == dilate(dark_channel(latent.detach(), patch_size), patch_size // 2)
    return hard_threshold(latent, threshold).where(darkest, latent)


def _at_least(value: Tensor, floor: Tensor | float) -> Tensor:
    """max(value, floor). The floor gets the gradient even when idle, so that λ can still learn."""
    if not (isinstance(floor, Tensor) and wants_gradient(floor)):
        return value.clamp_min(floor)
    return value.maximum(floor.detach()) + (floor - floor.detach())
