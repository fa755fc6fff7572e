"""The proximal steps of deconvolution."""

import torch
from torch import Tensor

from ._thresholds import squared_magnitude


def fit_data(
    estimate: Tensor,
    blurred: Tensor,
    weights: Tensor,
    penalty: Tensor,
    *,
    clipped: Tensor | None = None,
    outlier_scale: Tensor | None = None,
) -> Tensor:
    """The z that minimises weights · (z − blurred)² + penalty · (z − estimate)², pixel by pixel.

    Where `clipped` is one, `blurred` is only a lower bound. With an `outlier_scale`, a pixel whose
    error is its inverse counts half.

    >>> fit_data(torch.zeros(1), torch.ones(1), torch.tensor(3.0), torch.tensor(1.0))
    tensor([0.7500])
    """
    error = estimate - blurred
    if clipped is not None:
        error = error.addcmul(clipped, error.relu(), value=-1)
    total = weights + penalty
    if outlier_scale is not None:
        total = total.addcmul(weights * (penalty * outlier_scale.square()), error * error)
    return estimate.addcmul(error, weights / total, value=-1)


def shrink_gradients(gradients: Tensor, threshold: Tensor | float) -> Tensor:
    """Shorten each (horizontal, vertical) pair by `threshold`: the proximal step of isotropic TV.

    >>> shrink_gradients(torch.tensor([3.0, 4.0]).view(2, 1, 1), 2.5).flatten()
    tensor([1.5000, 2.0000])
    """
    removed = (threshold * squared_magnitude(gradients).add_(1e-12).rsqrt()).clamp_max(1)
    return torch.addcmul(gradients, gradients, removed, value=-1)
