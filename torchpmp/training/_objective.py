"""What training minimises, and what validation measures."""

import random
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from ..functional._photometry import split_colour
from ..nn import PMPDeblur
from ..photo.preprocessing import preprocess
from ..photo.search.kernels import search_window
from ..solvers.estimation import Iterate
from ..solvers.preprocessed import PreprocessedImage
from ._losses import IMAGE_LOSS_FLOOR, image_loss, sequence_loss
from .simulation.damage import damaged
from .simulation.photos import Shot

Part = Literal["all", "estimator", "deconvolver", "kernel_network"]
_BORDER = 4
_CHROMA_WEIGHT = 0.35
_BLOCK = 8
_DAMAGE_IN_LINEAR_DATA = 0.5  # with no tone curve to guess, estimates are better


class Objective(nn.Module):
    """The loss for one part of a layer.

    Errors enter as logarithms, like PSNR, so that a few hopeless images do not drown the rest.
    """

    def __init__(self, layer: PMPDeblur, part: Part, paired: bool) -> None:
        super().__init__()
        self.layer, self.part = layer, part
        self.whole_layer = part == "all" or (paired and part == "deconvolver")
        layer.requires_grad_(self.whole_layer)
        layer.estimator.requires_grad_(part in ("all", "estimator"))
        layer.deconvolver.requires_grad_(part in ("all", "deconvolver"))
        if part == "kernel_network":
            layer.estimator.kernel_step.requires_grad_()

    def forward(self, shot: Shot) -> Tensor:
        """The stages alone: the fall-back would hide the failures that have most to teach."""
        return self._losses(shot).mean()

    def psnr(self, shot: Shot) -> Tensor:
        """(B,): in dB, as a user of the whole layer would get it."""
        return -10 * _errors(self.layer(shot.blurred), shot).log10()

    def _losses(self, shot: Shot) -> Tensor:
        known = shot.kernel.flatten(1).any(1)
        alone = bool(known.all()) and not self.whole_layer
        if alone and self.part == "deconvolver":
            return self._deconvolver_losses(shot)

        photo = preprocess(shot.blurred.contiguous(), self.layer.settings)
        size = shot.kernel.shape[-1]
        on_kernels = alone or (self.part == "all" and bool(known.any()))
        iterates: list[Iterate] | None = [] if on_kernels else None
        blur = search_window(photo, size, self.layer.estimator, record=iterates)
        losses = sequence_loss(iterates, shot.kernel) if iterates else shot.kernel.new_zeros(())
        if alone:
            return losses
        photo = photo._replace(tone_curve=blur.tone_curve)
        restored = self.layer.deconvolver(photo.source, blur.kernel, preprocessed=photo)
        return losses + (_errors(restored, shot) + IMAGE_LOSS_FLOOR).log()

    def _deconvolver_losses(self, shot: Shot) -> Tensor:
        photo = self._preprocessed(shot)
        restored = self.layer.deconvolver(
            photo.source, _kernels_with_errors(shot), preprocessed=photo
        )
        wrong = (restored.clamp_max(1) - shot.sharp)[..., _BORDER:-_BORDER, _BORDER:-_BORDER]
        grey, chroma = split_colour(wrong)
        errors = grey.square() + _CHROMA_WEIGHT * chroma.square().sum(1, keepdim=True)
        whole = (errors.mean((1, 2, 3)) + IMAGE_LOSS_FLOOR).log()
        # Ripples on skin or sky hardly move the mean, so each block also counts for itself.
        blocks = (avg_pool2d(errors, _BLOCK, ceil_mode=True) + 3 * IMAGE_LOSS_FLOOR).log()
        return whole.lerp(blocks.mean((1, 2, 3)), 0.4)

    def _preprocessed(self, shot: Shot) -> PreprocessedImage:
        """With the true tone curve if that is known, which spares the choice."""
        photo = preprocess(shot.blurred.contiguous(), self.layer.settings)
        known = photo.tone_curve is None and bool(shot.gamma.all())
        return photo._replace(tone_curve=shot.gamma) if known else photo


def _errors(restored: Tensor, shot: Shot) -> Tensor:
    max_shift = min(5, shot.kernel.shape[-1] // 3)
    return image_loss(restored.clamp_max(1), shot.sharp, max_shift)


def _kernels_with_errors(shot: Shot) -> Tensor:
    kernels = []
    for blurred, kernel, gamma in zip(shot.blurred.cpu(), shot.kernel.cpu(), shot.gamma.flatten()):
        # Seeded by the item, so that it does not matter which process or batch has it.
        rng = random.Random(int((blurred * 255).round().long().sum()))
        worst = _DAMAGE_IN_LINEAR_DATA if gamma == 1 else 1
        kernels.append(damaged(kernel, worst * max(rng.uniform(-0.15, 1), 0), rng))
    return torch.stack(kernels).to(shot.kernel.device)
