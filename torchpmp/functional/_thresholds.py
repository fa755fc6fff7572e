"""Soft and hard thresholds, and the two ways to learn a hard one: relaxed, or by a surrogate."""

import math
from typing import Any

import torch
from torch import Tensor

from ._constants import constant

# Width of the surrogate sigmoid, in natural logarithms of the magnitude.
_SURROGATE_WIDTH = 0.5


def soft_threshold(values: Tensor, threshold: Tensor | float) -> Tensor:
    """Move values towards zero by `threshold`, and stop there. Both derivatives are exact.

    >>> soft_threshold(torch.tensor([-3.0, 0.5, 2.0]), 1.0)
    tensor([-2.,  0.,  1.])
    """
    return values - values.clamp(-threshold, threshold)  # type: ignore[arg-type]


def hard_threshold(values: Tensor, threshold: Tensor | float) -> Tensor:
    """Zero the values whose magnitude is below `threshold`: equation 12.

    The derivative for `values` is exact. The exact one for `threshold` is zero, so it gets that
    of a sigmoid in log-magnitude instead.

    >>> hard_threshold(torch.tensor([-3.0, 0.5, 2.0]), 1.0)
    tensor([-3.,  0.,  2.])
    """
    return values * threshold_gate(values.detach().abs(), threshold)


def threshold_gradients(
    gradients: Tensor, threshold: Tensor | float, temperature: float = 0
) -> Tensor:
    """Zero the (..., 2, H, W) gradients whose squared magnitude is below `threshold`: equation 16.

    With a `temperature` the step becomes a ramp, which reaches so many decades to each side.

    >>> threshold_gradients(torch.tensor([[[3.0, 1.0]], [[4.0, 1.0]]]), 9).flatten()
    tensor([3., 0., 4., 0.])
    """
    magnitude = squared_magnitude(gradients if temperature else gradients.detach())
    return gradients * threshold_gate(magnitude, threshold, temperature)


def squared_magnitude(gradients: Tensor) -> Tensor:
    """gh² + gv², with an axis of one where the two directions were."""
    horizontal, vertical = gradients.split(1, -3)
    return torch.addcmul(horizontal * horizontal, vertical, vertical)


def threshold_gate(magnitude: Tensor, threshold: Tensor | float, temperature: float = 0) -> Tensor:
    """A gate: one where `magnitude` is at least `threshold`, else zero.

    With a `temperature` it is a ramp, from so many decades below the threshold to as many above,
    and its derivatives are exact. The threshold must then be above zero.
    """
    if temperature:
        steepness = 1 / math.tanh(temperature * math.log(10) / 2)
        # The magnitude's share in this total is a sigmoid of their log ratio.
        total, lowest = magnitude + threshold, (1 - steepness) / 2
        if torch.compiler.is_compiling():  # which takes no variable `value`
            return (lowest + steepness * magnitude / total).clamp(0, 1)
        return constant(lowest, total).addcdiv(magnitude, total, value=steepness).clamp(0, 1)
    if wants_gradient(threshold):
        return _Step.apply(magnitude.detach(), threshold)
    return magnitude >= threshold


def wants_gradient(value: Tensor | float) -> bool:
    return torch.is_grad_enabled() and isinstance(value, Tensor) and value.requires_grad


class _Step(torch.autograd.Function):
    # A surrogate for the magnitude too would inflate gradient norms about a thousandfold.

    generate_vmap_rule = True

    @staticmethod
    def forward(magnitude: Tensor, threshold: Tensor) -> Tensor:
        return (magnitude >= threshold).to(magnitude.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        magnitude, threshold = ctx.saved_tensors
        threshold = threshold.clamp_min(1e-12)
        closed = 1 / (1 + (magnitude / threshold) ** (1 / _SURROGATE_WIDTH))
        slope = (grad * closed * (closed - 1)).sum_to_size(threshold.shape)
        return None, slope / (_SURROGATE_WIDTH * threshold)
