"""What a camera does to the light that it has summed: noise, a tone curve, and processing."""

import io
import random
from collections.abc import Callable
from typing import NamedTuple

from PIL import Image
from torch import Tensor

from ...functional._photometry import luma
from ...functional._resampling import soften
from .scenes import as_tensor, normal


class ToneCurve(NamedTuple):
    """A power with a toe, as sRGB has, and a shoulder; then an S. The default does nothing."""

    gamma: float = 1.0
    toe: float = 0.0
    contrast: float = 0.0
    shoulder: float = 0.0  # highlights roll off, to a slope at white of 1 / (1 + shoulder)

    @classmethod
    def random(cls, rng: random.Random) -> "ToneCurve":
        contrast = rng.uniform(0, 0.5) if rng.random() < 0.4 else 0
        shoulder = rng.uniform(0, 1.5) if rng.random() < 0.3 else 0
        return cls(rng.uniform(1.9, 2.5), rng.uniform(0.01, 0.06), contrast, shoulder)

    def to_light(self, values: Tensor) -> Tensor:
        """The light behind `values`, contrast aside."""
        low, high = self.toe**self.gamma, (1 + self.toe) ** self.gamma
        rolled = ((values.relu() + self.toe) ** self.gamma - low) / (high - low)
        return rolled / (1 + self.shoulder * (1 - rolled).relu())

    def to_values(self, light: Tensor) -> Tensor:
        """Clip, and apply the curve."""
        low, high = self.toe**self.gamma, (1 + self.toe) ** self.gamma
        light = light.clamp(0, 1)
        rolled = light * (1 + self.shoulder) / (1 + self.shoulder * light)
        values = (rolled * (high - low) + low) ** (1 / self.gamma) - self.toe
        return values.lerp(values.square() * (3 - 2 * values), self.contrast).clamp(0, 1)


def expose(
    light: Tensor,
    curve: ToneCurve,
    noise: float,
    rng: random.Random,
    plain: bool = False,
    demosaiced: bool = False,
) -> Tensor:
    """Stored values whose noise is about `noise` at the scene's typical brightness.

    `plain` data more often has the white and even noise that a program adds.
    """
    grain = normal(rng, *light.shape)
    if rng.random() < 0.2:  # a grey sensor
        grain = grain[:1].expand_as(grain)
    if rng.random() < (0.2 if plain else 0.45) or demosaiced:  # which spreads it over neighbours
        grain = soften(grain, rng.uniform(0.4, 1.1) + 0.2 * demosaiced)
        grain = grain / grain.std()
    if rng.random() < (0.65 if plain else 0.25):  # the same at every brightness
        return curve.to_values(light) + noise * grain
    typical = light.clamp(0, 1).sqrt().mean().square() + 1e-3
    slope = typical ** (1 / curve.gamma - 1) / curve.gamma
    read = rng.uniform(0.02, 0.3) * typical
    shot = ((light.clamp(0, 2) + read) / (typical + read)).sqrt()
    return curve.to_values(light + noise / slope * shot * grain)


def processed(
    values: Tensor, noise: float, rng: random.Random, heavy: bool = False
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Denoised, sharpened and compressed; and that sharpening, to apply to the true image.

    A `heavy` processing nearly always denoises and sharpens, as a phone's does.
    """
    denoised, sharpened, most = (0.8, 0.85, 1.5) if heavy else (0.5, 0.35, 0.8)
    smooth = soften(values, rng.uniform(0.8, 1.8))
    if level := rng.uniform(0.3, 2) * noise * (rng.random() < denoised):  # fainter detail goes
        detail = luma((values - smooth)[None])[0]
        values = smooth + detail**3 / (detail.square() + level**2 + 1e-12)
    width, strength = rng.uniform(0.7, 1.5), rng.uniform(0.1, most) * (rng.random() < sharpened)

    def sharpen(values: Tensor) -> Tensor:
        return values.lerp(soften(values, width), -strength)

    buffer = io.BytesIO()
    pixels = Image.fromarray(quantise(sharpen(values)).permute(1, 2, 0).numpy())
    pixels.save(buffer, "JPEG", quality=rng.randint(75, 98), subsampling=rng.choice((0, 2, 2)))
    return as_tensor(Image.open(buffer)), sharpen


def quantise(values: Tensor) -> Tensor:
    return values.clamp(0, 1).mul(255).round().byte()
