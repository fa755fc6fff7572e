"""What the scorer sees of a candidate: a quick deconvolution, and measures of it in blocks."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...functional._borders import convolve
from ...functional._differences import differences_power
from ...functional._fields import kernels_at
from ...functional._fourier import fast_size, power, to_spectrum
from ...functional._kernels import PLANE, core, spread
from ...functional._photometry import to_values
from ...solvers.deconvolution import DeconvolutionSolver, context_for, deconvolve_admm, plain_steps
from ...solvers.preprocessed import PreprocessedImage
from ..spectrum import AGREEMENTS, spectral_agreement
from ..tiles import in_tiles

BLOCK = 16
SMALLEST_SIDE = 8  # of a photo that can be judged
MEASURES = (  # in each block; the first seven are logarithms
    *("change", "residual", "restored_edges", "blurred_edges", "residual_edges"),
    *("restored_sparsity", "blurred_sparsity"),
    *("brightness", "clipped", "valid", "black", "mean_residual"),
)
KERNEL_FEATURES = (
    *("fine_loss", "middle_loss", "coarse_loss", "spread", "core", "energy", "haze"),
    *("tone_curve", "noise", "coarse_noise"),
)
CUES = AGREEMENTS + 4  # then the `noise_features`, and whether the result will be seen larger
ERROR_FLOOR = 4e-5  # squared errors below this are not seen
# The scorer was trained on this deconvolution, so it has no schedule.
_STEPS, _WEIGHTS = 5, {"pixel_penalty": 0.06, "relaxation": 1.7}


class Trial(NamedTuple):
    """A trial deconvolution: a photo, undone with one kernel or field under one tone curve."""

    planes: Tensor  # (B, 3, H, W): the values restored, as they were, and reblurred less those
    measures: Tensor  # (B, len(MEASURES), blocks down, blocks across)
    kernel_features: Tensor  # (B, len(KERNEL_FEATURES)): of the kernel, the curve and the noise
    cues: Tensor  # (B, CUES): of the spectrum and the file

    def measure(self, name: str) -> Tensor:
        return self.measures[:, MEASURES.index(name), None]

    def change(self) -> Tensor:
        """The logarithm of the squared change in each block."""
        return 3 * (self.measure("change") - 3)

    def weights(self) -> Tensor:
        """Each block's share of the pixels that count."""
        valid = self.measure("valid") + 1e-4
        return valid / valid.sum(PLANE, keepdim=True)


def trial_deconvolution(
    solver: DeconvolutionSolver, photo: PreprocessedImage, field: Tensor, finer: bool = False
) -> Trial:
    """`finer` says that the result will be seen at a larger size than this photo's."""
    planes = in_tiles(partial(_undone, solver), photo, field)
    parts, kernels = _quarters(photo, field) if field.shape[1:3] != (1, 1) else (photo, field[:, 0])
    kernel_features, agreement = (
        values.unflatten(0, (field.shape[0], -1)).mean(1)
        for values in (_kernel_features(kernels, parts), spectral_agreement(parts, kernels))
    )
    cues = pad(torch.cat((agreement, photo.noise_features.flatten(1)), 1), (0, 1), value=finer)
    return Trial(planes, _measures(planes, photo), kernel_features, cues)


def joined_trials(trials: Sequence[Trial]) -> Trial:
    return Trial(*map(torch.cat, zip(*trials)))


def in_blocks(planes: Tensor) -> Tensor:
    return avg_pool2d(planes, BLOCK, ceil_mode=True)


def _quarters(photo: PreprocessedImage, field: Tensor) -> tuple[PreprocessedImage, Tensor]:
    height, width = (max(side // 2, SMALLEST_SIDE) for side in photo.grey.shape[-2:])
    corners = torch.arange(4, device=field.device).expand(field.shape[0], -1)
    top = corners // 2 * (photo.grey.shape[-2] - height)
    left = corners % 2 * (photo.grey.shape[-1] - width)
    return photo.windows(top, left, (height, width)), kernels_at(field, 2, 2).flatten(0, 2)[:, None]


def _undone(solver: DeconvolutionSolver, photo: PreprocessedImage, kernel: Tensor) -> Tensor:
    light = photo.linear()
    weight = 9e-4 + 0.22 * photo.noise * (1 + 50 * photo.noise)
    more = {name: torch.full_like(weight, value) for name, value in _WEIGHTS.items()}
    context = context_for(light, kernel, photo.noise, photo.valid, photo.white, photo.curve)
    sharp = deconvolve_admm(solver, context, plain_steps(weight, 0.7, _STEPS, **more))
    lights = torch.cat((sharp, light, convolve(sharp, kernel)), 1)
    restored, blurred, reblurred = to_values(lights, photo.curve).clamp(0, 1).split(1, 1)
    residual = reblurred - blurred
    residual = (residual - photo.white * residual.relu()) * photo.valid
    return torch.cat((blurred.lerp(restored, photo.valid), blurred, residual), 1)


def _measures(planes: Tensor, photo: PreprocessedImage) -> Tensor:
    across, down = pad(planes.diff(1, -1), (0, 1)), pad(planes.diff(1, -2), (0, 0, 0, 1))
    edges = across.square() + down.square()
    restored, blurred, residual = planes.split(1, 1)
    energies = torch.cat(((restored - blurred).square(), residual.square(), edges), 1)
    sparsity = (edges[:, :2] + 1e-6).sqrt().sqrt()
    plain = (blurred, photo.white, photo.valid, (restored == 0).to(planes.dtype), 30 * residual)
    logs = (in_blocks(energies) + 2e-6).log() / 3 + 3, in_blocks(sparsity).log() * 2 + 4
    return torch.cat((*logs, in_blocks(torch.cat(plain, 1))), 1)


def _kernel_features(kernel: Tensor, photo: PreprocessedImage) -> Tensor:
    grid = [fast_size(max(side, 48)) for side in kernel.shape[-2:]]
    passed, roughness = power(to_spectrum(kernel, grid)), differences_power(*grid, kernel)
    # How much the kernel takes from each band: what undoing it costs in likelihood.
    bands = torch.stack([(-softness * roughness).exp() for softness in (0.1, 1.5, 12)])
    losses = ((passed + 2e-3).log() * bands).sum(PLANE) / bands.sum(PLANE)
    shape = (spread(kernel) + 0.3, 5 * core(kernel), 20 * kernel.square().sum(PLANE))
    haze = (kernel * (kernel < 0.15 * kernel.amax(PLANE, keepdim=True))).sum(PLANE)
    noises = ((200 * level).log1p() for level in (photo.noise, photo.coarse_noise))
    single = (*(value.log() for value in shape), 3 * haze, photo.curve - 1.6, *noises)
    return torch.cat((losses / 2 + 1, *(value.view(-1, 1) for value in single)), 1)
