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


def log_uniform(dice: random.Random, low: float, high: float) -> float:
    return math.exp(dice.uniform(math.log(low + 1e-9), math.log(high + 1e-9)))


def normal(dice: random.Random, *shape: int) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(dice.getrandbits(62)))


def photographed(path: Path, side: int, dice: random.Random) -> Tensor:
    """A (3, side, side) square of the photo at a random zoom, turn and contrast."""
    photo = _load(path)
    height, width = photo.shape[1:]
    span = min(round(side * log_uniform(dice, 1, 4.5)), height, width)
    corners = [(dice.randint(0, height - span), dice.randint(0, width - span)) for _ in range(3)]
    squares = [photo[None, :, top : top + span, left : left + span] for top, left in corners]
    # Bare sky holds no trace of a shake, so take the busiest of three.
    square = max(squares, key=lambda s: s[..., ::6, ::6].float().diff().std().item())
    scene = interpolate(square, (side, side), mode="bicubic", antialias=True)[0] / 255
    scene = scene.rot90(dice.randrange(4), (1, 2)).contiguous() ** math.exp(dice.uniform(-0.2, 0.5))
    style = dice.random()
    if style < 0.15:  # hard light
        contrast = dice.uniform(0.2, 0.35) / (scene.std() + 0.01)
        return ((scene - scene.mean()) * contrast + 0.5).clamp(0, 1)
    return _as_print(scene, dice) if style < 0.22 else scene


def drawn(side: int, dice: random.Random) -> Tensor:
    """Lines of text, or now and then flat shapes, in two colours and uneven light."""
    canvas = Image.new("L", (side * 5 // 4,) * 2)
    (_write if dice.random() < 0.75 else _scatter_shapes)(canvas, dice)
    turn = dice.gauss(0, 6) if dice.random() < 0.7 else 0
    ink = as_tensor(canvas.rotate(turn, Image.Resampling.BICUBIC))
    ink = ink[:, side // 8 : side // 8 + side, side // 8 : side // 8 + side]
    tint = dice.choice((0, 0.05, 0.2, 0.4))
    levels = [dice.uniform(0.55, 1.1), dice.uniform(-0.05, 0.3)]
    paper, pen = ((level + tint * normal(dice, 3, 1, 1)).clamp(0, 1) for level in levels)
    if dice.random() < 0.3:
        paper, pen = pen, paper
    shade = 1 - dice.choice((0, 0.15, 0.3)) * clouds(side, 3, dice).sigmoid()
    return torch.lerp(paper, pen, ink) * shade


def painted(scene: Tensor, dice: random.Random) -> Tensor:
    """With signs in pure colours. Photos alone teach that an edge in colour only is ringing."""
    side = scene.shape[-1]
    scene = scene.mean(0).lerp(scene[dice.sample(range(3), 3)], dice.uniform(1, 2.5)).clamp(0, 1)
    for _ in range(4):
        canvas = Image.new("L", (side, side))
        pen = ImageDraw.Draw(canvas)
        for _ in range(1 + side // 150):
            x, y = (dice.uniform(-0.1, 0.8) * side for _ in "xy")
            width, height = (log_uniform(dice, 12, 120) for _ in "xy")
            shape, fill = dice.choice((pen.rectangle, pen.ellipse)), dice.choice((0, 0, 255))
            shape((x, y, x + width, y + height), fill, 255, dice.randint(3, 14))
        cover = as_tensor(canvas.rotate(dice.gauss(0, 20), Image.Resampling.BICUBIC))
        pure = colorsys.hsv_to_rgb(dice.random(), dice.uniform(0.6, 1), dice.uniform(0.3, 1))
        scene = scene.lerp(torch.tensor(pure)[:, None, None] * (0.8 + 0.2 * scene), cover)
    return scene


def lamps(side: int, dice: random.Random) -> Tensor:
    """(3, side, side) linear light, far above white: points, tubes, windows and signs."""
    light = torch.zeros(3, side, side)
    count = log_uniform(dice, 1.5, 20) * (side / 128) ** 1.3
    for _ in range(3):  # each sort has its colour and strength
        canvas = Image.new("L", (side, side))
        pen, sort = ImageDraw.Draw(canvas), dice.random()
        for _ in range(int(count / (3 if sort < 0.65 else 8) + dice.random())):
            x, y, fill = dice.uniform(0, side), dice.uniform(0, side), dice.randint(50, 255)
            length = log_uniform(dice, 4, 40)
            if sort < 0.65:
                pen.circle((x, y), log_uniform(dice, 0.5, 3), fill)
            elif sort < 0.78:
                end = x + dice.gauss(0, length), y + dice.gauss(0, length)
                pen.line((x, y, *end), fill, dice.randint(1, 3))
            elif sort < 0.9:
                pen.rectangle((x, y, x + length, y + log_uniform(dice, 3, 30)), fill)
            else:
                pen.text((x, y), word(dice), fill, font(dice, 10 + length / 2))
        colour = torch.tensor(dice.choice(_LAMP_COLOURS))[:, None, None]
        colour = colour.roll(dice.choice((0, 0, 0, 1, 2)), 0)
        strength = log_uniform(dice, 2, 60) if sort < 0.65 else log_uniform(dice, 1, 8)
        light += strength * colour * as_tensor(canvas)
    if dice.random() < 0.25:
        light += log_uniform(dice, 0.7, 20) * _shop_front(side, dice)
    glare = soften(light.clamp_max(10), log_uniform(dice, 1.5, 12))
    return light + dice.uniform(0, 0.12) * glare


def clouds(side: int, cells: int, dice: random.Random) -> Tensor:
    """(1, side, side) smooth noise of about unit size."""
    return interpolate(normal(dice, 1, 1, cells, cells), (side, side), mode="bicubic")[0]


@lru_cache(maxsize=128)
def _load(path: Path) -> Tensor:
    photo = to_rgb(read_photo(path)).pixels.nan_to_num()
    scale = _LARGEST_SIDE / min(photo.shape[1:])
    if scale < 1:
        photo = interpolate(photo[None], scale_factor=scale, mode="bilinear", antialias=True)[0]
    return photo.clamp(0, 1).mul(255).round().byte()


def _shop_front(side: int, dice: random.Random) -> Tensor:
    """(1, side, side): a few large lit panes, some with lettering."""
    canvas = Image.new("L", (side, side))
    pen = ImageDraw.Draw(canvas)
    for _ in range(dice.randint(1, 4)):
        x, y = (dice.uniform(-0.1, 0.9) * side for _ in "xy")
        width, height = (log_uniform(dice, 0.08, 0.5) * side for _ in "xy")
        pen.rectangle((x, y, x + width, y + height), dice.randint(60, 255))
        if dice.random() < 0.5:
            pen.text(
                (x + 3, y + 3), word(dice), dice.randint(0, 40), font(dice, dice.randint(10, 36))
            )
    return as_tensor(canvas.rotate(dice.gauss(0, 15), Image.Resampling.BICUBIC))


def _as_print(scene: Tensor, dice: random.Random) -> Tensor:
    """Ink on paper, or lights in the dark: the scene's darker details in two tones."""
    grey = luma(scene[None])[0]
    detail = soften(grey, dice.uniform(1.5, 6)) - grey
    ink = torch.sigmoid(8 * (detail / (detail.std() + 1e-4) - dice.uniform(0.4, 1.5)))
    ink = ink * (1 - dice.random() * scene)
    return ink if dice.random() < 0.3 else 1 - ink


def _write(canvas: Image.Image, dice: random.Random) -> None:
    pen, top, usual = ImageDraw.Draw(canvas), 0.0, log_uniform(dice, 11, 40)
    name, variety = dice.choice(_FONTS), dice.choice((0, 0.35))
    while top < canvas.height:
        size = max(round(usual * math.exp(dice.gauss(0, variety))), 8)
        line = " ".join(word(dice) for _ in range(canvas.width // (3 * size) + 1))
        pen.text((dice.uniform(-20, 20), top), line, 255, _font(name, size))
        top += size * dice.uniform(1.1, 1.8)


def _scatter_shapes(canvas: Image.Image, dice: random.Random) -> None:
    pen, usual = ImageDraw.Draw(canvas), log_uniform(dice, 4, 30)
    shapes = dice.choice(((pen.ellipse,), (pen.rectangle,), (pen.ellipse, pen.rectangle, pen.line)))
    faintest = dice.choice((0, 255))
    for _ in range(int(dice.uniform(0.1, 0.6) * (canvas.width / usual) ** 2) + 3):
        x, y = (dice.uniform(-usual, canvas.width) for _ in "xy")
        width, height = (usual * log_uniform(dice, 0.5, 2) for _ in "xy")
        dice.choice(shapes)((x, y, x + width, y + height), dice.randint(faintest, 255))


def font(dice: random.Random, size: float) -> ImageFont.FreeTypeFont:
    return _font(dice.choice(_FONTS), int(size))


def word(dice: random.Random) -> str:
    letters = dice.choice((string.ascii_lowercase,) * 3 + (string.ascii_uppercase, string.digits))
    return "".join(dice.choices(letters, k=dice.randint(2, 8)))


@cache
def _font(name: str, size: int) -> ImageFont.FreeTypeFont:
    import matplotlib  # for the fonts that it ships

    path = Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf")
    return ImageFont.truetype(path, size, layout_engine=ImageFont.Layout.BASIC)


def as_tensor(canvas: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(canvas))[None] / 255
