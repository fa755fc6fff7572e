"""A user's own blurred and sharp pairs."""

import random
from collections.abc import Sequence
from pathlib import Path

import torch
from cachetools import LRUCache, cached
from torch import Tensor
from torch.utils.data import Dataset

from .._checks import check_kernel_size
from ..functional._kernels import fit_window
from ..io import PairFiles, find_pairs, read_kernel, read_photo, to_rgb
from .simulation.photos import Pair, Shot

_CACHED_BYTES = 2**29  # in each process


class PairedPhotos(Dataset[Pair]):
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
        check_kernel_size(kernel_size)
        self.pairs = find_pairs(Path(folder)) if isinstance(folder, str | Path) else list(folder)
        self.size, self.kernel_size, self.length, self.seed = size, kernel_size, length, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Pair:
        rng = random.Random(f"{self.seed}/{range(self.length)[index]}")
        files = rng.choice(self.pairs)
        blurred, sharp, kernel = _load(files)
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
        crops = (
            image[:, top : top + self.size, left : left + self.size] for image in (blurred, sharp)
        )
        return Pair(*(part.clone() for part in (*crops, fitted)))

    def shot(self, index: int) -> Shot:
        """The item, with a gamma of zero: its tone curve is not known."""
        return Shot(*self[index], gamma=torch.zeros(1, 1, 1))


def _bytes(pair: tuple[Tensor, ...]) -> int:
    return sum(part.nbytes for part in pair)


@cached(LRUCache(_CACHED_BYTES, getsizeof=_bytes))
def _load(files: PairFiles) -> tuple[Tensor, Tensor, Tensor]:
    blurred, sharp = (to_rgb(read_photo(path)).pixels for path in files[:2])
    if blurred.shape != sharp.shape:
        raise ValueError(f"{files.blurred}: differs in size from {files.sharp}; crop them alike")
    return blurred, sharp, read_kernel(files.kernel)[0] if files.kernel else torch.zeros(1, 1, 1)
