"""What training minimises, and what validation measures."""

from typing import Literal

import torch
from torch import Tensor, nn

from ..functional._borders import convolve
from ..functional._kernels import drop_faint_taps, normalise
from ..functional._photometry import luma
from ..functional._resampling import gaussian_kernel, zoom
from ..nn import PMPDeblur
from ._data import Pair
from ._losses import image_loss, kernel_loss
from ._replay import replay_loss

Part = Literal["all", "estimator", "deconvolver", "kernel_network"]
_KERNEL_LOSS_FLOOR = 0.3
_IMAGE_LOSS_FLOOR = 2e-5


class Objective(nn.Module):
    """The loss for one part of a layer. It works on luma, which is all the learned parts see.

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

    def forward(self, batch: Pair | list[Tensor]) -> Tensor:
        """The loss of a batch of pairs, or of batches that a `Replay` drew."""
        if isinstance(batch, Pair):
            return self._losses(batch)[0].mean()
        network = self.layer.estimator.network
        assert network is not None
        return torch.stack([replay_loss(network, examples).mean() for examples in batch]).mean()

    def validate(self, pair: Pair) -> Tensor:
        """(2, B): each image's loss, and its PSNR in dB."""
        losses, kernel, errors = self._losses(pair)
        errors = self._errors(pair, kernel) if errors is None else errors
        return torch.stack((losses, -10 * errors.log10()))

    def _losses(self, pair: Pair) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each image's loss and kernel, and its squared error if the loss needed that."""
        if self.part == "deconvolver":
            losses, kernel = pair.blurred.new_zeros(()), _roughen(pair)
        else:
            steps = self.layer.estimator.levels(luma(pair.blurred), every_alternation=True)
            terms = []
            for scale, kernel, _ in steps:
                truth = normalise(zoom(pair.kernel, scale, kernel.shape[-1]))
                terms.append(scale * (kernel_loss(kernel, truth) + _KERNEL_LOSS_FLOOR).log())
            losses = torch.stack(terms).sum(0) / sum(step.scale for step in steps)
        if self.part in ("estimator", "kernel_network"):
            return losses, kernel, None
        errors = self._errors(pair, kernel)
        return losses + (errors + _IMAGE_LOSS_FLOOR).log(), kernel, errors

    def _errors(self, pair: Pair, kernel: Tensor) -> Tensor:
        restored = self.layer.deconvolver(luma(pair.blurred), kernel)
        max_shift = 1 if self.part == "deconvolver" else min(5, kernel.shape[-1] // 3)
        return image_loss(restored.clamp_max(1), luma(pair.sharp), max_shift)


def _roughen(pair: Pair) -> Tensor:
    """The true kernels with errors like an estimate's: uneven, wide, trimmed, out of scale."""
    kernels = []
    for blurred, kernel in zip(pair.blurred.cpu(), pair.kernel.cpu().split(1)):
        # Seeded by the item, so that it does not matter which process or batch has it.
        generator = torch.Generator().manual_seed(int((blurred * 255).round().long().sum()))
        unevenness, width, trim, speckle, stretch = torch.rand(5, generator=generator).tolist()
        # A real shake turns the camera, so its size differs from place to place.
        kernel = normalise(zoom(kernel, 1 + 0.15 * (2 * stretch - 1) ** 5, kernel.shape[-1]))
        coarse, fine = torch.randn(2, *kernel.shape, generator=generator)
        coarse = convolve(coarse, gaussian_kernel(1.5, 7, kernel)) * unevenness * 2
        kernel = convolve(kernel, gaussian_kernel(0.2 + 0.3 * width, 3, kernel))
        kernels.append(drop_faint_taps(kernel * (coarse + 0.2 * speckle * fine).exp(), 0.06 * trim))
    return torch.cat(kernels).to(pair.kernel.device)
