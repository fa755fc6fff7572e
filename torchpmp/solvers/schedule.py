"""The weights of every alternation: the settings' decaying values times learnable gains."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._settings import Settings
from .image.latent import MAX_PENALTY, growing
from .kernel.refinement import RefinementGains
from .unrolling import per_step

LEVEL_RATIO = math.sqrt(0.5)
# Per-step gains are tables of this shape: levels from the finest, alternations from the last.
# Steps beyond a table share its last row or column, so one table suits every kernel size.
GAIN_TABLE = (4, 3)
_COARSEST_SIZE = 5
_DECAY = 1.1
_MAX_GROWTH = 1e12  # of β over all its steps, which keeps it finite
_MIN_MINIMA_THRESHOLD = 0.01
_TINY = 1e-12  # a relaxed gate has no threshold of zero


class Gains(NamedTuple):
    """Positive factors on the settings' values, each a table of shape `GAIN_TABLE`."""

    gradient_weight: Tensor
    noise_rejection: Tensor
    penalty: Tensor
    penalty_growth: Tensor
    minima_threshold: Tensor
    edge_threshold: Tensor
    kernel_weight: Tensor
    kernel_smoothing: Tensor
    tap_threshold: Tensor
    piece_threshold: Tensor


class Step(NamedTuple):
    """The weights of one alternation."""

    gradient_weight: Tensor  # μ
    noise_rejection: Tensor
    penalties: Tensor  # β over μ, growing
    minima_threshold: Tensor  # λ
    edge_gain: Tensor  # on t, which comes from the image
    kernel_weight: Tensor  # γ
    kernel_smoothing: Tensor
    tap_threshold: Tensor
    piece_threshold: Tensor
    ends_level: bool


class Level(NamedTuple):
    """One level of the pyramid."""

    scale: float
    kernel_size: int
    margin: float | None  # on each side of the window, beyond the size that was asked for
    soft: bool  # whether the patch minima get the soft threshold
    coarsest: tuple[float, int]  # the scale and kernel size with which the pyramid began
    steps: list[Step | RefinementGains]
    truncated: list[bool]  # for each step, whether gradients stop at its start


def plan(
    kernel_size: int,
    settings: Settings,
    gains: Gains,
    refinement_gains: RefinementGains,
) -> list[Level]:
    """The pyramid, coarsest level first."""
    widened = kernel_size * (1 + settings.window_margin)
    count = max(math.floor(math.log(_COARSEST_SIZE / widened, LEVEL_RATIO) + 1e-9) + 1, 1)
    if settings.whole_octaves:
        count |= 1  # the coarsest level is one of them
    levels: list[Level] = []
    step_at = _steps(settings, gains)
    for depth in reversed(range(0, count, 2 if settings.whole_octaves else 1)):
        stride = 2 if depth < settings.short_levels else 1
        indices = range(0, settings.alternations, stride)
        done = (count - 1 - depth) * settings.alternations
        steps: list[Step | RefinementGains] = [
            step_at(depth, remaining, done + index, index)
            for index, remaining in zip(indices, reversed(range(len(indices))))
        ]
        steps += per_step(refinement_gains, settings.refinements // 2**depth)
        scale = LEVEL_RATIO**depth
        size = math.ceil(widened * scale - 1e-9) | 1 if depth else kernel_size
        margin = (size - kernel_size * scale) / 2 if settings.window_margin else None
        coarsest = levels[0].coarsest if levels else (scale, size)
        levels.append(Level(scale, size, margin, depth + 1 >= count / 2, coarsest, steps, []))
    remaining = sum(isinstance(step, Step) for level in levels for step in level.steps)
    span = settings.backprop_alternations
    for level in levels:
        for step in level.steps:
            counted = isinstance(step, Step)
            level.truncated.append(counted and span is not None and remaining % span == 0)
            remaining -= counted
    return levels


def _weights(settings: Settings, gains: Gains) -> Gains:
    """The tables times the settings' values, but for those that decay."""
    return gains._replace(
        noise_rejection=settings.noise_rejection * gains.noise_rejection,
        # A root of the gain, in the exponent: β then grows, and stays finite, whatever is learned.
        penalty_growth=settings.penalty_growth ** (gains.penalty_growth**0.25),
        penalty=2 * gains.penalty,
        kernel_weight=settings.kernel_weight * gains.kernel_weight,
        kernel_smoothing=settings.kernel_smoothing * gains.kernel_smoothing,
        tap_threshold=(max(settings.tap_threshold, _TINY) * gains.tap_threshold).clamp_max(1),
        piece_threshold=max(settings.piece_threshold, _TINY) * gains.piece_threshold,
    )


def _steps(settings: Settings, gains: Gains) -> Callable[[int, int, int, int], Step]:
    tables = _weights(settings, gains)

    @cache
    def penalties(count: int) -> Tensor:
        powers = torch.arange(count, device=tables.penalty.device)
        most = math.log(_MAX_GROWTH) / tables.penalty_growth[..., None].detach().log()
        return tables.penalty[..., None] * tables.penalty_growth[..., None] ** powers.minimum(most)

    def step(depth: int, remaining: int, done: int, index: int) -> Step:
        """The weights after `done` alternations in all, of which `index` were at this level."""
        cell = min(depth, GAIN_TABLE[0] - 1), min(remaining, GAIN_TABLE[1] - 1)
        weight = Gains(*(table[cell] for table in tables))
        mu = max(settings.gradient_weight / _DECAY**done, settings.min_gradient_weight)
        floor = min(settings.minima_threshold, _MIN_MINIMA_THRESHOLD)
        lambda_ = max(settings.minima_threshold / _DECAY**done, floor, _TINY)
        count = settings.penalty_steps or len(growing(2 * mu, settings.penalty_growth, MAX_PENALTY))
        return Step(
            gradient_weight=mu * weight.gradient_weight,
            noise_rejection=weight.noise_rejection,
            penalties=penalties(count)[cell],
            minima_threshold=lambda_ * weight.minima_threshold,
            edge_gain=weight.edge_threshold / _DECAY**index,
            kernel_weight=weight.kernel_weight,
            kernel_smoothing=weight.kernel_smoothing,
            tap_threshold=weight.tap_threshold,
            piece_threshold=weight.piece_threshold,
            ends_level=remaining == 0,
        )

    return step
