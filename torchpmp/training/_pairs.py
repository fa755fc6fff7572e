"""A user's own blurred and sharp pairs."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from cachetools import LRUCache, cached
from torch import Tensor

from ..functional._kernels import fit_window
from ..io import PairFiles, find_pairs, on_one_scale, read_kernel, read_photo, to_rgb
from .simulation.photos import Shot, Shots

_CACHED_BYTES = 2**29  # in each process


class PairedPhotos(Shots):
    """Random crops of your own pairs: `(blurred, sharp, kernel)`, as `ShakenPhotos` gives them.

    Args:
        folder: It holds `blurred/`, `sharp/` and perhaps `kernels/`, with matching names. A pair
            must be aligned to within a few pixels. Where it has no kernel, that is all zeros.
        size: Side of the (3, size, size) crops.
        kernel_size: Side of the (1, n, n) kernels.
        length: Number of items.
    """

    def __init__(
        self,
        folder: str | Path | Sequence[PairFiles],
        size: int = 192,
        kernel_size: int = 31,
        *,
        length: int = 1000,
        seed: int = 0,
    ) -> None:
        super().__init__(size, kernel_size, length, seed)
        self.pairs = find_pairs(Path(folder)) if isinstance(folder, str | Path) else list(folder)
        self._cache: LRUCache[PairFiles, Any] = LRUCache(_CACHED_BYTES, getsizeof=_bytes)

    def shot(self, index: int) -> Shot:
        """The item, with a gamma of zero: its tone curve is not known."""
        rng = random.Random(f"{self.seed}/{index}")
        files = rng.choice(self.pairs)
        blurred, sharp, kernel = cached(self._cache)(_load)(files)
        if min(sharp.shape[1:]) < self.size:
            raise ValueError(
                f"{files.blurred}: is smaller than the crops of {self.size} pixels; "
                f"use crops of at most {min(sharp.shape[1:])}"
            )
        fitted = fit_window(kernel, self.kernel_size, self.kernel_size)
        if fitted.sum() < 0.99 * kernel.sum():
            raise ValueError(
                f"{files.kernel}: does not fit a kernel size of {self.kernel_size}; "
                f"use {max(kernel.shape[-2:])}"
            )
        top, left = (rng.randint(0, side - self.size) for side in sharp.shape[1:])
        crop = ..., slice(top, top + self.size), slice(left, left + self.size)
        return Shot(blurred[crop].clone(), sharp[crop].clone(), fitted, torch.zeros(1, 1, 1))


def _bytes(pair: tuple[Tensor, ...]) -> int:
    return sum(part.nbytes for part in pair)


def _load(files: PairFiles) -> tuple[Tensor, Tensor, Tensor]:
    photos = read_photo(files.blurred), read_photo(files.sharp)
    blurred, sharp = (to_rgb(photo).pixels for photo in on_one_scale(photos))
    if blurred.shape != sharp.shape:
        raise ValueError(f"{files.blurred}: differs in size from {files.sharp}; crop them alike")
    darker, lighter = sorted(image.nanmean().item() for image in (blurred, sharp))
    if photos[0].sample_type != photos[1].sample_type and lighter > 4 * abs(darker):
        raise ValueError(
            f"{files.blurred}: is on another scale than {files.sharp}; save them alike"
        )
    return blurred, sharp, read_kernel(files.kernel)[0] if files.kernel else torch.zeros(1, 1, 1)
