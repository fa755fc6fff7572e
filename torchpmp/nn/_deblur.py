"""The whole method as one module."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_kernels, full_precision, like
from ..solvers.description import describe
from ..solvers.kernel_size import runs_of_one_size
from ._base import Configured, Described, call_part, eagerly
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator


class _Pair(NamedTuple):
    image: Tensor
    kernel: Tensor


class Deblurred(_Pair):
    """The restored images and their (B, 1, n, n) kernels. It unpacks as these two.

    Attributes:
        confidence: (B,), from 0 to 1: the share of the deconvolution in each image.
    """

    confidence: Tensor | None = None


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
        return eagerly(self._deblur, blurred)

    def _deblur(self, blurred: Tensor) -> Deblurred:
        batch = as_batch(blurred, "blurred")
        if len(batch) == 0:
            result = Deblurred(blurred.clone(), self.estimator(blurred))
            result.confidence = blurred.new_zeros(0)
            return result
        with full_precision(batch):
            whole = Described(batch, describe(batch))
            with torch.set_grad_enabled(
                torch.is_grad_enabled() and not self.settings.detach_kernel
            ):
                kernels = as_kernels(call_part(self.estimator, whole), batch)
            runs = [(whole, kernels)]
            if getattr(self.estimator, "kernel_size", None) == "auto":
                runs = [
                    (Described(batch[members], whole.photo.pick(members)), trimmed)
                    for members, trimmed in runs_of_one_size(kernels)
                ]
            images, shares = zip(*(self._restore(*run) for run in runs))
        image = like(torch.cat(images) if images[1:] else images[0], blurred)
        result = Deblurred(image, kernels.to(blurred.dtype))
        result.confidence = torch.cat(shares).to(blurred.dtype)
        return result

    def _restore(self, described: Described, kernel: Tensor) -> tuple[Tensor, Tensor]:
        blurred, photo = described
        restored = call_part(self.deconvolver, described, kernel)
        if not self.settings.fall_back:
            return restored, blurred.new_ones(len(blurred))
        confidence = kernel_confidence(photo, kernel, predict_errors)
        image = torch.lerp(blurred, restored, confidence.view(-1, 1, 1, 1))
        if self.learnable and restored.requires_grad:
            # Failures have most to teach, so the fall-back hides none of their gradient.
            image = image.detach() + (restored - restored.detach())
        return image, confidence
