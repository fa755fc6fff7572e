"""What a photo's power spectrum says of its blur, with no latent image.

A sharp scene's gradients have a nearly flat spectrum, so a blurred one's has the kernel's shape
and its dips. A scene that is merely soft has no such dips, and a pattern has peaks instead.
"""

import math

import torch
from torch import Tensor

from ..functional._differences import differences_power, inner_differences
from ..functional._fourier import as_spectrum, fast_size, from_spectrum, power, to_spectrum
from ..functional._kernels import PLANE, disc_kernels, line_kernels
from ..functional._resampling import distances, offsets, positions
from ..solvers.preprocessed import PreprocessedImage

AGREEMENTS = 12
_SMALLEST_GRID = 64
_MOST_WINDOWS = 6  # each way
_FLOOR = 3e-3
_LENGTHS, _ANGLES, _RADII, _SIGMAS = 8, 16, 10, 3


def spectral_agreement(photo: PreprocessedImage, kernel: Tensor) -> Tensor:
    """(B, AGREEMENTS): how alike the two log spectra are, in outline and in finer ripples.

    For two bands and three ranges of quefrency, a correlation and a slope.
    """
    grid = grid_for(max(kernel.shape[-2:]))
    logs = torch.stack(
        (_log_spectrum(photo, grid), (power(to_spectrum(kernel, grid)) + _FLOOR).log())
    )
    roughness = differences_power(*grid, kernel)
    bands = torch.stack([(-softness * roughness).exp() for softness in (0.2, 0.8)])
    cepstra = from_spectrum(as_spectrum(_centred(logs, bands) * bands), grid)
    lags = distances(grid[0], kernel).roll((grid[0] // 2,) * 2, (0, 1)).flatten()
    ranges = torch.stack((lags > 0, lags > 2.5, lags > 6), 1).to(kernel.dtype)
    found, expected = cepstra.flatten(-2)
    own, other, shared = torch.stack((found**2, expected**2, found * expected)) @ ranges
    correlation, slope = shared / (own * other + 1e-8).sqrt(), shared / (other + 1e-3)
    return torch.cat((2 * correlation, (2 * slope).asinh()), 1).flatten(1)


@torch.no_grad()
def parametric_kernel(photo: PreprocessedImage, size: int) -> Tensor:
    """(B, 1, size, size): the straight line, disc or Gaussian whose spectrum fits best."""
    like, grid = photo.grey, grid_for(size)
    lengths, radii = (
        least * max(most / least, 1) ** (positions(count, like) / (count - 1))
        for least, most, count in ((2.5, 0.8 * size, _LENGTHS), (1, 0.35 * size, _RADII))
    )
    steps = offsets(size, like).square()
    blobs = (-0.5 * steps / (0.7 * 1.6 ** positions(_SIGMAS, like)[:, None]) ** 2).softmax(1)
    bank = torch.cat(
        (
            line_kernels(lengths, positions(_ANGLES, like) * math.pi / _ANGLES, size),
            disc_kernels(radii, size),
            (blobs[:, :, None] * blobs[:, None])[:, None],
        )
    )
    roughness = differences_power(*grid, like)
    band, passed = (-0.6 * roughness).exp(), power(to_spectrum(bank, grid))
    models = torch.cat([passed + _FLOOR + noise * roughness for noise in (0, 0.02)]).log()
    found, models = (
        (_centred(logs, band) * band.sqrt()).flatten(1)
        for logs in (_log_spectrum(photo, grid), models)
    )
    best = (2 * found @ models.mT - models.square().sum(1)).argmax(1)
    return bank.index_select(0, best % len(bank))


def gradient_spectrum(photo: PreprocessedImage, grid: tuple[int, int]) -> Tensor:
    """Welch's estimate, with a mean of one. No one window can drown the others."""
    counted = (photo.valid * (1 - photo.white))[:, None, :, :-1, :-1]
    windows = (inner_differences(photo.linear()) * counted).flatten(1, 2)
    tapers = []
    for axis in (2, 3):
        length = windows.shape[axis]
        side = min(grid[0], length)
        count = min(math.ceil(length / side), _MOST_WINDOWS)
        windows = windows.unfold(axis, side, max((length - side) // max(count - 1, 1), 1))
        tapers.append((math.pi * (positions(side, windows) + 0.5) / side).sin())
    spectra = power(to_spectrum(windows * (tapers[0][:, None] * tapers[1]), grid)).sum(1)
    energies = spectra.mean(PLANE, keepdim=True)
    typical = energies.mean((1, 2), keepdim=True)
    spectrum = (spectra / (energies + 0.3 * typical + 1e-12)).sum((1, 2))[:, None]
    return spectrum / (spectrum.mean(PLANE, keepdim=True) + 1e-12)


def grid_for(size: int) -> tuple[int, int]:
    """The shape of the spectra for a kernel of this size."""
    return (max(_SMALLEST_GRID, fast_size(7 * size // 4)),) * 2


def _log_spectrum(photo: PreprocessedImage, grid: tuple[int, int]) -> Tensor:
    return (gradient_spectrum(photo, grid) + 10 * _FLOOR).log()


def _centred(logs: Tensor, weights: Tensor) -> Tensor:
    return logs - (logs * weights).sum(PLANE, keepdim=True) / weights.sum(PLANE, keepdim=True)
