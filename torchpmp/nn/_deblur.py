"""The whole method as one module."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, full_precision, like
from ..solvers.confidence import kernel_confidence
from ._base import Configured, eagerly
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator, join_kernels
from ._network import judge


class Deblurred(NamedTuple):
    """The restored images, and their (B, 1, n, n) kernels."""

    image: Tensor
    kernel: Tensor


class PMPDeblur(Configured):
    """Blind deblurring as a layer: blurred images in, sharp images out.

    Args:
        kernel_size: Odd side of the window that must hold the shake. "auto" measures it for each
            image, and is the one option that reads values back from the device.
        preset: "default", "fast" or "paper".
        learnable: Make the schedule and the networks `nn.Parameter`s. They start at the preset.
        per_step: Learn a gain for each step of the schedule, and not one for all.
        pretrained: Start from the preset's trained weights. Without them its gains are one and
            its networks do nothing.
        prior: The prior step on the latent image: "pmp", "dark_channel", None, or any module
            from (B, 1, H, W) to the same.
        deconvolver: Any module from `(blurred, kernel)` to an image, in place of `Deconvolver`.
        **settings: Overrides for the preset: see `Settings`.

    >>> PMPDeblur(kernel_size=7, preset="fast")(torch.rand(2, 3, 40, 40)).shape
    torch.Size([2, 3, 40, 40])
    """

    def __init__(
        self,
        kernel_size: KernelSize = 31,
        preset: str = "default",
        learnable: bool = False,
        *,
        per_step: bool = True,
        pretrained: bool = True,
        prior: nn.Module | str | None = "pmp",
        deconvolver: nn.Module | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(preset, learnable, per_step, pretrained, settings)
        options = {"per_step": per_step, "pretrained": pretrained, **settings}
        self.estimator = KernelEstimator(kernel_size, preset, learnable, prior=prior, **options)
        if deconvolver is None:
            deconvolver = Deconvolver(preset, learnable, **options)
        elif not isinstance(deconvolver, nn.Module):
            raise TypeError(f"deconvolver must be an nn.Module, not {deconvolver!r}")
        self.deconvolver = deconvolver

    def forward(self, blurred: Tensor) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`."""
        return self.deblur(blurred).image

    def deblur(self, blurred: Tensor) -> Deblurred:
        """The sharp images and their kernels."""
        return eagerly(self._deblur, blurred)[0]

    def _deblur(self, blurred: Tensor) -> tuple[Deblurred, Tensor]:
        """Also the share of the deconvolution in each image."""
        batch = as_batch(blurred, "blurred")
        with full_precision(batch):
            with torch.set_grad_enabled(
                torch.is_grad_enabled() and not self.settings.detach_kernel
            ):
                groups = self.estimator._groups(batch)
            images, shares = zip(*(self._restore(*group) for group in groups))
        image = like(torch.cat(images) if images[1:] else images[0], blurred)
        kernels = join_kernels([kernel for _, kernel in groups]).to(blurred.dtype)
        return Deblurred(image, kernels), torch.cat(shares)

    def _restore(self, blurred: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor]:
        restored = self.deconvolver(blurred, kernel)
        if not self.settings.fall_back or len(blurred) == 0:
            return restored, blurred.new_ones(len(blurred))
        confidence = kernel_confidence(blurred.detach(), kernel.detach(), judge)
        image = torch.lerp(blurred, restored, confidence.view(-1, 1, 1, 1))
        if self.learnable and restored.requires_grad:
            # Failures have most to teach, so the fall-back hides none of their gradient.
            image = image.detach() + (restored - restored.detach())
        return image, confidence
