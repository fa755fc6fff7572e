"""The whole method as one module."""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_kernels, as_mask, full_precision, like
from ..functional._fields import central_kernel
from ..solvers.measurement import Measurement, counts, picked
from ..solvers.pipeline import Restoration, Stages, deblur
from ._base import Configured, Learnable, eagerly
from ._deconvolver import Deconvolver
from ._delegation import Preprocessed, call_part, unwrapped
from ._estimator import KernelEstimator
from ._fall_back import FallBack
from ._result import Deblurred


class PMPDeblur(Configured):
    """Blind deblurring as a layer: blurred images in, sharp images out.

    Args:
        kernel_size: Odd side of the window that must hold the shake. "auto" measures it for each
            image, and is the one option that reads values back from the device.
        preset: "default", "fast" or "paper".
        learnable: What becomes `nn.Parameter`s, which start at the preset: everything with True; or
            "schedule", "networks", "estimator", "deconvolver", a stage's part such as
            "estimator.schedule", or a list of these.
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

    _added_in_version_2 = ("fall_back.",)

    def __init__(
        self,
        kernel_size: KernelSize = 31,
        preset: str = "default",
        learnable: Learnable = False,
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
        self._share_scorer()
        self._build()

    def forward(self, blurred: Tensor, mask: Tensor | None = None) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`.

        Where `mask` is zero, a pixel takes no part and comes back as it was.
        """
        return self.deblur(blurred, mask).image

    def deblur(self, blurred: Tensor, mask: Tensor | None = None) -> Deblurred:
        """The sharp images, with their kernels and confidence."""
        return eagerly(self._deblur, blurred, mask)

    def _build(self) -> None:
        self.fall_back = None
        if self.settings.fall_back:
            self.fall_back = FallBack(self._trained("fall_back"), self._learns("fall_back"))

    def _untrained(self) -> dict[str, Tensor]:
        return FallBack({}, False).state_dict(prefix="fall_back.")

    def _deblur(self, blurred: Tensor, mask: Tensor | None) -> Deblurred:
        batch = as_batch(blurred, "blurred")
        mask = as_mask(mask, batch)
        if len(batch) == 0:
            nothing, field = blurred.new_zeros(0), self.estimator(blurred)[:, None]
            found = Restoration(field, batch.clone(), nothing, nothing, nothing.bool(), nothing)
        else:
            with full_precision(batch):
                found = deblur(batch, mask, self.settings, self._stages(batch, mask))
        field = found.field.to(blurred.dtype)
        with full_precision(batch):
            kernel = central_kernel(found.field).to(blurred.dtype)
        return Deblurred(
            like(self._reaching_all(found.image), blurred),
            kernel,
            confidence=found.confidence.to(blurred.dtype),
            already_sharp=found.already_sharp,
            field=field,
            tone_curve=found.tone_curve.to(blurred.dtype),
            expected_gain=found.expected_gain.to(blurred.dtype),
        )

    def _stages(self, batch: Tensor, mask: Tensor | None) -> Stages:
        estimator = next(
            (m for m in self.estimator.modules() if isinstance(m, KernelEstimator)), None
        )
        takes_fields = unwrapped(self.deconvolver, Deconvolver) is not None

        def estimate(photo: Measurement) -> tuple[Tensor, Tensor | None]:
            given = Preprocessed(batch, mask, self.settings, photo)
            kernel = call_part(self.estimator, KernelEstimator, given)
            return as_kernels(kernel, batch), given.chosen_gamma

        def deconvolve(members: list[int], photo: Measurement, field: Tensor) -> Tensor:
            own_mask = None if mask is None else picked(mask, members)
            given = Preprocessed(picked(batch, members), own_mask, self.settings, photo)
            kernel = field[:, 0] if field.shape[1:3] == (1, 1) else field
            restored = call_part(self.deconvolver, Deconvolver, given, kernel)
            return (
                restored
                if takes_fields
                else restored.where(counts(given.batch, photo.valid), given.batch)
            )

        solver = estimator.parts(batch) if estimator is not None and takes_fields else None
        any_size = getattr(estimator or self.estimator, "kernel_size", None) == "auto"
        return Stages(estimate, deconvolve, self.fall_back, self.scorer, solver, any_size)

    def _reaching_all(self, image: Tensor) -> Tensor:
        """Adds nothing, but gives every parameter a gradient, as DistributedDataParallel needs."""
        if not torch.is_grad_enabled():
            return image
        unreached = [p.flatten()[:0].sum() for p in self.parameters() if p.requires_grad]
        return image + sum(unreached) if unreached else image


class WithKernel(nn.Module):
    """A layer whose `forward` gives what its `deblur` does, for wrappers that call only that.

    >>> image, kernel = WithKernel(PMPDeblur(7, "fast"))(torch.rand(3, 40, 40))
    >>> kernel.shape
    torch.Size([1, 1, 7, 7])
    """

    def __init__(self, layer: PMPDeblur) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, blurred: Tensor, mask: Tensor | None = None) -> Deblurred:
        return self.layer.deblur(blurred, mask)
