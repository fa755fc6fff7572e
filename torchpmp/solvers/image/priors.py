"""Prior steps: each pushes the local minima of a latent image towards zero."""

from torch import Tensor

from ...functional import dark_channel, hard_threshold
from ...functional._minima import dilate, locate_minima
from ...functional._thresholds import reaches

_MAX_HARD_THRESHOLD = 0.1


def threshold_patch_minima(
    latent: Tensor, patch_size: int, threshold: Tensor | float, soft: bool, temperature: float = 0
) -> Tensor:
    """Equations 12 to 14: I ∘ (1 − M) + Pᵀ(threshold(P(I)))."""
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
        sparse = minima * reaches(depths, _at_least(mean, threshold), temperature / 2)
    return pixels.scatter(1, places, sparse).view_as(latent)


def threshold_dark_channel(latent: Tensor, patch_size: int, threshold: Tensor | float) -> Tensor:
    """Dᵀ(threshold(D(I))) + the other pixels: the image on the right of equation 29."""
    # A pixel is some patch's minimum just when it equals the highest minimum around it.
    darkest = latent == dilate(dark_channel(latent.detach(), patch_size), patch_size // 2)
    return hard_threshold(latent, threshold).where(darkest, latent)


def _at_least(value: Tensor, floor: Tensor | float) -> Tensor:
    """max(value, floor). The floor gets the gradient even when idle, so that λ can still learn."""
    if not (isinstance(floor, Tensor) and floor.requires_grad):
        return value.clamp_min(floor)
    return value.maximum(floor.detach()) + (floor - floor.detach())
