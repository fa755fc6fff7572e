"""Convolutions in full precision.

cuDNN rounds to TF32 unless told not to, and the solvers amplify that. Its switch is global, so
these pass the choice to each call instead. On other devices they are torch's own.
"""

import torch
from torch import Tensor


def conv2d(
    features: Tensor, filters: Tensor, stride: int = 1, padding: int = 0, dilation: int = 1
) -> Tensor:
    if not features.is_cuda:
        return torch.conv2d(features, filters, None, stride, padding, dilation)
    return _without_tf32(features, filters, stride, padding, dilation, transposed=False)


def conv_transpose2d(features: Tensor, filters: Tensor, stride: int, padding: int = 0) -> Tensor:
    if not features.is_cuda:
        return torch.conv_transpose2d(features, filters, None, stride, padding)
    return _without_tf32(features, filters, stride, padding, 1, transposed=True)


def _without_tf32(features: Tensor, filters: Tensor, *geometry: int, transposed: bool) -> Tensor:
    cudnn = torch.backends.cudnn
    deterministic = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
    pairs = ([value, value] for value in geometry)
    switches = cudnn.benchmark, deterministic, cudnn.enabled, False
    return torch.ops.aten._convolution(
        features, filters, None, *pairs, transposed, [0, 0], 1, *switches
    )
