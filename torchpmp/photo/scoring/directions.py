"""Whether a photo lacks detail in the direction of its kernel.

A shake takes detail away along its path, and does so everywhere. A soft lens or an enlargement
takes it evenly from all directions, and a soft scene from others in each place.
"""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d, normalize, pad

from ...functional._constants import per_shape
from ...functional._fourier import power, to_spectrum
from ...functional._kernels import PLANE, centre_of_mass
from ...functional._resampling import offsets, positions, reduce
from ...solvers.preprocessed import PreprocessedImage
from ..spectrum import gradient_spectrum, grid_for
from .trial import BLOCK

_BANDS = 7  # of frequency, from a period of 2 pixels to one of 32
IN_BLOCKS, IN_SPECTRUM = 28, 7 * _BANDS + 4


def directions_in_blocks(images: Tensor, kernel: Tensor) -> Tensor:
    """(B, IN_BLOCKS, rows, columns), of a trial's restored and blurred planes.

    At two scales, the energy of the first and second derivatives, how far it lies in one
    direction, and how far in the kernel's. Then the steepness of each block's steepest edge.
    """
    axis, features = _axis(kernel)[0], []
    for factor in (1, 2):
        padded, block = pad(reduce(images, factor), (1, 1, 1, 1), "replicate"), BLOCK // factor
        wide = padded[..., 2:] - padded[..., :-2]
        x, y = wide[..., 1:-1, :] / 2, (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2
        xx, yy = padded[..., 1:-1, :].diff(2, -1), padded[..., 1:-1].diff(2, -2)
        xy = (wide[..., 2:, :] - wide[..., :-2, :]) / 4
        products = x * x, xx * xx + xy * xy, y * y, yy * yy + xy * xy, x * y, xy * (xx + yy)
        across, down, mixed = avg_pool2d(torch.cat(products, 1), block, ceil_mode=True).chunk(3, 1)
        energy = across + down + 2e-6
        upright, diagonal = (across - down) / energy, 2 * mixed / energy
        directed = (upright.square() + diagonal.square()).sqrt()
        along = upright * axis[:, :1] + diagonal * axis[:, 1:]
        centre = padded[..., 1:-1, 1:-1]
        peaks = torch.cat((products[0] + products[2], centre, -centre), 1)
        steepest, high, low = max_pool2d(peaks, block, ceil_mode=True).chunk(3, 1)
        steepness = 4 * steepest.sqrt() / (high + low + 0.1)
        features += [energy.log() / 3 + 3, 2 * directed, 3 * along, steepness]
    return torch.cat(features, 1)


def directions_in_spectrum(photo: PreprocessedImage, kernel: Tensor) -> Tensor:
    """(B, IN_SPECTRUM), of the photo's spectrum and the kernel's.

    In each band, their levels, anisotropy and unevenness, and how far their directions agree.
    Then the kernel's shape.
    """
    grid = grid_for(max(kernel.shape[-2:]))
    spectra = torch.cat((gradient_spectrum(photo, grid), power(to_spectrum(kernel, grid))), 1)
    spectra, waves = spectra.flatten(2) + 2e-3, _harmonics(grid[0], kernel)
    harmonics = spectra.log() @ waves
    levels, tilts = harmonics.unflatten(2, (3, _BANDS)).split((1, 2), 2)
    uneven = (spectra @ waves[:, :_BANDS]).log() - levels[:, :, 0]  # as a pattern's peaks make it
    agreement = (tilts[:, 0] * normalize(tilts[:, 1], dim=1, eps=0.02)).sum(1)
    axis, variance = _axis(kernel)
    elongation = axis.square().sum(1, keepdim=True).sqrt()
    lopsided = (kernel - kernel.flip(2, 3)).abs().sum(PLANE, keepdim=True)
    shape = 3 * elongation, (variance * (1 - elongation)).log(), variance.log() / 2, 2 * lopsided
    parts = levels / 2, 3 * tilts.square().sum(2).sqrt(), 3 * agreement, 2 * uneven, *shape
    return torch.cat([part.flatten(1) for part in parts], 1)


def _axis(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The cosine and sine of twice its angle, times its elongation; and its variance."""
    down, right = centre_of_mass(kernel)
    rows, columns = (offsets(length, kernel) for length in kernel.shape[-2:])
    y, x = rows[:, None] - down, columns - right
    xx, yy, xy = ((kernel.abs() * each).sum(PLANE, keepdim=True) for each in (x * x, y * y, x * y))
    variance = xx + yy + 0.3
    return torch.cat((xx - yy, 2 * xy), 1) / variance, variance


@per_shape
def _harmonics(side: int, like: Tensor) -> Tensor:
    """(frequencies, 3 · bands): each band's mean, and its cosine and sine of twice the angle."""
    y, x = offsets(side, like).roll(-(side // 2))[:, None], positions(side // 2 + 1, like)
    squared = x * x + y * y + 1e-3
    octaves = (squared / side**2).log2() / 2 + 1 + positions(_BANDS, like)[:, None, None] * 2 / 3
    # Each column stands for its mirror image too. The highest frequency has no sign, so no angle.
    bands = (-4 * octaves.square()).exp() * (1 + (x > 0)) * (2 * x.maximum(y.abs()) < side)
    bands = bands / bands.sum((1, 2), keepdim=True)
    waves = torch.ones_like(squared), (x * x - y * y) / squared, 2 * x * y / squared
    return torch.cat([bands * wave for wave in waves]).flatten(1).T
