"""Connected pieces of a kernel, in a fixed number of tensor operations."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_JUMPS = 3


def label_pieces(present: Tensor) -> Tensor:
    """Number the 8-connected pieces of a boolean (B, 1, h, w) mask, from 1 to h · w.

    Each pixel points at another of its piece. A round hooks every tree onto its highest
    neighbour and shortens the pointers, so the rounds grow with the logarithm of the area,
    where plain flooding would need as many as the longest path. The background gets 0.
    """
    height, width = present.shape[-2:]
    area = height * width
    numbers = torch.arange(1, area + 1, device=present.device).view(height, width) * present
    padded = pad(numbers, (1, 1, 1, 1))  # `unfold` would launch once for each item on CUDA
    around = [padded[..., y : y + height, x : x + width] for y in range(3) for x in range(3)]
    neighbours = pad((torch.cat(around, 1) * present).flatten(2), (1, 0))
    parents, rounds = neighbours[:, 4], 2
    while 2 ** (_JUMPS * (rounds - 2)) <= area:
        rounds += 1
    for _ in range(rounds):
        highest = parents.gather(1, neighbours.flatten(1)).view_as(neighbours).amax(1)
        parents = _hooked(parents, highest)
        for _ in range(_JUMPS):
            parents = parents.gather(1, parents)
    return parents[:, 1:].view_as(present)


def _hooked(parents: Tensor, highest: Tensor) -> Tensor:
    if parents.device.type == "mps":  # which has no atomic maximum of 64 bits
        return parents.int().scatter_reduce(1, parents, highest.int(), "amax").long()
    return parents.scatter_reduce(1, parents, highest, "amax")


def piece_masses(kernel: Tensor, present: Tensor) -> Tensor:
    """For each tap that is `present`, the sum of the piece that it belongs to."""
    labels, taps = label_pieces(present).flatten(1), (kernel * present).flatten(1)
    masses = taps.new_zeros(taps.shape[0], taps.shape[1] + 1).scatter_add(1, labels, taps)
    return masses.gather(1, labels).view_as(kernel)
