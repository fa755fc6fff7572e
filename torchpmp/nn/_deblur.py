"""The whole method as one module."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_kernels, as_mask, full_precision, like
from ..functional._fields import central_kernel, join_fields
from ..solvers.field import field_if_it_gains, find_field
from ..solvers.kernel_size import trimmed
from ..solvers.scoring.fall_back import Assessment, assess
from ._base import Configured, Described, Learnable, call_part, eagerly, is_ours
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator
from ._fall_back import FallBack
from ._scorer import ScoringNetwork


class _Pair(NamedTuple):
    image: Tensor
    kernel: Tensor


class Deblurred(_Pair):
    """The restored images and their (B, 1, n, n) kernels. It unpacks as these two.

    Attributes:
        confidence: (B,), from 0 to 1: the share of each image that was restored.
        already_sharp: (B,), true where the fall-back's reason is that no blur shows.
        field: (B, rows, columns, n, n) kernels across the frame. `kernel` is its centre.
    """

    confidence: Tensor
    already_sharp: Tensor
    field: Tensor

    @classmethod
    def of(cls, image: Tensor, field: Tensor, confidence: Tensor, sharp: Tensor) -> "Deblurred":
        result = cls(image, central_kernel(field))
        result.confidence, result.already_sharp, result.field = confidence, sharp, field
        return result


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
        self.scorer = ScoringNetwork()

    def _untrained(self) -> dict[str, Tensor]:
        return FallBack({}, False).state_dict(prefix="fall_back.")

    def _deblur(self, blurred: Tensor, mask: Tensor | None) -> Deblurred:
        batch = as_batch(blurred, "blurred")
        mask = as_mask(mask, batch)
        if len(batch) == 0:
            nothing = blurred.new_zeros(0)
            field = self.estimator(blurred)[:, None]
            return Deblurred.of(blurred.clone(), field, nothing, nothing.bool())
        with full_precision(batch):
            whole = Described.of(batch, mask, self.settings)
            with self._kernel_gradients():
                kernels = as_kernels(call_part(self.estimator, whole), batch)
            runs = [(whole, kernels)]
            if self._measures_size():
                # Each on its own and in its own window, so that none feels its neighbours.
                singles = (slice(index, index + 1) for index in range(len(batch)))
                runs = [(whole.pick(single), trimmed(kernels[single])) for single in singles]
            images, fields, shares, sharp = zip(*(self._restore(*run) for run in runs))
        image = like(self._reaching_all(torch.cat(images) if images[1:] else images[0]), blurred)
        field = join_fields(fields, kernels.shape[-2:]).to(blurred.dtype)
        return Deblurred.of(image, field, torch.cat(shares).to(blurred.dtype), torch.cat(sharp))

    def _restore(self, described: Described, kernel: Tensor) -> tuple[Tensor, ...]:
        """The image, its field, the share restored, and whether it was sharp."""
        batch, assessment = described.batch, None
        if self.fall_back is not None or described.photo.gamma is None:
            assessment = self._assess(described, kernel[:, None])
        with self._kernel_gradients():
            field, assessment = self._field(described, kernel, assessment)
        if assessment is not None:
            described = described.under(assessment.gamma)
        restored = call_part(
            self.deconvolver, described, kernel if field.shape[1:3] == (1, 1) else field
        )
        if not is_ours(self.deconvolver):
            restored = restored.where(described.photo.seen > 0, batch)

        if self.fall_back is None or assessment is None:
            ones = batch.new_ones(len(batch))
            return restored, field, ones, ones == 0
        image, share = self.fall_back(batch, restored, assessment)
        return image, field, share, assessment.is_sharp() & (share < 1)

    def _field(
        self, described: Described, kernel: Tensor, uniform: Assessment | None
    ) -> tuple[Tensor, Assessment | None]:
        cells = self.settings.field_cells
        photo = described.under(uniform.gamma).photo if uniform else described.photo
        wanted = self._measures_size() if cells == "auto" else cells > 1
        if not (
            wanted and isinstance(self.estimator, KernelEstimator) and is_ours(self.deconvolver)
        ):
            return kernel[:, None], uniform
        parts, assess = self.estimator.parts(kernel), partial(self._assess, described)
        if cells == "auto":
            return field_if_it_gains(
                photo, kernel, uniform or assess(kernel[:, None]), parts, assess
            )
        field = find_field(photo, kernel, cells, parts)
        return field, uniform and assess(field)

    def _assess(self, described: Described, field: Tensor) -> Assessment:
        return assess(self.scorer, described.photo, field, self.settings)

    def _measures_size(self) -> bool:
        return getattr(self.estimator, "kernel_size", None) == "auto"

    def _kernel_gradients(self) -> AbstractContextManager[object]:
        return torch.no_grad() if self.settings.detach_kernel else nullcontext()

    def _reaching_all(self, image: Tensor) -> Tensor:
        """Adds nothing, but gives every parameter a gradient, as DistributedDataParallel needs."""
        if not torch.is_grad_enabled():
            return image
        unreached = [p.flatten()[:0].sum() for p in self.estimator.parameters() if p.requires_grad]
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
