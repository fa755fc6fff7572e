"""First kernels. A run that goes astray does so early, and another start seldom follows it."""

import torch
from torch import Tensor

from ...functional._resampling import gaussian_kernel


def first_kernels(grey: Tensor, size: int, starts: int) -> Tensor:
    """For each image the paper's pair of taps, then ever narrower blobs."""
    pair = grey.new_zeros(size, size)
    pair[size // 2 - 1, size // 2 - 1 : size // 2 + 1].fill_(0.5)
    blobs = [gaussian_kernel(size / start**2, size, grey) for start in range(1, starts)]
    return torch.cat([taps.expand(len(grey), 1, size, size) for taps in (pair, *blobs)])
