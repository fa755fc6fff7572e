"""What training minimises, and what validation measures."""

import random
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from ..functional._kernels import normalise
from ..functional._photometry import luma, split_colour
from ..functional._resampling import zoom
from ..nn import PMPDeblur
from ..nn._base import Described, call_part
from ..solvers.description import describe
from ._damage import damaged
from ._data import Shot
from ._losses import image_loss, kernel_loss
from ._replay import replay_loss

Part = Literal["all", "estimator", "deconvolver", "kernel_network"]
_KERNEL_LOSS_FLOOR = 0.3
_IMAGE_LOSS_FLOOR = 2e-5
_RIM = 4
_BLOCK = 8


class Objective(nn.Module):
    """The loss for one part of a layer.

    Errors enter as logarithms, like PSNR, so that a few hopeless images do not drown the rest.
    """

    def __init__(self, layer: PMPDeblur, part: Part) -> None:
        super().__init__()
        self.layer, self.part = layer, part
        layer.estimator.requires_grad_(part in ("all", "estimator"))
        layer.deconvolver.requires_grad_(part in ("all", "deconvolver"))
        if part == "kernel_network" and layer.estimator.network is not None:
            network = layer.estimator.network.requires_grad_()
            # A buffer elsewhere, since no other loss reaches it.
            network.verdict_weights = nn.Parameter(network.verdict_weights)

    def forward(self, batch: Shot | list[Tensor]) -> Tensor:
        """The loss of a batch of pairs, or of batches that a `Replay` drew."""
        if isinstance(batch, Shot):
            return self._losses(batch)[0].mean()
        network = self.layer.estimator.network
        assert network is not None
        return torch.stack([replay_loss(network, examples).mean() for examples in batch]).mean()

    def validate(self, pair: Shot) -> Tensor:
        """(2, B): each image's loss, and its PSNR in dB."""
        losses, kernel, errors = self._losses(pair)
        errors = self._errors(pair, kernel) if errors is None else errors
        return torch.stack((losses, -10 * errors.log10()))

    def _losses(self, pair: Shot) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each image's loss and kernel, and its squared error if the loss needed that."""
        if self.part == "deconvolver":
            return self._deconvolver_losses(pair)
        else:
            steps = list(
                self.layer.estimator.estimates(_described(pair).photo, pair.kernel.shape[-1])
            )
            terms = []
            for scale, kernel, _ in steps:
                truth = normalise(zoom(pair.kernel, scale, kernel.shape[-1]))
                terms.append(scale * (kernel_loss(kernel, truth) + _KERNEL_LOSS_FLOOR).log())
            losses = torch.stack(terms).sum(0) / sum(step.scale for step in steps)
        if self.part in ("estimator", "kernel_network"):
            return losses, kernel, None
        errors = self._errors(pair, kernel)
        return losses + (errors + _IMAGE_LOSS_FLOOR).log(), kernel, errors

    def _errors(self, pair: Shot, kernel: Tensor) -> Tensor:
        restored = call_part(self.layer.deconvolver, _described(pair), kernel)
        max_shift = min(5, kernel.shape[-1] // 3)
        return image_loss(luma(restored.clamp_max(1)), luma(pair.sharp), max_shift)

    def _deconvolver_losses(self, pair: Shot) -> tuple[Tensor, Tensor, Tensor]:
        kernel = _like_estimates(pair)
        restored = call_part(self.layer.deconvolver, _described(pair), kernel)
        grey, chroma = split_colour(
            (restored.clamp_max(1) - pair.sharp)[..., _RIM:-_RIM, _RIM:-_RIM]
        )
        errors = grey.square() + 0.15 * chroma.square().sum(1, keepdim=True)
        whole = (errors.mean((1, 2, 3)) + _IMAGE_LOSS_FLOOR).log()
        # Ripples on skin or sky hardly move the mean, so each block also counts for itself.
        blocks = (avg_pool2d(errors, _BLOCK, ceil_mode=True) + 3 * _IMAGE_LOSS_FLOOR).log()
        return whole.lerp(blocks.mean((1, 2, 3)), 0.4), kernel, grey.square().mean((1, 2, 3))


def _described(pair: Shot) -> Described:
    return Described(pair.blurred, describe(pair.blurred)._replace(gamma=pair.gamma))


def _like_estimates(pair: Shot) -> Tensor:
    kernels = []
    for blurred, kernel in zip(pair.blurred.cpu(), pair.kernel.cpu()):
        # Seeded by the item, so that it does not matter which process or batch has it.
        dice = random.Random(int((blurred * 255).round().long().sum()))
        kernels.append(damaged(kernel, max(dice.uniform(-0.15, 1), 0), dice))
    return torch.stack(kernels).to(pair.kernel.device)
