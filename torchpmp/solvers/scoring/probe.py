"""What the scorer sees of a candidate: a quick deconvolution, and measures of it in blocks."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...functional._borders import convolve
from ...functional._differences import differences_power
from ...functional._fields import central_kernel
from ...functional._fourier import fast_size, power, to_spectrum
from ...functional._kernels import PLANE, core, spread
from ...functional._photometry import to_values
from ..description import Description
from ..image.admm import Exposure, deconvolve_admm, plain_steps
from ..tiles import in_tiles

BLOCK = 16
MEASURES, TRAITS = 12, 10
ERROR_FLOOR = 4e-5  # squared errors below this are not seen
_STEPS = 5


class Probe(NamedTuple):
    """A photo, undone with one kernel or field under one tone curve."""

    planes: Tensor  # (B, 3, H, W): the values restored, as they were, and reblurred less those
    measures: Tensor  # (B, MEASURES, blocks down, blocks across)
    traits: Tensor  # (B, TRAITS): of the kernel, the curve and the noise

    def change(self) -> Tensor:
        """The logarithm of the squared change in each block."""
        return 3 * (self.measures[:, :1] - 3)


class Verdict(NamedTuple):
    """What the scorer makes of some rival probes for each of B photos."""

    errors: Tensor  # (rivals · B, 2, rows, columns): logarithms, restored and as it was
    odds: Tensor  # (rivals, rivals, B): the logarithm of the odds that the first beats the second


# Probes, and the number of photos
Scorer = Callable[[Probe, int], Verdict]


@torch.no_grad()
def probe(photo: Description, field: Tensor) -> Probe:
    planes = in_tiles(_undone, photo, field)
    return Probe(planes, _measures(planes, photo), _traits(central_kernel(field), photo))


def in_blocks(planes: Tensor) -> Tensor:
    return avg_pool2d(planes, BLOCK, ceil_mode=True)


def overall(errors: Tensor) -> Tensor:
    """From the logarithms of blocks' errors, that of the image's."""
    return errors.exp().mean(PLANE).log()


def gain(errors: Tensor) -> Tensor:
    """From a scorer's answer, by how much the logarithm of the image's error falls."""
    return overall(errors).diff()[..., 0]


def _undone(photo: Description, kernel: Tensor) -> Tensor:
    assert photo.gamma is not None
    light = photo.linear()
    weight = 9e-4 + 0.22 * photo.noise * (1 + 50 * photo.noise)
    steps = plain_steps(weight, penalty_gain=0.7, count=_STEPS, floor=0.06, relaxation=1.7)
    sharp = deconvolve_admm(light, kernel, steps, Exposure(photo.seen, photo.white, photo.gamma))
    lights = torch.cat((sharp, light, convolve(sharp, kernel)), 1)
    restored, blurred, reblurred = to_values(lights, photo.gamma).clamp(0, 1).split(1, 1)
    residual = reblurred - blurred
    residual = (residual - photo.white * residual.relu()) * photo.seen
    return torch.cat((blurred.lerp(restored, photo.seen), blurred, residual), 1)


def _measures(planes: Tensor, photo: Description) -> Tensor:
    """The first is the energy of the change, from which the scorer's answer is counted."""
    across, down = pad(planes.diff(1, -1), (0, 1)), pad(planes.diff(1, -2), (0, 0, 0, 1))
    edges = across.square() + down.square()
    restored, blurred, residual = planes.split(1, 1)
    energies = torch.cat(((restored - blurred).square(), residual.square(), edges), 1)
    sparsity = (edges[:, :2] + 1e-6).sqrt().sqrt()
    plain = (blurred, photo.white, photo.seen, (restored == 0).to(planes.dtype), 30 * residual)
    logs = (in_blocks(energies) + 2e-6).log() / 3 + 3, in_blocks(sparsity).log() * 2 + 4
    return torch.cat((*logs, in_blocks(torch.cat(plain, 1))), 1)


def _traits(kernel: Tensor, photo: Description) -> Tensor:
    assert photo.gamma is not None
    grid = kernel.new_empty([fast_size(max(side, 48)) for side in kernel.shape[-2:]])
    passed, roughness = power(to_spectrum(kernel, grid.shape)), differences_power(grid)
    # How much the kernel takes from each band: what undoing it costs in likelihood.
    bands = torch.stack([(-softness * roughness).exp() for softness in (0.1, 1.5, 12)])
    losses = ((passed + 2e-3).log() * bands).sum(PLANE) / bands.sum(PLANE)
    shape = (spread(kernel) + 0.3, 5 * core(kernel), 20 * kernel.square().sum(PLANE))
    haze = (kernel * (kernel < 0.15 * kernel.amax(PLANE, keepdim=True))).sum(PLANE)
    noises = ((200 * level).log1p() for level in (photo.noise, photo.grain))
    single = (*(value.log() for value in shape), 3 * haze, photo.gamma - 1.6, *noises)
    return torch.cat((losses / 2 + 1, *(value.view(-1, 1) for value in single)), 1)
