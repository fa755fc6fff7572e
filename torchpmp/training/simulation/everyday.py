"""Everyday pictures by kind: what the shipped weights are trained on, and chosen by."""

import math
import random
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._fields import blur_by_field, central_kernel
from ...functional._kernels import disc_kernels, fit_window, identity_like, line_kernels
from ...functional._photometry import CAMERA_GAMMA
from ...functional._resampling import gaussian_kernel, soften
from . import look_alikes
from .camera import ToneCurve, expose, processed, quantise
from .photos import Shot, Shots, lit, unshaken
from .scenes import clouds, drawn, log_uniform, painted, photographed
from .shake import hand_shake

Scene = Callable[[Tensor, random.Random], Tensor]


def _ordinary(photo: Tensor, rng: random.Random) -> Tensor:
    return painted(photo, rng) if rng.random() < 0.15 else photo


def _drawn(photo: Tensor, rng: random.Random) -> Tensor:
    return drawn(photo.shape[-1], rng)


def _low_detail(photo: Tensor, rng: random.Random) -> Tensor:
    return look_alikes.soft(photo, rng).lerp(photo, rng.uniform(0.15, 0.5))


def _oversampled(photo: Tensor, rng: random.Random) -> Tensor:
    """A sensor of many megapixels resolves more than its lens does."""
    return look_alikes.coarsened(photo, log_uniform(rng, 1.3, 3.5))


def _enlarged(photo: Tensor, rng: random.Random) -> Tensor:
    return look_alikes.coarsened(photo, log_uniform(rng, 1.3, 5))


def _partly_focused(photo: Tensor, rng: random.Random) -> Tensor:
    return unshaken(_ordinary(photo, rng), photo.new_ones(1, 1, 1), rng)[0].clamp(0, 1)


def _soft_pattern(photo: Tensor, rng: random.Random) -> Tensor:
    return soften(look_alikes.pattern(photo, rng), log_uniform(rng, 0.3, 1.8))


class Kind(NamedTuple):
    """The defaults are those of a photo from a camera that was shaken by day."""

    scenes: tuple[Scene, ...] = (_ordinary,)
    # Or "line", "defocus", "seeing", "none"; "part", with no one kernel; "subject", with its own.
    blur: str = "shake"
    length: tuple[float, float] = (0.03, 0.13)  # of the blur's window, as a share of the side
    roll: tuple[float, float] | None = None  # the corners' movement over the centre's
    lamps: float = 0.1
    camera: float = 0.85  # the rest is linear data, or was blurred by a program
    side: tuple[int, int] | None = None  # if the kind has a size of its own
    phone: bool = False  # a soft lens, and noise that is demosaiced, denoised and sharpened
    reduction: float = 4.5  # the most by which the photo is shrunk, which makes it crisper
    softness: float = 1  # a factor on the width of the lens's blur
    least_noise: float = 0.001


_MILD = (0, 0)  # a few pixels, whatever the side and the window
_ANY = (_ordinary, _ordinary, _drawn, look_alikes.pattern, look_alikes.label, look_alikes.stars)
KINDS = {
    "day": Kind(),
    "night": Kind(lamps=1),
    "long": Kind(length=(0.12, 0.22)),
    "mild": Kind((_ordinary,) * 3 + _ANY, length=_MILD),
    "linear": Kind((_ordinary,) * 3 + (_drawn,), length=(0.02, 0.11), camera=0),
    "pattern": Kind((look_alikes.pattern,), lamps=0),
    "print": Kind((_drawn, look_alikes.label), lamps=0),
    "bare": Kind((_low_detail, _low_detail, look_alikes.stars)),
    "dense": Kind((_oversampled,), length=(0.05, 0.15), lamps=0.25),
    "crop": Kind(length=(0.08, 0.17), side=(64, 160)),
    "plate": Kind(length=(0.06, 0.11), lamps=0, side=(110, 190)),
    "framed": Kind(length=(0.03, 0.08)),
    "focus": Kind((_ordinary,) * 3 + (_drawn,), blur="defocus"),
    "sky": Kind((look_alikes.stars,), blur="seeing", lamps=0.3, camera=0.1),
    "roll": Kind(length=(0.04, 0.09), roll=(0.3, 1)),
    "twist": Kind(length=(0.03, 0.07), roll=(2, 12)),
    "sharp": Kind(_ANY, blur="none", lamps=0.25),
    "soft": Kind((look_alikes.soft,) * 5 + (look_alikes.stars,), blur="none", lamps=0),
    "tiled": Kind((_soft_pattern,), blur="none", lamps=0),
    "part": Kind(blur="part"),
    "subject": Kind(blur="subject", camera=0.6),
    "phone": Kind(length=_MILD, lamps=0.25, camera=1, phone=True),
    "steady": Kind(blur="none", lamps=0.2, camera=1, phone=True),
    "along": Kind((_drawn, _drawn, look_alikes.label, look_alikes.pattern), blur="line", lamps=0),
    # As in a data set: crops of files, with a blur that a program made or with none.
    "computed": Kind(lamps=0, camera=0, reduction=1.5, least_noise=2e-4),
    "stored": Kind(blur="none", lamps=0, camera=0, reduction=1.5, least_noise=2e-5),
    "thumbnail": Kind(lamps=0, camera=0, reduction=40, softness=0.5),
    "icon": Kind(blur="none", lamps=0, camera=0, reduction=40, softness=0.5, least_noise=2e-5),
    "enlarged": Kind((_enlarged,), blur="none", lamps=0, camera=0.3, least_noise=2e-5),
    "mist": Kind((look_alikes.mist,), blur="none", lamps=0, camera=0.3, least_noise=2e-5),
    # No one kernel fits all of a real photo.
    "handheld": Kind(
        (_partly_focused,),
        length=(0.02, 0.08),
        roll=(0.1, 0.8),
        camera=1,
        phone=True,
        reduction=2.5,
    ),
    "portrait": Kind(blur="part", camera=1, phone=True, reduction=2.5),
}


def everyday_shot(name: str, photos: list[Path], side: int, seed: object, size: int = 0) -> Shot:
    """A picture of one kind. `size` fixes the blur's window, which is otherwise drawn."""
    kind, rng = KINDS[name], random.Random(f"{name}/{seed}")
    side = rng.randint(*kind.side) if kind.side and not size else side
    height = round(side / rng.uniform(2.6, 4)) if name == "plate" and not size else side
    mild = rng.choice((5, 5, 7, 7, 9, 11))
    mild += rng.choice((0, 4, 8)) if kind.phone else 0
    drawn_size = max(int(side * log_uniform(rng, *kind.length)), mild) | 1
    window = size or drawn_size
    size = min(window, drawn_size) if kind.length == _MILD else window

    scene = photographed(rng.choice(photos), side + size - 1, rng, kind.reduction)
    scene = rng.choice(kind.scenes)(scene, rng)
    if name == "plate":
        scene = look_alikes.plate(scene, int(min(height, side / 3) * rng.uniform(0.7, 1)), rng)
    from_camera = rng.random() < kind.camera
    curve = ToneCurve.random(rng) if from_camera else ToneCurve()
    light = lit(scene, curve, kind.lamps, rng)
    # The sharp frame has the lens's softness too, so that is never to be undone.
    light = soften(light, kind.softness * rng.uniform(0.1, 1.1 if rng.random() < 0.3 else 0.6))
    light = soften(light, log_uniform(rng, 0.5, 1.6)) if kind.phone else light
    summed, shaken, kernel = _blurred(light, kind, size, rng)

    rim, top = size // 2, size // 2 + (side - height) // 2
    light, summed, shaken = (x[:, top : top + height, rim:-rim] for x in (light, summed, shaken))
    noise = log_uniform(rng, kind.least_noise, 0.05 if rng.random() < 0.2 else 0.016)
    blurred = expose(summed, curve, noise, rng, plain=not from_camera, demosaiced=kind.phone)
    sharp = curve.to_values(light)
    if rng.random() < (0.75 if from_camera else 0.08) or kind.phone:
        blurred, sharpen = processed(blurred, noise, rng, heavy=kind.phone)
        sharp = sharpen(sharp).clamp(0, 1)
    blurred = quantise(blurred) / 255
    sharp = blurred.lerp(sharp, shaken)
    if name == "framed":
        blurred, sharp = _on_a_screen(torch.stack((blurred, sharp)), rng)
    gamma = torch.full((1, 1, 1), CAMERA_GAMMA if from_camera else 1.0)
    return Shot(blurred, sharp, fit_window(kernel, window, window), gamma)


class EverydayPhotos(Shots):
    """Pictures of one size, of the `kinds` in a random order."""

    def __init__(self, paths: list[Path], kinds: tuple[str, ...], *sizes_and_seed: int) -> None:
        super().__init__(*sizes_and_seed)
        self.paths, self.kinds = paths, kinds

    def shot(self, index: int) -> Shot:
        seed = f"{self.seed}/{index}"
        kind = random.Random(seed).choice(self.kinds)
        return everyday_shot(kind, self.paths, self.size, seed, self.kernel_size)


def _blurred(light: Tensor, kind: Kind, size: int, rng: random.Random) -> tuple[Tensor, ...]:
    """The light that the sensor sums, where that is to be undone, and the central kernel."""
    roll = log_uniform(rng, *kind.roll) if kind.roll else 0
    field = hand_shake(size, roll or rng.choice((0, 0, 0, 0.12)), rng, least_reach=0.5)
    if kind.blur == "line":  # along the rows or columns, as the lines of print and patterns are
        angle = rng.choice((0, 0, math.pi / 2)) + rng.gauss(0, 0.05)
        length = rng.uniform(0.5, 1) * (size - 1)
        field = line_kernels(torch.tensor([length]), torch.tensor([angle]), size)
    if kind.blur == "defocus":
        radius = min(log_uniform(rng, 1.5, 10), size / 2 - 0.5)
        field = disc_kernels(torch.tensor([radius]), size)
    if kind.blur == "seeing":
        field = gaussian_kernel(min(rng.uniform(1, 3), size / 6), size, light)[None, None]
    kernel, everywhere = central_kernel(field[None])[0], torch.ones_like(light[:1])
    if kind.blur == "none":
        return light, 0 * everywhere, identity_like(kernel)
    if kind.blur == "part":
        return *unshaken(light, kernel, rng), identity_like(kernel)
    summed = blur_by_field(light[None], field[None])[0]
    if kind.blur == "subject":
        part = (80 * (clouds(light.shape[-1], 2, rng) + rng.uniform(-0.2, 0.4))).sigmoid()
        return light.lerp(summed, part), (4 * part).clamp_max(1), kernel
    return summed, everywhere, kernel


def _on_a_screen(pair: Tensor, rng: random.Random) -> Tensor:
    height, width = pair.shape[-2:]
    screens = look_alikes.screen(height, width, rng).repeat(2, 1, 1, 1)
    rows, columns = (
        slice(int(length * rng.uniform(0.02, most)), int(length * (1 - rng.uniform(0.02, most))))
        for length, most in zip((height, width), rng.sample((0.1, 0.3), 2))
    )
    screens[..., rows, columns] = pair[..., rows, columns]
    return screens
