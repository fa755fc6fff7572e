"""What the candidates see of the images, and the windows in which their kernels lie."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._settings import Settings
from ...solvers.preprocessed import PreprocessedImage, joined
from ...solvers.pyramid import Level
from ..reduction import estimating_reduction, richest_region

# Few sizes, so that many images share each, and with it their launches and FFT plans.
WINDOWS = (25, 35, 49, 69, 97, 137, 193, 273, 385, 545, 771)
_ROOM = 1.15, 4  # a factor and pixels, by which a window exceeds the shake
_TRIAL_WINDOW, _NARROWEST_TRIAL_WINDOW, _WINDOWS_A_SIDE = 33, 15, 10
TRIAL_REGION = 352
_KERNELS_A_REGION = 5
_SMALL = 180**2  # pixels: half of such a view is too little to judge a kernel by


class Views(NamedTuple):
    """A batch of regions of one shape."""

    photo: PreprocessedImage
    octave: Tensor  # for each, the image's pixels to one of the view's
    factor: int  # the least of those

    @classmethod
    def of(cls, photo: PreprocessedImage, factor: int) -> "Views":
        """One for each image, of a `photo` that has been reduced by `factor`."""
        return cls(photo, photo.grey.new_full(photo.grey.shape[:1], factor), factor)


def view_for(photo: PreprocessedImage, size: int, settings: Settings) -> tuple[Views, int]:
    """Each image's region for a window of `size`, and that window in the region's pixels."""
    factor = estimating_reduction(photo, size, settings)
    window, side = -(-size // factor) | 1, settings.region_size
    side = side and max(side, _KERNELS_A_REGION * window)
    return Views.of(richest_region(photo.colourless().reduced(factor), side), factor), window


def octaves(photo: PreprocessedImage) -> tuple[Views, int]:
    """Every image at each octave, coarsest first, and the one window that is tried on them all.

    A long shake is a short one in a smaller copy of the photo.
    """
    shortest = min(photo.grey.shape[-2:])
    window = min(_TRIAL_WINDOW, max(shortest // _WINDOWS_A_SIDE, _NARROWEST_TRIAL_WINDOW))
    window = min(window, widest_window(photo)) | 1
    copies, factor = [photo.colourless()], 2
    while factor * window <= min(shortest / 3.5, max(180, shortest / 4.5)):
        copies.append(copies[-1].reduced(2))
        factor *= 2
    regions = [richest_region(copy, TRIAL_REGION) for copy in copies]
    shape = regions[0].grey.shape[-2:]
    views = [Views.of(each.padded(shape), 2**n) for n, each in enumerate(regions)][::-1]
    photos, factors, _ = zip(*views)
    return Views(joined(photos), torch.cat(factors), 1), window


def trial_levels(view: PreprocessedImage, levels: list[Level]) -> tuple[list[Level], int]:
    """The levels that all candidates run through, and the reduction at which they are then judged.

    At half size a kernel has found its shape or failed to, at little cost.
    """
    coarse = up_to_half_size(levels)
    return (coarse, 2) if coarse and view.grey.shape[-2:].numel() > _SMALL else (levels, 1)


def up_to_half_size(levels: list[Level]) -> list[Level]:
    return [level for level in levels if level.depth >= 2]


def widest_window(photo: PreprocessedImage) -> int:
    return max(min(photo.grey.shape[-2:]) * 2 // 5, 3) | 1


def window_for(span: float, photo: PreprocessedImage) -> int:
    """The window for a shake that spans so many pixels. No shake needs none."""
    return min(rounded_up(_ROOM[0] * span + _ROOM[1]), widest_window(photo)) if span else 0


def rounded_up(size: float) -> int:
    return next((window for window in WINDOWS if window >= size), int(size) | 1)
