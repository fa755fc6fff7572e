"""The levels of the pyramid, and the weights of every alternation in them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._settings import MOST_STEPS, Settings
from .schedule import Schedule, Weights, at, resized

MAX_PENALTY = 1e5
_LEVEL_RATIO = math.sqrt(0.5)
_COARSEST_SIZE = 5
_HALF_OCTAVES = 4  # the last depth that has them, if a margin gives the kernel room to grow
_DECAY = 1.1
_MIN_MINIMA_THRESHOLD = 0.01
_MAX_GROWTH = 1e12  # of β over all its steps, which keeps it finite


class Alternation(NamedTuple):
    """The weights of one latent image and one kernel step."""

    weights: Weights
    remaining: int  # alternations of its kind after it, in its level
    refining: bool
    truncated: bool = False  # whether gradients stop at its start


class Level(NamedTuple):
    depth: int  # from 0 at the finest
    scale: float
    kernel_size: int
    margin: float | None  # on each side of the window, beyond the size that was asked for
    soft: bool  # whether the patch minima get the soft threshold
    coarsest: tuple[float, int]  # the scale and kernel size with which the pyramid began
    temperature: float
    alternations: list[Alternation]
    part: slice = slice(None)  # those of them that are to run

    def split(self) -> tuple["Level", list["Level"]]:
        """Up to its refinements; and those, if it has any."""
        count = sum(not each.refining for each in self.alternations)
        rest = [self._replace(part=slice(count, None))] if self.alternations[count:] else []
        return self._replace(part=slice(count)), rest


def pyramid(
    kernel_size: int,
    settings: Settings,
    schedule: Schedule,
    refinement_schedule: Schedule,
    like: Tensor,
) -> list[Level]:
    """The levels, coarsest first."""
    tables, refinements = schedule(like), refinement_schedule(like)
    each_step = _gains_of_each_step(schedule.each_step, like)
    # A root of the gain, in the exponent: β then grows, and stays finite, whatever is learned.
    rate = schedule.base["penalty_growth"]
    growth = (rate ** ((tables["penalty_growth"] / rate) ** 0.25))[..., None]
    most, penalties = math.log(_MAX_GROWTH) / growth.detach().log(), dict[int, Tensor]()

    def alternation(depth: int, remaining: int, done: int, index: int) -> Alternation:
        """After `done` alternations in all, of which `index` were at this level."""
        mu = max(settings.gradient_weight / _DECAY**done, settings.min_gradient_weight)
        floor = min(_MIN_MINIMA_THRESHOLD / schedule.base["minima_threshold"], 1)
        count = penalty_count(settings, mu)
        if count not in penalties:
            powers = torch.arange(count * settings.inner_steps, device=like.device)
            powers = (powers // settings.inner_steps).minimum(most)
            penalties[count] = tables["penalty"][..., None] * growth**powers
        weights = at(tables | {"penalty": penalties[count]}, depth, remaining)
        decays = {
            "gradient_weight": mu / settings.gradient_weight,
            "minima_threshold": max(_DECAY**-done, floor),
            "edge_threshold": _DECAY**-index,
        }
        weights |= {name: weights[name] * decay for name, decay in decays.items() if decay != 1}
        for name, gains in at(each_step, depth, remaining).items():
            weights[f"{name}_gains"] = resized(gains, weights["penalty"].shape).flip(0)
        return Alternation(weights, remaining, refining=False)

    count, levels = level_count(kernel_size, settings), list[Level]()
    for depth in reversed(range(0, count, 2 if settings.whole_octaves else 1)):
        if depth % 2 and depth > _HALF_OCTAVES and settings.window_margin:
            continue
        indices = range(0, settings.alternations, 2 if depth < settings.short_levels else 1)
        done = (count - 1 - depth) * settings.alternations
        steps = [
            alternation(depth, remaining, done + index, index)
            for index, remaining in zip(indices, reversed(range(len(indices))))
        ]
        steps += [
            Alternation(at(refinements, remaining), remaining, refining=True)
            for remaining in reversed(range(settings.refinements // 2**depth))
        ]
        scale, widened = _LEVEL_RATIO**depth, kernel_size * (1 + settings.window_margin)
        size = math.ceil(widened * scale - 1e-9) | 1 if depth else kernel_size
        margin = (size - kernel_size * scale) / 2 if settings.window_margin else None
        coarsest, soft = levels[0].coarsest if levels else (scale, size), depth + 1 >= count / 2
        levels.append(
            Level(depth, scale, size, margin, soft, coarsest, settings.temperature, steps)
        )
    if settings.backprop_alternations:
        _truncate(levels, settings.backprop_alternations)
    return levels


def level_count(kernel_size: int, settings: Settings) -> int:
    """Of levels √2 apart, though `whole_octaves` takes only every other one."""
    widened = kernel_size * (1 + settings.window_margin)
    count = max(math.floor(math.log(_COARSEST_SIZE / widened, _LEVEL_RATIO) + 1e-9) + 1, 1)
    return count | 1 if settings.whole_octaves else count


def penalty_count(settings: Settings, mu: float) -> int:
    return settings.penalty_steps or len(growing(2 * mu, settings.penalty_growth, MAX_PENALTY))


def growing(start: float, growth: float, limit: float) -> list[float]:
    """start, start · growth, ... while below `limit`; at least the first."""
    count = min(max(math.ceil(math.log(limit / start, growth)), 1), MOST_STEPS)
    return [start * growth**index for index in range(count)]


def _gains_of_each_step(schedule: Schedule | None, like: Tensor) -> Weights:
    """A gain for each step of any latent image, times one for that step of each alternation.

    The second kind are many, and each sees little data, so a root slows their learning.
    """
    if schedule is None or schedule.each_step is None:
        return {}
    own = schedule.each_step(like)
    return {name: gains * own[name] ** 0.25 for name, gains in schedule(like).items()}


def _truncate(levels: list[Level], span: int) -> None:
    counted = [
        (level.alternations, index)
        for level in levels
        for index, each in enumerate(level.alternations)
        if not each.refining
    ]
    for alternations, index in counted[-span::-span]:
        alternations[index] = alternations[index]._replace(truncated=True)
