"""What is found of each frame alone, and how the frames relate to their reference."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._settings import Settings
from ...functional._batches import fold, for_frames, unfold
from ...functional._differences import inner_differences
from ...functional._kernels import PLANE, fit_window
from ...functional._photometry import clipped, quantile, to_light
from ...functional._resampling import positions, reduce
from ...solvers.preprocessed import PreprocessedImage
from ..scoring.assessment import assess
from ..scoring.network import Scorer
from ..scoring.trial import BLOCK
from .registration import similarities, warped

CELLS = 24  # along the shorter side, over which exposures are compared
_SHARPNESS_SIDE = 384  # pixels, or so, of the copy whose edges are compared
_DARK = 0.003  # light that is mostly noise
_NEARLY_CLIPPED = 0.08  # below white


class Frames(NamedTuple):
    """Each field has the axes (B, T), or is folded."""

    kernel: Tensor
    tone_curve: Tensor
    strength: Tensor  # the share of the change that the fall-back would keep
    preview: Tensor  # a small copy of luma, after a trial deconvolution
    sharpness: Tensor
    noise: Tensor  # in the image's units
    coarseness: Tensor  # the noise at half size, over that
    value_range: Tensor

    def in_order(self, order: Tensor) -> "Frames":
        return Frames(*(in_order(part, order) for part in self))


def described(
    photo: PreprocessedImage, kernel: Tensor, scorer: Scorer, settings: Settings, stated: bool
) -> tuple[Frames, int]:
    """What little is kept of each frame; and the photo's pixels to one of its preview's."""
    assessment, facts = assess(scorer, photo, kernel[:, None], settings, stated), photo.facts()
    factor = assessment.block // BLOCK
    grey = reduce(photo.grey.detach(), factor)
    # At one scale for all frames, whereas `factor` grows with each frame's own shake.
    small = reduce(photo.grey.detach(), max(min(photo.grey.shape[-2:]) // _SHARPNESS_SIDE, 2))
    edges = inner_differences(small).square().mean((1, 2, 3, 4))
    strength = assessment.confidence(assessment.strengths(grey.new_zeros(())))
    frames = Frames(
        kernel=kernel,
        tone_curve=assessment.tone_curve,
        strength=strength if settings.fall_back else torch.ones_like(strength),
        preview=grey + assessment.trial_change,
        sharpness=edges / (small.var((1, 2, 3)) + 1e-9),
        noise=facts["noise"],
        coarseness=(photo.coarse_noise + 1e-6) / (photo.noise + 1e-6),
        value_range=facts["value_range"],
    )
    return frames, factor


def joined(groups: Sequence[tuple[Frames, int]], count: int, least: int) -> tuple[Frames, int]:
    """As (B, T), with previews of one size, and one window of at `least` so many taps."""
    size = max(least, *(frames.kernel.shape[-1] for frames, _ in groups))
    factor = max(own for _, own in groups)
    alike = (
        frames._replace(
            kernel=fit_window(frames.kernel, size, size),
            preview=reduce(frames.preview, factor // own),
        )
        for frames, own in groups
    )
    return Frames(*(unfold(torch.cat(parts), count) for parts in zip(*alike))), factor


def in_order(frames: Tensor, order: Tensor) -> Tensor:
    """Of (B, T, ...), the frames that a (B, n) `order` lists."""
    return frames.take_along_dim(order.view(*order.shape, *[1] * (frames.ndim - 2)), 1)


def sharpest(frames: Frames) -> Tensor:
    """(B,): its index. A frame unlike the others shows another scene, and is passed over."""
    alike = similarities(frames.preview)
    return frames.sharpness.where(alike >= alike.amax(1, keepdim=True) / 2, -1).argmax(1)


def common_curve(frames: Frames) -> Tensor:
    """(B, 1, 1, 1): the median tone curve. A frame counts as far as its kernel is trusted."""
    curves, order = frames.tone_curve.sort(1)
    votes = (frames.strength.detach() + 0.01).gather(1, order.flatten(1)).cumsum(1)
    return in_order(curves, (votes < votes[:, -1:] / 2).sum(1, keepdim=True))[:, 0]


def common_strength(frames: Frames) -> Tensor:
    """(B, 1, 1, 1): the fall-back's for the first frame, or for a sharper one if that is more."""
    sharper = frames.sharpness >= frames.sharpness[:, :1]
    return (frames.strength * sharper).amax(1).view(-1, 1, 1, 1)


@torch.no_grad()
def gains(cells: Tensor, homography: Tensor, curve: Tensor, factor: int) -> Tensor:
    """(B, T, C, 1, 1): the factors that bring each frame's light to that of the first.

    `cells` are means over `factor` pixels each way, from 0 to 1, which a shake hardly changes.
    """
    frames, channels = cells.shape[1:3]
    rows, columns = (positions(length, cells) for length in cells.shape[-2:])
    values, inside = warped(fold(cells), fold(homography), factor, rows, columns)
    light = to_light(values, for_frames(curve, frames))
    usable = inside & (light > _DARK) & (clipped(values + _NEARLY_CLIPPED) == 0)
    usable = usable & for_frames(usable[::frames], frames)
    ratios = for_frames(light[::frames], frames) / light.clamp_min(_DARK)
    found = unfold(quantile(fold(ratios)[:, None], 0.5, fold(usable)[:, None])[:, 0], channels)
    return unfold(found.where(usable.any(PLANE, keepdim=True), 1), frames)
