"""Sharp scenes that pass for blurred ones, or hide a blur: periods, bars, soft shapes and stars."""

import math
import random

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn.functional import grid_sample, interpolate

from ...functional._resampling import soften
from .scenes import as_tensor, clouds, font, log_uniform, normal, word


def pattern(photo: Tensor, rng: random.Random) -> Tensor:
    """Stripes, bricks, a mesh, dots or tiles, in perspective, over all or a part of a photo."""
    side = photo.shape[-1]
    period, aspect = log_uniform(rng, 5, 45), log_uniform(rng, 1, 3.5)
    x, y = _plane(side, rng, bend=rng.choice((0, 0, 0.01, 0.06)))
    u, v = x / period, y / (period * aspect)
    sort, duty = rng.random(), rng.uniform(0.08, 0.55)
    edge = rng.choice((1, 1, 1, 1.5, period / 4))

    def bars(phase: Tensor, length: float, share: float = duty) -> Tensor:
        return ((share / 2 - (phase % 1 - 0.5).abs()) * length / edge + 0.5).clamp(0, 1)

    if sort < 0.3:
        cover = bars(u, period).maximum(bars(v / 5, 5 * period * aspect, 0.03) * (aspect > 2))
    elif sort < 0.7:
        v = v + rng.choice((0, 0.5)) * u.floor()
        cover = bars(u + 0.5, period, duty / 2).maximum(bars(v + 0.5, period * aspect, duty / 4))
    else:
        radius = (u % 1 - 0.5).hypot((v * aspect) % 1 - 0.5)
        cover = ((0.15 + duty / 2 - radius) * period / edge + 0.5).clamp(0, 1)
    shades = normal(rng, 64, 64)[u.floor().long() % 64, v.floor().long() % 64]
    ground = _colour(rng).lerp(photo, rng.choice((0.15, 0.4, 1)))
    ground = ground + rng.choice((0, 0.03, 0.1)) * shades + rng.uniform(0, 0.25) * (u % 1 - 0.5)
    if rng.random() < 0.15:  # wallpaper
        ground = photo[:, (u % 1 * period).long() % side, (v % 1 * period).long() % side]
        ground = soften(ground, 0.5)
    ink = _colour(rng, unlike=ground).lerp(photo.flip(-1), rng.uniform(0, 0.3))
    scene = ground.lerp(ink, cover) * (1 + rng.uniform(0, 0.3) * clouds(side, 4, rng))
    scene = scene + rng.choice((0, 0.01, 0.04)) * soften(normal(rng, 1, side, side), 0.6)
    part = (40 * (clouds(side, 3, rng) + rng.choice((0, 0.7, 5, 5)))).sigmoid()
    return photo.lerp(scene, part).clamp(0, 1)


def label(photo: Tensor, rng: random.Random) -> Tensor:
    """Printed matter: bands of uneven bars, square codes, rules and words."""
    side = photo.shape[-1]
    canvas = Image.new("L", (2 * side, 2 * side))
    pen, top = ImageDraw.Draw(canvas), -rng.uniform(0, 40)
    while top < 2 * side:
        sort, module = rng.random(), log_uniform(rng, 3, 10)
        height = rng.uniform(0.3, 1) * side if sort < 0.45 else log_uniform(rng, 24, 90)
        left, right = (side * rng.uniform(*ends) for ends in ((0, 0.4), (1.5, 2)))
        if sort < 0.45:
            row = height if sort < 0.35 else 2 * module
            for line in range(int(height / row)):
                x, y = left, top + line * row
                while x < right:
                    width, gap = (module * rng.choice((1, 1, 2, 3, 4)) for _ in "ab")
                    pen.rectangle((x, y, x + width, y + row), 255)
                    x += width + gap
        else:
            text = " ".join(word(rng) for _ in range(8))
            pen.text((left, top), text, 255, font(rng, height))
        top += height + rng.uniform(5, 40)
    ink = as_tensor(canvas, rng.choice((0, 0, 90)) + rng.gauss(0, 5), 2)
    paper = (0.6 + 0.4 * _colour(rng)).lerp(photo, rng.choice((0, 0.1)))
    return paper.lerp(0.3 * _colour(rng), ink) * (1 - 0.2 * clouds(side, 3, rng).sigmoid())


def plate(photo: Tensor, height: int, rng: random.Random) -> Tensor:
    """A sign of one line, about `height` pixels high, across the middle of a photo."""
    side = photo.shape[-1]
    width = min(height * rng.uniform(2.4, 4.5), side)
    face, ink = (Image.new("L", (2 * side, 2 * side)) for _ in "ab")
    box = side - width, side - height, side + width, side + height
    ImageDraw.Draw(face).rounded_rectangle(box, height / 6, 255)
    pen = ImageDraw.Draw(ink)
    pen.rounded_rectangle(box, height / 6, None, rng.choice((0, 255)), rng.randint(2, 5))
    text = "".join(rng.choices("ABCDEFGHKLMNPRSTUVWXYZ0123456789  ", k=int(2 * width / height)))
    pen.text((side, side), text, 255, font(rng, height * rng.uniform(1.1, 1.5)), "mm")
    turn = rng.gauss(0, 4)
    cover, letters = as_tensor(face, turn, 2), as_tensor(ink, turn, 2)
    paper, paint = rng.sample((0.5 + 0.5 * _colour(rng), 0.25 * _colour(rng)), 2)
    if rng.random() < 0.6 and paper.mean() < paint.mean():
        paper, paint = paint, paper
    return photo.lerp(paper, cover).lerp(paint, letters)


def soft(photo: Tensor, rng: random.Random) -> Tensor:
    """No edge is crisp, though nothing moved: an enlarged picture, vapour, marbling or fibres."""
    side, sort = photo.shape[-1], rng.random()
    if sort < 0.3:
        return coarsened(photo, log_uniform(rng, 1.6, 7))
    roughness, stretch = rng.uniform(0.25, 0.7), rng.choice((1, 1, 1.5, 3, 8, 20))
    octaves = range(rng.randint(3, 8))
    field = sum(roughness**n * clouds(256, min(3 * 2**n, 256), rng) for n in octaves)
    assert isinstance(field, Tensor)
    x, y = _plane(side, rng, bend=rng.choice((0.03, 0.1, 0.25)))
    places = torch.stack((x, y / stretch), -1)[None] / side * rng.uniform(1, 2.5)
    field = grid_sample(field[None], places, "bicubic", "reflection", align_corners=False)[0]
    field = (field - field.mean()) / field.std()
    if sort < 0.55:
        field = (log_uniform(rng, 1, 8) * field).sin()
    low, middle = _colour(rng), _colour(rng)
    high = _colour(rng, unlike=low)
    level = (log_uniform(rng, 0.7, 5) * field).sigmoid()
    scene = low.lerp(middle, level).lerp(middle.lerp(high, level), level)
    horizon = (60 * (y / side + 0.1 * clouds(side, 6, rng) - rng.uniform(0.2, 1.5))).sigmoid()
    return scene.lerp(photo, horizon)


def mist(photo: Tensor, rng: random.Random) -> Tensor:
    """Smooth noise, often drawn out in one direction as a shake would, but with no dips."""
    width, stretch = log_uniform(rng, 1.5, 10), log_uniform(rng, 1, 4)
    x, y = _plane(photo.shape[-1], rng, bend=rng.choice((0, 0, 0.03)))
    places = torch.stack((x, y / stretch), -1)[None] / (64 * width)
    field = soften(normal(rng, 1, 1, 256, 256), 2)
    field = grid_sample(field, places, "bicubic", "reflection", align_corners=False)[0]
    low, contrast = _colour(rng), log_uniform(rng, 0.1, 0.6)
    return low.lerp(_colour(rng, unlike=low), 0.5 + contrast * field / field.std()).clamp(0, 1)


def coarsened(photo: Tensor, factor: float) -> Tensor:
    """With the detail of a picture that was enlarged by `factor`."""
    side = photo.shape[-1]
    part = max(int(side / factor), 4)
    small = interpolate(photo[None], (part, part), mode="bilinear", antialias=True)
    return interpolate(small, (side, side), mode="bicubic")[0].clamp(0, 1)


def stars(photo: Tensor, rng: random.Random) -> Tensor:
    """Points of light, most of them faint, on a dim glow."""
    side = photo.shape[-1]
    chance = torch.rand(1, side, side, generator=torch.Generator().manual_seed(rng.getrandbits(62)))
    density = log_uniform(rng, 0.001, 0.04)
    points = (chance < density) * log_uniform(rng, 0.05, 0.6) * (chance / density + 0.01) ** -0.7
    glow = rng.uniform(0.05, 0.45) * soft(photo, rng)
    return (glow + soften(points, rng.uniform(0.5, 1.3))).clamp(0, 1)


def screen(height: int, width: int, rng: random.Random) -> Tensor:
    """(3, height, width) crisp graphics: panels and words on a flat ground."""

    def paint() -> tuple[int, ...]:
        grey = rng.choice((15, 40, 128, 235, 255))
        return tuple(min(max(grey + round(rng.gauss(0, tint)), 0), 255) for _ in "rgb")

    tint = rng.choice((0, 10, 50))
    canvas = Image.new("RGB", (width, height), paint())
    pen, top = ImageDraw.Draw(canvas), rng.uniform(0, 20)
    while top < height:
        size, left = log_uniform(rng, 11, 30), rng.uniform(0, 0.4) * width
        if rng.random() < 0.5:
            box = left - 8, top - 6, left + rng.uniform(0.2, 0.6) * width, top + size + 8
            pen.rounded_rectangle(box, rng.choice((0, 8)), paint())
        text = " ".join(word(rng) for _ in range(rng.randint(1, 6)))
        pen.text((left, top), text, paint(), font(rng, size))
        top += size * rng.uniform(1.4, 3.5)
    return as_tensor(canvas)


def _plane(side: int, rng: random.Random, bend: float) -> tuple[Tensor, Tensor]:
    """Each pixel's place on a surface that is turned, tilted and bent."""
    steps = torch.arange(side) - side / 2
    angle = rng.choice((rng.gauss(0, 0.04), math.pi / 2, rng.uniform(0, math.pi)))
    x = steps * math.cos(angle) + steps[:, None] * math.sin(angle)
    y = steps[:, None] * math.cos(angle) - steps * math.sin(angle)
    tilt = rng.choice((0, 0.15, 0.5)) / side
    depth = 1 + tilt * (rng.uniform(-1, 1) * x + rng.uniform(-1, 1) * y)
    x, y = (z / depth + bend * side * clouds(side, rng.randint(2, 5), rng)[0] for z in (x, y))
    return x, y


def _colour(rng: random.Random, unlike: Tensor | None = None) -> Tensor:
    grey = rng.random() if unlike is None else (float(unlike.mean()) + rng.uniform(0.25, 0.75)) % 1
    return (grey + rng.choice((0.04, 0.12, 0.3)) * normal(rng, 3, 1, 1)).clamp(0, 1)
