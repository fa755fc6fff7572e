"""One sharp tile from aligned frames: refit their kernels to one latent image, and deconvolve."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._settings import Settings
from ..._stated import Stated
from ...functional._batches import fold, for_frames, unfold
from ...functional._borders import convolve, local_mean
from ...functional._differences import inner_differences
from ...functional._kernels import PLANE
from ...functional._minima import dilate
from ...functional._photometry import clipped, luma, masked_mean, to_light, to_values
from ...solvers.estimation import BlindSolver
from ...solvers.preprocessed import PreprocessedImage
from ..preprocessing import preprocess
from ..restoration import PhotoSolver

# Frames agree while they differ by less than this, their noise, and a shift of √2 pixels.
_FAINTEST_GHOST, _SQUARED_SHIFT = 0.01, 2.0
_BEFORE_REFITTING = 3.0  # times as much, while each kernel is still that of its frame alone
_MISFIT = 3.0  # by how much a frame's squared disagreement adds to its noise


class Tile(NamedTuple):
    """The frames in the reference's view, folded. The reference is the first of each image."""

    values: Tensor  # from 0 to 1, at the reference's exposure
    seen: Tensor
    clipped: Tensor  # one where a frame of longer exposure is only a lower bound
    noise: Tensor
    coarseness: Tensor  # the noise at half size, over that
    tone_curve: Tensor
    frames: int

    @classmethod
    def of(
        cls, values: Tensor, seen: Tensor, gain: Tensor, noise: Tensor, curve: Tensor, **rest: Any
    ) -> "Tile":
        """From frames at their own exposures."""
        bound = luma(clipped(values)) * (luma(gain) < 0.9)
        values = to_values(to_light(values, curve) * gain, curve)
        return cls(values, seen, bound, noise * luma(gain) ** (1 / curve), tone_curve=curve, **rest)

    def first(self, part: Tensor) -> Tensor:
        """The reference's part, beside each frame."""
        return for_frames(part[:: self.frames], self.frames)


class Agreement(NamedTuple):
    """How far each frame shows what the reference shows."""

    pixels: Tensor  # from 0 to 1
    weight: Tensor  # of the whole frame: zero if less than about half of it agrees
    misfit: Tensor  # the mean squared difference that is left where it does


def fused(
    tile: Tile, kernel: Tensor, strength: Tensor, estimator: BlindSolver, deconvolver: PhotoSolver
) -> tuple[Tensor, Tensor, Tensor]:
    """The images, each frame's kernel, and the share of it that counted.

    `strength` is the fall-back's. What it leaves goes to a plain average, which only denoises.
    """
    agreement = _agreement(tile, kernel, _BEFORE_REFITTING)
    photo = _photo(tile, agreement, tile.first(tile.values), estimator.settings)
    finest = estimator.plan(kernel.shape[-1], tile.values)[-1:]
    kernel = estimator.coarse_to_fine(photo, kernel, finest, frames=tile.frames)

    # Where a frame does not count, it shows the reference, restored alone and blurred as it is.
    agreement, first = _agreement(tile, kernel, 1), slice(None, None, tile.frames)
    alone = for_frames(deconvolver.restore_frames(photo.pick(first), kernel[first], 1), tile.frames)
    stand_in = to_values(convolve(to_light(alone, tile.tone_curve), kernel), tile.tone_curve)
    photo = _photo(tile, agreement, stand_in, deconvolver.settings)
    photo = photo._replace(valid=photo.valid.maximum(tile.first(tile.seen)))
    image = deconvolver.restore_frames(photo, kernel, tile.frames)
    share = (agreement.pixels * agreement.weight).mean((1, 2, 3))
    return _averaged(tile, agreement).lerp(image, strength), kernel, share


def unless_refuted(tile: Tile, kernel: Tensor) -> Tensor:
    """The reference's kernel gives way to its strongest tap, if the frames agree better with that.

    An edge of the scene can pass for a shake in one frame, and refitting would spread it to all.
    """
    found = unfold(kernel, tile.frames)
    peak = (found[:, :1] == found[:, :1].amax(PLANE, keepdim=True)).to(kernel.dtype)
    other = fold(torch.cat((peak / peak.sum(PLANE, keepdim=True), found[:, 1:]), 1))
    differences = (torch.sub(*_cross_blurred(tile, each.detach())) for each in (kernel, other))
    errors = (local_mean(luma(each), 2.0, 13).abs() for each in differences)
    with_own, with_other = (unfold(masked_mean(e, tile.seen), tile.frames).sum(1) for e in errors)
    return kernel.where(for_frames(with_own <= with_other, tile.frames), other)


def _cross_blurred(tile: Tile, kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame and the reference, blurred by each other's kernel: equal, if of one scene."""
    light = to_light(tile.values.detach(), tile.tone_curve)
    own = to_values(convolve(light, tile.first(kernel)), tile.tone_curve)
    return own, to_values(convolve(tile.first(light), kernel), tile.tone_curve)


@torch.no_grad()
def _agreement(tile: Tile, kernel: Tensor, leniency: float) -> Agreement:
    own, reference = _cross_blurred(tile, kernel)
    edges = pad(inner_differences(reference).square().sum(2), (0, 1, 0, 1))
    difference = local_mean(own - reference, 1.2, 7)  # under a short kernel it is mostly noise
    planes = torch.stack((difference.square().mean(1), edges.mean(1)), 1)
    error, edges = local_mean(planes, 2.0, 13).split(1, 1)
    allowed = leniency * (_FAINTEST_GHOST**2 + tile.noise.square() + _SQUARED_SHIFT * edges)
    pixels = tile.seen * (1 - dilate((error / allowed - 1).clamp(0, 1), 2))
    weight = (4 * masked_mean(pixels, tile.seen) - 1.5).clamp(0, 1)
    # The reference agrees with itself, so only what exceeds the best other frame counts.
    misfit = unfold(masked_mean(error, pixels), tile.frames)
    misfit = (misfit - misfit[:, 1:].amin(1, keepdim=True)).relu().flatten(0, 1)
    return Agreement(pixels, weight, misfit)


def _photo(
    tile: Tile, agreement: Agreement, stand_in: Tensor, settings: Settings
) -> PreprocessedImage:
    """A frame that is dropped has so much noise that it has no weight."""
    variance = (tile.noise.square() + _MISFIT * agreement.misfit) / (agreement.weight + 1e-4)
    values = tile.values.where(agreement.pixels > 0.5, stand_in)
    stated = Stated(noise=(variance + 1e-10).sqrt().flatten())
    photo = preprocess(values, replace(settings, preprocess=False), stated)
    return photo._replace(
        valid=agreement.pixels,
        white=photo.white.maximum(tile.clipped),
        coarse_noise=photo.noise * tile.coarseness,
        tone_curve=tile.tone_curve,
    )


def _averaged(tile: Tile, agreement: Agreement) -> Tensor:
    """The reference, with each other frame where that differs from it by no more than noise.

    A sharp frame's texture passes for noise, so of two levels the lower is trusted.
    """
    reference, variance = tile.first(tile.values), tile.noise.square() + 1e-8
    error = local_mean((tile.values - reference).detach().square().mean(1, keepdim=True), 1.5, 9)
    alike = (2.5 - 0.75 * error / variance.minimum(tile.first(variance))).clamp(0, 1)
    weights = agreement.pixels * agreement.weight * alike / variance.maximum(tile.first(variance))
    weights = unfold(weights, tile.frames)
    changes = (unfold(tile.values - reference, tile.frames) * weights).sum(1)
    return tile.values[:: tile.frames] + changes / (weights.sum(1) + 1e-6)
