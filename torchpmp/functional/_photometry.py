"""What a photo's values say about the light: luma, chroma, clipping and noise."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

_RED, _GREEN, _BLUE = 0.299, 0.587, 0.114
_CLIP_LEVEL = 0.98
_NOISE_BLOCK = 8


def luma(image: Tensor) -> Tensor:
    """BT.601 luma of an RGB image; the mean of the channels of any other."""
    if image.shape[1] != 3:
        return image.mean(1, keepdim=True)
    red, green, blue = image.split(1, 1)
    return (_RED * red).add_(green, alpha=_GREEN).add_(blue, alpha=_BLUE)


def split_colour(image: Tensor) -> tuple[Tensor, Tensor]:
    """Luma, and the differences from it of red and blue."""
    grey = luma(image)
    return grey, image[:, ::2] - grey


def merge_colour(grey: Tensor, chroma: Tensor) -> Tensor:
    """Undo `split_colour`."""
    red, blue = chroma.split(1, 1)
    return torch.cat((red, (_RED * red + _BLUE * blue) / -_GREEN, blue), 1) + grey


def clipped(image: Tensor) -> Tensor:
    """One where a value has reached white, else zero."""
    return (image.detach() >= _CLIP_LEVEL).to(image.dtype)


def apply_gamma(image: Tensor, gamma: float) -> Tensor:
    """image ** gamma, with a finite derivative at black."""
    return image if gamma == 1 else image.clamp_min(1e-6) ** gamma


def noise_level(grey: Tensor) -> Tensor:
    """The standard deviation of each image's noise, as (B, 1, 1, 1).

    Second differences along both axes remove nearly all of a blurred picture and scale white
    noise by 6 (Immerkær, 1996).
    """
    if min(grey.shape[-2:]) < 3:
        return grey.new_zeros(grey.shape[0], 1, 1, 1)
    return typical_amplitude(grey.diff(2, -1).diff(2, -2)) / 6


def typical_amplitude(residual: Tensor) -> Tensor:
    """The median root mean square of small blocks, which edges and highlights do not sway."""
    block = min(_NOISE_BLOCK, *residual.shape[-2:])
    energies = avg_pool2d(residual.square(), block).flatten(1).sort(stable=True).values
    return (energies[:, energies.shape[1] // 2] + 1e-12).sqrt().view(-1, 1, 1, 1)
