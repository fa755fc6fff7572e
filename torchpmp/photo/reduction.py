"""Where a large photo is cropped or shrunk before it is solved."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._settings import Settings
from ..functional._differences import inner_differences
from ..solvers.preprocessed import PreprocessedImage

_CELL = 16  # pixels, in the search for a region
_SMALLEST_REDUCED_KERNEL, _WIDEST_WINDOW = 22, 100
_FEWEST_REDUCED_PIXELS = 500_000


def richest_region(photo: PreprocessedImage, side: int | None) -> PreprocessedImage:
    """Of each photo, the window of at most `side` × `side` richest in edges."""
    height, width = photo.grey.shape[-2:]
    if side is None or max(height, width) <= side:
        return photo
    window = min(height, side), min(width, side)
    return photo.windows(*_richest_window(photo.grey.detach(), photo.valid, window), window)


def _richest_window(grey: Tensor, valid: Tensor, window: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """Its top and left, as (B, 1)."""
    cell = max(min(min(window) // 32, _CELL), 1)
    gradients = inner_differences(avg_pool2d(grey, cell))
    if 0 in gradients.shape:
        corner = grey.new_zeros(grey.shape[0], 1, dtype=torch.long)
        return corner, corner

    # The structure tensor's determinant, with each edge counted by its strength and not by the
    # square of it, so that a few lamps do not win.
    horizontal, vertical = gradients.unbind(2)
    moments = torch.cat((horizontal.square(), vertical.square(), horizontal * vertical), 1)
    whole = avg_pool2d(valid, cell)[..., :-1, :-1] > 0.99
    moments = moments * whole / ((moments[:, :1] + moments[:, 1:2]).sqrt() + 0.01)
    span = [max(length // cell - 1, 1) for length in window]
    hh, vv, hv = avg_pool2d(moments, span, 1).unbind(1)
    best = (hh * vv - hv * hv).flatten(1).argmax(1)[:, None]
    top = (best // hh.shape[-1] * cell).clamp_max(grey.shape[-2] - window[0])
    return top, (best % hh.shape[-1] * cell).clamp_max(grey.shape[-1] - window[1])


def working_reduction(image: Tensor, kernel_size: int, settings: Settings) -> int:
    """How far to shrink a large photo, whose finest octaves hold only noise after a long shake."""
    factor, pixels = 1, image.shape[-2:].numel()
    while (
        settings.reduce_large_photos
        and kernel_size >= 2 * factor * _SMALLEST_REDUCED_KERNEL
        and pixels >= (2 * factor) ** 2 * _FEWEST_REDUCED_PIXELS
    ):
        factor *= 2
    return factor


def estimating_reduction(photo: PreprocessedImage, kernel_size: int, settings: Settings) -> int:
    """The working one, or twice that: in a very wide window a path branches or loses its tail."""
    factor = working_reduction(photo.grey, kernel_size, settings)
    too_wide = settings.reduce_large_photos and kernel_size > factor * _WIDEST_WINDOW
    return 2 * factor if too_wide else factor


def chroma_reduction(photo: PreprocessedImage, kernel_size: int, settings: Settings) -> int:
    """Cameras store chroma at half size, so it reaches that limit an octave before luma does."""
    pixels = photo.grey.shape[-2] * photo.grey.shape[-1]
    large = kernel_size >= _SMALLEST_REDUCED_KERNEL and pixels >= _FEWEST_REDUCED_PIXELS
    return 2 if settings.reduce_large_photos and large else 1
