"""Blurred and sharp pairs, made from a folder of sharp photos."""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset

from ..._checks import check_kernel_size
from ...functional._borders import convolve
from ...functional._fields import blur_by_field, central_kernel
from ...functional._kernels import disc_kernels, identity_like
from ...functional._photometry import CAMERA_GAMMA
from ...functional._resampling import soften
from ...io import find_photos
from .camera import ToneCurve, expose, processed, quantise
from .scenes import clouds, drawn, lamps, log_uniform, painted, photographed
from .shake import hand_shake


class Pair(NamedTuple):
    blurred: Tensor
    sharp: Tensor
    kernel: Tensor


class Shot(NamedTuple):
    """A pair, with the gamma that a solver should take its tone curve to have."""

    blurred: Tensor
    sharp: Tensor
    kernel: Tensor
    gamma: Tensor

    def to(self, device: torch.device) -> "Shot":
        return Shot(*(part.to(device) for part in self))


class Shots(Dataset[Pair]):
    """Items of one size, each of which depends only on the seed and its index."""

    def __init__(self, size: int, kernel_size: int, length: int, seed: int) -> None:
        check_kernel_size(kernel_size)
        self.size, self.kernel_size, self.length, self.seed = size, kernel_size, length, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Pair:
        return Pair(*self.shot(range(self.length)[index])[:3])

    def shot(self, index: int) -> Shot:
        raise NotImplementedError


class ShakenPhotos(Shots):
    """Random crops of photos, each with a random shake: `(blurred, sharp, kernel)`.

    An item depends only on the seed and its index, so any worker or process makes the same one.
    Each effect is drawn independently, with the probability that its argument gives.

    Args:
        photos: A folder, searched with its subfolders, or a list of files.
        size: Side of the (3, size, size) images. Their borders are blurred with real surroundings.
        kernel_size: Side of the (1, n, n) kernels.
        length: Number of items.
        noise: Range of the noise's standard deviation. Most items get shot noise, and some a grain
            coarser than a pixel.
        clipping: Light far above white: night scenes with lamps, or overexposure.
        jpeg: Processing as in a camera: denoised, sharpened and compressed.
        gamma: Blur in linear light, under a camera's tone curve.
        drawn: A scene of drawn text or shapes. With twice that probability, photos get signs
            painted on them.
        roll: A shake that also rolls. The kernel is then the one at the centre.
        still: No shake, and a kernel that does nothing: sharp, in shallow focus, or
            with a moving subject. Only that subject differs in `sharp`.
    """

    def __init__(
        self,
        photos: str | Path | Sequence[str | Path],
        size: int = 192,
        kernel_size: int = 31,
        *,
        length: int = 1000,
        noise: tuple[float, float] = (0.002, 0.04),
        clipping: float = 0.15,
        jpeg: float = 0.15,
        gamma: float = 0.2,
        drawn: float = 0.0,
        roll: float = 0.0,
        still: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__(size, kernel_size, length, seed)
        if size < kernel_size:
            raise ValueError(f"size {size} is below kernel_size {kernel_size}: use larger crops")
        in_folder = isinstance(photos, str | Path)
        self.paths = sharp_photos(Path(str(photos))) if in_folder else list(map(Path, photos))  # type: ignore[arg-type]
        if not self.paths:
            raise ValueError(f"no photos in {photos}: name a folder that holds sharp photos")
        self.noise, self.clipping, self.jpeg, self.gamma = noise, clipping, jpeg, gamma
        self.drawn, self.roll, self.still = drawn, roll, still

    def shot(self, index: int) -> Shot:
        """The item, and also its gamma: 1, or 2.2 for a camera's curve."""
        rng = random.Random(f"{self.seed}/{index}")
        curve = ToneCurve.random(rng) if rng.random() < self.gamma else ToneCurve()
        side = self.size + self.kernel_size - 1
        if rng.random() < self.drawn:
            scene = drawn(side, rng)
        else:
            scene = photographed(rng.choice(self.paths), side, rng)
            scene = painted(scene, rng) if rng.random() < 2 * self.drawn else scene
        light = soften(lit(scene, curve, self.clipping, rng), rng.uniform(0.1, 0.75))
        roll = rng.uniform(0.1, 0.6) * (rng.random() < self.roll)
        field = hand_shake(self.kernel_size, roll, rng)
        kernel, shaken = central_kernel(field[None])[0], torch.ones_like(light[:1])
        if rng.random() < self.still:
            summed, shaken = unshaken(light, kernel, rng)
            kernel = identity_like(kernel)
        else:
            summed = blur_by_field(light[None], field[None])[0]

        rim = self.kernel_size // 2
        light, summed, shaken = (x[:, rim:-rim, rim:-rim] for x in (light, summed, shaken))
        noise = log_uniform(rng, *self.noise)
        blurred = expose(summed, curve, noise, rng)
        if rng.random() < self.jpeg:
            blurred = processed(blurred, noise, rng)[0]
        blurred = quantise(blurred) / 255
        gamma = torch.full((1, 1, 1), 1.0 if curve.gamma == 1 else CAMERA_GAMMA)
        return Shot(blurred, blurred.lerp(curve.to_values(light), shaken), kernel, gamma)


def sharp_photos(folder: Path) -> list[Path]:
    """All photos in it. Blurred ones would be taken for the truth, so their folders are refused."""
    photos = find_photos(folder)
    for path in photos:
        for name in (folder.name, *path.absolute().parent.relative_to(folder.absolute()).parts):
            if name.lower() in ("blurred", "blurry", "blur"):
                raise ValueError(
                    f"{path}: is in {name}/, so it is not taken for a sharp photo; give a folder "
                    "of sharp photos, or one with pairs in blurred/ and sharp/"
                )
    return photos


def lit(scene: Tensor, curve: ToneCurve, clipping: float, rng: random.Random) -> Tensor:
    """A scene as linear light. With the chance `clipping`, some of it is far above white."""
    dim = rng.random() < 0.25
    exposure = rng.uniform(0.25, 0.7) if dim else min(rng.uniform(0.75, 1.15), 1)
    if rng.random() >= clipping:
        return curve.to_light(scene * exposure)
    brightest = (scene - scene[:, ::3, ::3].quantile(1 - log_uniform(rng, 0.005, 0.2))).relu()
    boost = log_uniform(rng, 1, 15) * brightest / (brightest.max() + 0.05)
    if rng.random() < 0.35:  # overexposed by day
        return curve.to_light(scene) + boost
    night = curve.to_light(scene ** rng.uniform(1, 2) * rng.uniform(0.3, 0.8))
    glow = lamps(scene.shape[-1], rng) / (3 if curve.gamma == 1 else 1)
    return night + glow + boost * (rng.random() < 0.5)


def unshaken(light: Tensor, kernel: Tensor, rng: random.Random) -> tuple[Tensor, Tensor]:
    """The light that a steady camera sums, and where a subject moved in it."""
    kind, nowhere = rng.random(), torch.zeros_like(light[:1])
    part = (30 * (clouds(light.shape[-1], 3, rng) - rng.uniform(-0.6, 0.6))).sigmoid()
    if kind < 0.35:
        return light, nowhere
    if kind < 0.7:
        disc = disc_kernels(torch.tensor([rng.uniform(1.5, 9.5)]), 21)[0, 0]
        return light.lerp(convolve(light, disc), part), nowhere
    part = convolve(part, kernel).clamp(0, 1)
    return light.lerp(convolve(light, kernel), part), (4 * part).clamp_max(1)
