"""The one path in x, y and roll that lies behind the kernels of all places in a photo.

As Whyte et al. (2010) do, hold the path as the time spent in each pose: a stack of kernels, one for
each angle. A place's kernel is their sum, each moved by as much as its angle moves that place.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ..functional._alignment import best_shift
from ..functional._fourier import (
    conjugate,
    fast_size,
    from_spectrum,
    multiply,
    separable_spectrum,
    to_spectrum,
)
from ..functional._kernels import PLANE, centre_of_mass, fit_window, normalise
from ..functional._resampling import offsets, translate

_ROLL = 0.36  # of the window: the most that a roll moves the corners, each way
_MOST_ANGLES = 12  # each way
_ROUNDS, _STEPS = 4, 7
_STRICTNESS = 8
_SHARPENING = 1.1  # a path is a curve, and a few views alone would leave it smeared


def fit_path(kernels: Tensor, places: Tensor, evidence: Tensor) -> Tensor:
    """(B, angles, m, m) poses that explain (B, cells, n, n) kernels.

    `places` are (cells, 2): down and right of the centre, with the corners at distance one. A
    kernel counts by its `evidence`, (B, cells, 1, 1), and less the more it disagrees with the rest.
    """
    size = kernels.shape[-1]
    side = fast_size(size + 2 * _reach(size) + 2)
    views, weights = _centred(fit_window(kernels, side, side)), evidence
    moves = _moves(places, size, side)
    moves_back = conjugate(moves)

    def back(images: Tensor) -> Tensor:
        spectra = multiply(
            to_spectrum(images), moves_back, partial(torch.einsum, "bcyx,cayx->bayx")
        )
        return from_spectrum(spectra, (side, side)).relu()

    angles = torch.linspace(-3, 3, moves.shape[1], dtype=views.dtype, device=views.device)
    poses = back(weights * views) * (-0.5 * angles[:, None, None].square()).exp()
    for _ in range(_ROUNDS):
        target = back(weights * views)
        for _ in range(_STEPS):  # multiplicative steps to the non-negative least squares
            explained = back(weights * _project(poses, moves))
            floor = 1e-4 * explained.amax((1, 2, 3), keepdim=True) + 1e-20
            poses = (poses * target / (explained + floor)).clamp_min(1e-12) ** _SHARPENING
            poses = poses / poses.sum((1, 2, 3), keepdim=True)
        model = _project(poses, moves)
        flat = (part.detach().flatten(0, 1)[:, None] for part in (model, views))
        views = translate(views, *(shift.view_as(evidence) for shift in best_shift(*flat))).relu()
        weights = evidence * _cosine(model, views).detach() ** _STRICTNESS
    return poses


def kernels_on_path(poses: Tensor, places: Tensor, size: int) -> Tensor:
    """The (B, cells, size, size) kernels at any `places`."""
    kernels = _project(poses, _moves(places, size, poses.shape[-1]))
    return normalise(fit_window(kernels, size, size))


def roll_spread(poses: Tensor, size: int) -> Tensor:
    """(B,): the standard deviation, in taps, of the roll's movement at the corners."""
    shares, angles = poses.sum(PLANE), _angles(size, poses)
    return ((angles - shares @ angles[:, None]).square() * shares).sum(1).sqrt()


def _angles(size: int, like: Tensor) -> Tensor:
    count = min(_reach(size), _MOST_ANGLES)
    return offsets(2 * count + 1, like) * _reach(size) / count


def _centred(kernels: Tensor) -> Tensor:
    """With their mass at the origin, the kernels of one path are in register."""
    return translate(kernels, *(-offset for offset in centre_of_mass(kernels))).relu()


def _project(poses: Tensor, moves: Tensor) -> Tensor:
    spectra = multiply(to_spectrum(poses), moves, partial(torch.einsum, "bayx,cayx->bcyx"))
    return from_spectrum(spectra, poses.shape[-2:]).relu()


def _reach(size: int) -> int:
    return math.ceil(_ROLL * size)


def _moves(places: Tensor, size: int, side: int) -> Tensor:
    """For each cell and angle, the spectrum of a move by linear interpolation."""
    angles = _angles(size, places)
    down, right = places[:, 1:] * angles, -places[:, :1] * angles
    taps = offsets(side, places).roll(-(side // 2))
    rows, columns = ((1 - (taps - shift[..., None]).abs()).relu() for shift in (down, right))
    return separable_spectrum(rows, columns)


def _cosine(first: Tensor, second: Tensor) -> Tensor:
    energies = first.square().sum(PLANE, keepdim=True) * second.square().sum(PLANE, keepdim=True)
    return (first * second).sum(PLANE, keepdim=True) / (energies + 1e-20).sqrt()
