"""Blurred and sharp pairs, made from a folder of sharp photos."""

import io
import math
import random
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate
from torch.utils.data import Dataset

from .._checks import check_kernel_size
from ..functional._borders import convolve
from ..functional._kernels import centre, normalise
from ..functional._photometry import apply_gamma, luma
from ..functional._resampling import gaussian_kernel, zoom
from ..io import find_photos, read_photo, to_rgb
from ._shake import shake_kernels

_LARGEST_SIDE = 1024  # of a photo's shorter side, as it is kept in memory


class Pair(NamedTuple):
    blurred: Tensor
    sharp: Tensor
    kernel: Tensor


class ShakenPhotos(Dataset[Pair]):
    """Random crops of photos, each with a random shake: `(blurred, sharp, kernel)`.

    An item depends only on the seed and its index, so any worker or process makes the same one.

    Args:
        photos: A folder, searched with its subfolders, or a list of files.
        size: Side of the (3, size, size) images. Their borders are blurred with real surroundings.
        kernel_size: Side of the (1, n, n) kernels.
        length: Number of items.
        noise: Range of the noise's standard deviation. A third of the items get grain coarser
            than a pixel.
        clipping: Share of items that are overexposed before the blur, and clipped after it.
        jpeg: Share of items that are compressed, at a quality from 75 to 95.
        gamma: Share of items that are blurred in linear light, as a camera does, under a tone
            curve with a gamma of up to 2.2.
    """

    def __init__(
        self,
        photos: str | Path | Sequence[Path],
        size: int = 192,
        kernel_size: int = 31,
        *,
        length: int = 1000,
        noise: tuple[float, float] = (0.002, 0.04),
        clipping: float = 0.15,
        jpeg: float = 0.15,
        gamma: float = 0.2,
        seed: int = 0,
    ) -> None:
        check_kernel_size(kernel_size)
        if size < kernel_size:
            raise ValueError(f"size {size} is below kernel_size {kernel_size}: use larger crops")
        self.paths = find_photos(Path(photos)) if isinstance(photos, str | Path) else list(photos)
        if not self.paths:
            raise ValueError(f"no photos in {photos}: name a folder that holds sharp photos")
        self.size, self.kernel_size, self.length, self.seed = size, kernel_size, length, seed
        self.noise, self.clipping, self.jpeg, self.gamma = noise, clipping, jpeg, gamma

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Pair:
        index = range(self.length)[index]
        dice = random.Random(f"{self.seed}/{index}")
        rim = self.kernel_size // 2
        scene = _scene(_load(dice.choice(self.paths)), self.size + 2 * rim, dice)
        if dice.random() < self.clipping:  # the brightest parts run past white
            scene = (
                scene + dice.uniform(2, 10) * (scene - dice.uniform(0.6, 0.9) * scene.max()).relu()
            )
        kernel = _shake(self.kernel_size, dice)
        gamma = dice.uniform(1, 2.2) if dice.random() < self.gamma else 1
        blurred = apply_gamma(convolve(apply_gamma(scene, gamma), kernel), 1 / gamma)
        blurred = blurred[:, rim:-rim, rim:-rim]
        blurred = (blurred + self._grain(blurred, dice)).clamp(0, 1).mul(255).round().byte()
        if dice.random() < self.jpeg:
            blurred = _compress(blurred, dice.randint(75, 95))
        return Pair(blurred / 255, scene[:, rim:-rim, rim:-rim].clamp(0, 1), kernel)

    def _grain(self, like: Tensor, dice: random.Random) -> Tensor:
        low, high = (math.log(level + 1e-9) for level in self.noise)
        grain = torch.randn(
            like.shape, generator=torch.Generator().manual_seed(dice.getrandbits(62))
        )
        if dice.random() < 1 / 3:
            grain = convolve(grain, gaussian_kernel(dice.uniform(0.4, 0.8), 5, grain))
        return grain * math.exp(dice.uniform(low, high))


@lru_cache(maxsize=128)
def _load(path: Path) -> Tensor:
    photo = to_rgb(read_photo(path)).pixels
    scale = _LARGEST_SIDE / min(photo.shape[1:])
    if scale < 1:
        photo = interpolate(photo[None], scale_factor=scale, mode="bilinear", antialias=True)[0]
    return photo.half()


def _scene(photo: Tensor, side: int, dice: random.Random) -> Tensor:
    """A square of the photo at a random zoom, turn, exposure and lens softness."""
    height, width = photo.shape[1:]
    span = min(round(side * dice.uniform(1, 2.5)), height, width)
    corners = [(dice.randint(0, height - span), dice.randint(0, width - span)) for _ in range(3)]
    squares = [photo[None, :, top : top + span, left : left + span] for top, left in corners]
    # Bare sky holds no trace of a shake, so take the busiest of three.
    square = max(squares, key=lambda s: s[..., ::6, ::6].float().diff().std().item()).float()
    scene = interpolate(square, (side, side), mode="bicubic", antialias=True)[0].clamp(0, 1)
    scene = scene.rot90(dice.randrange(4), (1, 2)) ** math.exp(dice.uniform(-0.2, 0.6))
    style = dice.random()
    if style < 0.2:  # hard light
        scene = (
            (scene - scene.mean()) * dice.uniform(0.2, 0.35) / (scene.std() + 0.01) + 0.5
        ).clamp(0, 1)
    elif style < 0.4:
        scene = _as_print(scene, dice)
    lens = gaussian_kernel(dice.uniform(0.1, 0.9), 7, scene)
    return convolve(scene * dice.uniform(0.7, 1), lens)


def _as_print(scene: Tensor, dice: random.Random) -> Tensor:
    """Ink on paper, or lights in the dark: the scene's darker details in two tones."""
    grey = luma(scene[None])[0]
    detail = convolve(grey, gaussian_kernel(dice.uniform(1.5, 6), 25, grey)) - grey
    ink = torch.sigmoid(8 * (detail / (detail.std() + 1e-4) - dice.uniform(0.4, 1.5)))
    ink = ink * (1 - dice.random() * scene)
    return ink if dice.random() < 0.3 else 1 - ink


def _shake(size: int, dice: random.Random) -> Tensor:
    """A shake that lingers in places, and now and then is seen through a soft lens."""
    kernel = shake_kernels(1, size, seed=dice.getrandbits(62))[0]
    lingering = torch.tensor([dice.gauss(0, 1) for _ in range(81)]).view(9, 9)
    kernel = kernel * (dice.uniform(0, 0.8) * zoom(lingering, max(size / 8, 1), size)).exp()
    if dice.random() < 0.15:
        kernel = convolve(kernel, gaussian_kernel(dice.uniform(0.4, 1 + size / 80), 9, kernel))
    return centre(normalise(kernel * (kernel > 1e-4 * kernel.max())))


def _compress(pixels: Tensor, quality: int) -> Tensor:
    buffer = io.BytesIO()
    Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(buffer, "JPEG", quality=quality)
    return torch.from_numpy(np.array(Image.open(buffer))).permute(2, 0, 1)
