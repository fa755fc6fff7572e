"""Connected pieces of a kernel, in a fixed number of tensor operations."""

import torch
from torch import Tensor

from ._minima import dilate


def label_pieces(present: Tensor) -> Tensor:
    """Number the 8-connected pieces of a boolean (B, 1, h, w) mask. The background gets 0.

    Each pixel points at another of its piece. A round hooks every tree onto its highest
    neighbour and shortens the pointers, so the rounds grow with the logarithm of the area,
    where plain flooding would need as many as the longest path.
    """
    area = present.shape[-2] * present.shape[-1]
    inside = present.flatten(1)
    parents = torch.arange(area, device=present.device).expand_as(inside)
    for _ in range(area.bit_length()):
        labels = torch.where(inside, parents, 0)
        neighbours = dilate(labels.view_as(present).float(), 1).flatten(1).long() * inside
        parents = parents.scatter_reduce(1, parents, neighbours, "amax").maximum(neighbours)
        parents = parents.gather(1, parents)
        parents = parents.gather(1, parents)
    return ((parents + 1) * inside).view_as(present)


def piece_masses(kernel: Tensor) -> Tensor:
    """For each tap, the sum of the piece that it belongs to."""
    labels = label_pieces(kernel > 0).flatten(1)
    taps = kernel.flatten(1)
    masses = taps.new_zeros(taps.shape[0], taps.shape[1] + 1).scatter_add(1, labels, taps)
    return masses.gather(1, labels).view_as(kernel)
