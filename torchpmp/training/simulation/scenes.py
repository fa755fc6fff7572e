"""Sharp scenes: crops of photos, drawn text and shapes, and lights to put in them."""

import colorsys
import math
import random
import string
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import interpolate

from ...functional._photometry import luma
from ...functional._resampling import soften
from ...io import read_photo, to_rgb

_LARGEST_SIDE = 1024  # of a photo's shorter side, as it is kept in memory
_FONTS = ("DejaVuSans", "DejaVuSans-Bold", "DejaVuSerif", "DejaVuSansMono", "STIXGeneralItalic")
_LAMP_COLOURS = ((1, 1, 1), (1, 0.75, 0.4), (1, 0.5, 0.12), (0.6, 0.8, 1), (1, 0.08, 0.04))


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low + 1e-9), math.log(high + 1e-9)))


def normal(rng: random.Random, *shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(rng.getrandbits(62)))


def photographed(path: Path, side: int, rng: random.Random, reduction: float = 4.5) -> Tensor:
    """A (3, side, side) square of the photo, at a random turn, contrast and `reduction` or less."""
    photo = _load(path)
    height, width = photo.shape[1:]
    span = min(round(side * log_uniform(rng, 1, reduction)), height, width)
    corners = [(rng.randint(0, height - span), rng.randint(0, width - span)) for _ in range(3)]
    squares = [photo[None, :, top : top + span, left : left + span] for top, left in corners]
    # Bare sky holds no trace of a shake, so take the busiest of three.
    square = max(squares, key=lambda s: s[..., ::6, ::6].float().diff().std().item())
    scene = interpolate(square, (side, side), mode="bicubic", antialias=True)[0] / 255
    scene = scene.rot90(rng.randrange(4), (1, 2)).contiguous() ** math.exp(rng.uniform(-0.2, 0.5))
    style = rng.random()
    if style < 0.15:  # hard light
        contrast = rng.uniform(0.2, 0.35) / (scene.std() + 0.01)
        return ((scene - scene.mean()) * contrast + 0.5).clamp(0, 1)
    return _as_print(scene, rng) if style < 0.22 else scene


def drawn(side: int, rng: random.Random) -> Tensor:
    """Lines of text, or now and then flat shapes, in two colours and uneven light."""
    canvas = Image.new("L", (side * 5 // 4,) * 2)
    (_write if rng.random() < 0.75 else _scatter_shapes)(canvas, rng)
    ink = as_tensor(canvas, rng.gauss(0, 6) if rng.random() < 0.7 else 0)
    ink = ink[:, side // 8 : side // 8 + side, side // 8 : side // 8 + side]
    tint = rng.choice((0, 0.05, 0.2, 0.4))
    levels = [rng.uniform(0.55, 1.1), rng.uniform(-0.05, 0.3)]
    paper, pen = ((level + tint * normal(rng, 3, 1, 1)).clamp(0, 1) for level in levels)
    if rng.random() < 0.3:
        paper, pen = pen, paper
    shade = 1 - rng.choice((0, 0.15, 0.3)) * clouds(side, 3, rng).sigmoid()
    return torch.lerp(paper, pen, ink) * shade


def painted(scene: Tensor, rng: random.Random) -> Tensor:
    """With signs in pure colours. Photos alone teach that an edge in colour only is ringing."""
    side = scene.shape[-1]
    scene = scene.mean(0).lerp(scene[rng.sample(range(3), 3)], rng.uniform(1, 2.5)).clamp(0, 1)
    for _ in range(4):
        canvas = Image.new("L", (side, side))
        pen = ImageDraw.Draw(canvas)
        for _ in range(1 + side // 150):
            x, y = (rng.uniform(-0.1, 0.8) * side for _ in "xy")
            width, height = (log_uniform(rng, 12, 120) for _ in "xy")
            shape, fill = rng.choice((pen.rectangle, pen.ellipse)), rng.choice((0, 0, 255))
            shape((x, y, x + width, y + height), fill, 255, rng.randint(3, 14))
        cover = as_tensor(canvas, rng.gauss(0, 20))
        pure = colorsys.hsv_to_rgb(rng.random(), rng.uniform(0.6, 1), rng.uniform(0.3, 1))
        scene = scene.lerp(torch.tensor(pure)[:, None, None] * (0.8 + 0.2 * scene), cover)
    return scene


def lamps(side: int, rng: random.Random) -> Tensor:
    """(3, side, side) linear light, far above white: points, tubes, windows and signs."""
    light = torch.zeros(3, side, side)
    count = log_uniform(rng, 1.5, 20) * (side / 128) ** 1.3
    for _ in range(3):  # each sort has its colour and strength
        canvas = Image.new("L", (side, side))
        pen, sort = ImageDraw.Draw(canvas), rng.random()
        for _ in range(int(count / (3 if sort < 0.65 else 8) + rng.random())):
            x, y, fill = rng.uniform(0, side), rng.uniform(0, side), rng.randint(50, 255)
            length = log_uniform(rng, 4, 40)
            if sort < 0.65:
                pen.circle((x, y), log_uniform(rng, 0.5, 3), fill)
            elif sort < 0.78:
                end = x + rng.gauss(0, length), y + rng.gauss(0, length)
                pen.line((x, y, *end), fill, rng.randint(1, 3))
            elif sort < 0.9:
                pen.rectangle((x, y, x + length, y + log_uniform(rng, 3, 30)), fill)
            else:
                pen.text((x, y), word(rng), fill, font(rng, 10 + length / 2))
        colour = torch.tensor(rng.choice(_LAMP_COLOURS))[:, None, None]
        colour = colour.roll(rng.choice((0, 0, 0, 1, 2)), 0)
        strength = log_uniform(rng, 2, 60) if sort < 0.65 else log_uniform(rng, 1, 8)
        light += strength * colour * as_tensor(canvas)
    if rng.random() < 0.25:
        light += log_uniform(rng, 0.7, 20) * _shop_front(side, rng)
    glare = soften(light.clamp_max(10), log_uniform(rng, 1.5, 12))
    return light + rng.uniform(0, 0.12) * glare


def clouds(side: int, cells: int, rng: random.Random) -> Tensor:
    """(1, side, side) smooth noise of about unit size."""
    return interpolate(normal(rng, 1, 1, cells, cells), (side, side), mode="bicubic")[0]


@lru_cache(maxsize=128)
def _load(path: Path) -> Tensor:
    photo = to_rgb(read_photo(path)).pixels.nan_to_num()
    scale = _LARGEST_SIDE / min(photo.shape[1:])
    if scale < 1:
        photo = interpolate(photo[None], scale_factor=scale, mode="bilinear", antialias=True)[0]
    return photo.clamp(0, 1).mul(255).round().byte()


def _shop_front(side: int, rng: random.Random) -> Tensor:
    """(1, side, side): a few large lit panes, some with lettering."""
    canvas = Image.new("L", (side, side))
    pen = ImageDraw.Draw(canvas)
    for _ in range(rng.randint(1, 4)):
        x, y = (rng.uniform(-0.1, 0.9) * side for _ in "xy")
        width, height = (log_uniform(rng, 0.08, 0.5) * side for _ in "xy")
        pen.rectangle((x, y, x + width, y + height), rng.randint(60, 255))
        if rng.random() < 0.5:
            pen.text((x + 3, y + 3), word(rng), rng.randint(0, 40), font(rng, rng.randint(10, 36)))
    return as_tensor(canvas, rng.gauss(0, 15))


def _as_print(scene: Tensor, rng: random.Random) -> Tensor:
    """Ink on paper, or lights in the dark: the scene's darker details in two tones."""
    grey = luma(scene[None])[0]
    detail = soften(grey, rng.uniform(1.5, 6)) - grey
    ink = torch.sigmoid(8 * (detail / (detail.std() + 1e-4) - rng.uniform(0.4, 1.5)))
    ink = ink * (1 - rng.random() * scene)
    return ink if rng.random() < 0.3 else 1 - ink


def _write(canvas: Image.Image, rng: random.Random) -> None:
    pen, top, usual = ImageDraw.Draw(canvas), 0.0, log_uniform(rng, 11, 40)
    name, variety = rng.choice(_FONTS), rng.choice((0, 0.35))
    while top < canvas.height:
        size = max(round(usual * math.exp(rng.gauss(0, variety))), 8)
        line = " ".join(word(rng) for _ in range(canvas.width // (3 * size) + 1))
        pen.text((rng.uniform(-20, 20), top), line, 255, _font(name, size))
        top += size * rng.uniform(1.1, 1.8)


def _scatter_shapes(canvas: Image.Image, rng: random.Random) -> None:
    pen, usual = ImageDraw.Draw(canvas), log_uniform(rng, 4, 30)
    shapes = rng.choice(((pen.ellipse,), (pen.rectangle,), (pen.ellipse, pen.rectangle, pen.line)))
    faintest = rng.choice((0, 255))
    for _ in range(int(rng.uniform(0.1, 0.6) * (canvas.width / usual) ** 2) + 3):
        x, y = (rng.uniform(-usual, canvas.width) for _ in "xy")
        width, height = (usual * log_uniform(rng, 0.5, 2) for _ in "xy")
        rng.choice(shapes)((x, y, x + width, y + height), rng.randint(faintest, 255))


def font(rng: random.Random, size: float) -> ImageFont.FreeTypeFont:
    return _font(rng.choice(_FONTS), int(size))


def word(rng: random.Random) -> str:
    letters = rng.choice((string.ascii_lowercase,) * 3 + (string.ascii_uppercase, string.digits))
    return "".join(rng.choices(letters, k=rng.randint(2, 8)))


@cache
def _font(name: str, size: int) -> ImageFont.FreeTypeFont:
    import matplotlib  # for the fonts that it ships

    path = Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf")
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


def as_tensor(canvas: Image.Image, turn: float = 0, reduction: int = 1) -> Tensor:
    """(C, H, W) from 0 to 1, turned by some degrees."""
    pixels = np.array(canvas.rotate(turn, Image.Resampling.BICUBIC).reduce(reduction))
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1) / 255
