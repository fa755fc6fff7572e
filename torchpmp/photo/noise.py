"""Noise that neighbours share. It looks small at the finest scale, and undoing a blur lifts it."""

import math

import torch
from torch import Tensor

from ..functional._constants import per_shape
from ..functional._differences import differences_power
from ..functional._fourier import fast_shape, power, to_spectrum
from ..functional._kernels import PLANE
from ..functional._resampling import positions
from ..solvers.preprocessed import PreprocessedImage
from .ranges import BRIGHTEST

_SAMPLE = 256  # pixels a side
_BAND = 0.25, 2.0  # of |F(∇)|²: periods of about 12 to 4 pixels
_DIP = 4e-3  # of |F(k)|²
_MOST = 2.5  # times the noise at half size, which no edge or lamp sways


def with_shared_noise(photo: PreprocessedImage, kernel: Tensor) -> PreprocessedImage:
    """With the level of the white noise that would do as much harm, if that is higher.

    Where the kernel's spectrum dips, the photo's holds only noise. Under a tone curve nothing
    changes, since the weights were learned on a camera's noise. Nor does a stated noise.
    """
    if photo.channel_noise is not None:
        return photo
    top, left = (max(side - _SAMPLE, 0) // 2 for side in photo.grey.shape[-2:])
    grey = photo.grey[..., top : top + _SAMPLE, left : left + _SAMPLE]
    shape = fast_shape(grey, kernel.shape[-2:])
    tapered = (grey - grey.mean(PLANE, keepdim=True)) * _taper(*grey.shape[-2:], grey)
    found, passed = power(to_spectrum(tapered, shape)), power(to_spectrum(kernel, shape))
    band, scene = _band_and_scene(*shape, grey)
    dips = band / (passed + _DIP).square()
    weights, spectra = (
        torch.cat((dips, band.expand_as(dips)), 1),
        torch.cat((found, passed * scene), 1),
    )
    means = weights.flatten(2) @ spectra.flatten(2).mT / (weights.sum(PLANE)[..., None] + 1e-9)
    in_dips, scene_in_dips, in_band, scene_in_band = means.view(-1, 4, 1, 1).split(1, 1)
    # What is left of the scene there, and the white noise, count twice, since both are rough.
    explained = in_band * scene_in_dips / (scene_in_band + 1e-9) + photo.noise.square()
    shared = (in_dips - 2 * explained).relu().minimum((_MOST * photo.coarse_noise).square())
    # A highlight that was cut off no longer follows the kernel, and fills the dips.
    shared = shared * (grey.amax(PLANE, keepdim=True) < BRIGHTEST)
    noise = (photo.noise.square() + 2 * shared + 1e-20).sqrt()
    noise = noise.where((photo.curve == 1) & (shared > 0), photo.noise)
    return photo._replace(noise=noise, coarse_noise=photo.coarse_noise + (noise - photo.noise))


@per_shape
def _taper(height: int, width: int, like: Tensor) -> Tensor:
    """Hann's window, with an energy of one."""
    down, across = ((math.pi * (positions(n, like) + 0.5) / n).sin() ** 2 for n in (height, width))
    taper = down[:, None] * across
    return taper / taper.square().sum().sqrt()


@per_shape
def _band_and_scene(height: int, width: int, like: Tensor) -> Tensor:
    """One at the frequencies that count; and the shape of a sharp scene's spectrum."""
    roughness = differences_power(height, width, like)
    band = (roughness > _BAND[0]) & (roughness < _BAND[1])
    return torch.stack((band.to(like.dtype), 1 / roughness.clamp_min(_BAND[0])))
