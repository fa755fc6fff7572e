"""The whole method as one module."""

from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_kernels, as_mask, full_precision, like
from .._compat import Released, call_stage, first_of_kind, inner_stage
from ..functional._fields import central_kernel, join_fields
from ..functional._strips import in_strips
from ..photo.fall_back import FallBack
from ..photo.groups import in_order
from ..photo.preprocessing import preprocess
from ..photo.scoring.assessment import Assessment, assess
from ..photo.search.fields import fields_for
from ..presets import Learnable, Options, Parts, PerStep
from ..solvers.preprocessed import Members, PreprocessedImage, picked
from ._compiling import CompilesSteps, eagerly
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator
from ._result import Deblurred


class PMPDeblur(CompilesSteps, Released):
    """Blind deblurring as a layer: blurred images in, sharp images out.

    Args:
        kernel_size: Odd side of the window that must hold the shake. "auto" measures it for each
            image, and is the one option that reads values back from the device.
        preset: "default", "fast" or "paper".
        learnable: What becomes `nn.Parameter`s, which start at the preset: everything with True; or
            "schedule", "networks", "estimator", "deconvolver", a stage's part such as
            "estimator.schedule", or a list of these.
        per_step: True learns a small table of gains for each weight, and False one gain. "all" adds
            a gain on μ, β and λ for every unrolled step.
        pretrained: Start from the preset's trained weights. Without them its gains are one and
            its networks do nothing.
        prior: The estimator's `pixel_prior`: "pmp", "dark_channel", None, or a module from
            (B, 1, H, W) to the same, which takes no context.
        deconvolver: Any module from `(blurred, kernel)` to an image, in place of `Deconvolver`.
        **settings: Overrides for the preset: see `Settings`.

    >>> PMPDeblur(kernel_size=7, preset="fast")(torch.rand(2, 3, 40, 40)).shape
    torch.Size([2, 3, 40, 40])
    """

    fall_back: FallBack | None

    def __init__(
        self,
        kernel_size: KernelSize = 31,
        preset: str = "default",
        learnable: Learnable = False,
        *,
        per_step: PerStep = True,
        pretrained: bool = True,
        prior: nn.Module | str | None = "pmp",
        deconvolver: nn.Module | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.options = Options.of(preset, learnable, per_step, pretrained, settings)
        shared: dict[str, Any] = {"per_step": per_step, "pretrained": pretrained, **settings}
        if not isinstance(deconvolver, nn.Module | None):
            raise TypeError(f"deconvolver must be an nn.Module, not {deconvolver!r}")
        estimator = KernelEstimator(kernel_size, preset, learnable, prior=prior, **shared)
        self.scorer = estimator.scorer
        self.estimator = estimator
        self.deconvolver = (
            Deconvolver(preset, learnable, **shared) if deconvolver is None else deconvolver
        )
        self.register_module("fall_back", self.build(self.options)["fall_back"])

    def __setattr__(self, name: str, value: Any) -> None:
        """The stages use this layer's scorer, but do not hold it, so it is stored only once."""
        super().__setattr__(name, value)
        if name in ("scorer", "estimator", "deconvolver"):
            for part in list(self.modules()):
                if isinstance(part, KernelEstimator | Deconvolver):
                    del part.scorer
                    vars(part)["scorer"] = self.scorer

    def build(self, options: Options) -> Parts:
        """New parts for these options, the two stages aside."""
        return options.fall_back()

    def forward(
        self, blurred: Tensor, mask: Tensor | None = None, *, initial_kernel: Tensor | None = None
    ) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`.

        Where `mask` is zero, a pixel takes no part and comes back as it was. The estimate starts
        from `initial_kernel` if there is one, such as the last frame's.
        """
        start = {} if initial_kernel is None else {"initial_kernel": initial_kernel}
        return self.deblur(blurred, mask, **start).image

    def deblur(
        self, blurred: Tensor, mask: Tensor | None = None, *, initial_kernel: Tensor | None = None
    ) -> Deblurred:
        """The sharp images, with their kernels and confidence."""
        return eagerly(self._deblur, blurred, mask, initial_kernel)

    def extra_repr(self) -> str:
        return str(self.options)

    def _deblur(self, blurred: Tensor, mask: Tensor | None, initial: Tensor | None) -> Deblurred:
        batch = as_batch(blurred, "blurred")
        mask = as_mask(mask, batch)
        with full_precision(batch):
            if batch.shape[0] == 0:
                field, nothing = self.estimator(batch)[:, None], batch.new_zeros(0)
                found = [field, batch.clone(), nothing, nothing, nothing.bool(), nothing]
            else:
                found = self._solve(batch, mask, initial)
            field, image, gamma, confidence, sharp, gain = found
            return Deblurred(
                like(self._reaching_all(image), blurred),
                central_kernel(field).to(blurred.dtype),
                confidence=confidence.to(blurred.dtype),
                already_sharp=sharp,
                field=field.to(blurred.dtype),
                tone_curve=gamma.to(blurred.dtype),
                expected_gain=gain.to(blurred.dtype),
            )

    def _solve(self, batch: Tensor, mask: Tensor | None, initial: Tensor | None) -> list[Tensor]:
        """The whole job: preprocess, estimate, deconvolve, and fall back."""
        photo = preprocess(batch, self.settings, mask)
        estimator = first_of_kind(self.estimator, KernelEstimator)
        any_size = getattr(estimator or self.estimator, "kernel_size", None) == "auto"
        takes_fields = inner_stage(self.deconvolver, Deconvolver) is not None
        start = {} if initial is None else {"initial_kernel": initial}
        with torch.no_grad() if self.settings.detach_kernel else nullcontext():
            kernel = call_stage(
                self.estimator, KernelEstimator, self.settings, photo, mask, **start
            )
            if photo.gamma is None:
                photo = photo._replace(gamma=getattr(kernel, "tone_curve", None))
            kernel, solver = as_kernels(kernel, batch), estimator if takes_fields else None
            order, fields = zip(*fields_for(photo, kernel, self.settings, solver, any_size))
        deconvolved = [
            self._deconvolve(photo, mask, *each, not any_size) for each in zip(order, fields)
        ]
        seen = photo.valid.amax((1, 2, 3))
        del photo  # of a large image, its planes are most of the memory
        blended = [
            self._blend(picked(batch, members), picked(seen, members), *each)
            for members, each in zip(order, deconvolved)
        ]
        parts = join_fields(fields, kernel.shape[-2:]), *zip(*blended)
        return [in_order(part, order) for part in parts]

    def _deconvolve(
        self,
        photo: PreprocessedImage,
        mask: Tensor | None,
        members: Members,
        field: Tensor,
        stated: bool,
    ) -> tuple[Tensor, Tensor, Assessment | None]:
        """A group's images, their tone curves, and what the scorer expects if it was asked."""
        assert photo.source is not None
        batch, assessment = picked(photo.source, members), None
        photo = photo.pick(members)._replace(source=batch)
        if self.fall_back is not None and field.shape[-2:] == (1, 1):  # the trial found no blur
            gamma = torch.ones_like(photo.noise) if photo.gamma is None else photo.gamma
            return in_strips(partial(_gaps_filled, photo), batch, photo.image), gamma, None
        if self.fall_back is not None or photo.gamma is None:
            assessment = assess(self.scorer, photo, field, self.settings, stated)
            photo = photo._replace(gamma=assessment.gamma)
        assert photo.gamma is not None
        kernel = field[:, 0] if field.shape[1:3] == (1, 1) else field
        mask = None if mask is None else picked(mask, members)
        image = call_stage(self.deconvolver, Deconvolver, self.settings, photo, mask, kernel)
        return image, photo.gamma, assessment

    def _blend(
        self,
        blurred: Tensor,
        seen: Tensor,
        image: Tensor,
        gamma: Tensor,
        assessment: Assessment | None,
    ) -> tuple[Tensor, ...]:
        """The image, its tone curve, the confidence, whether it was sharp, and the gain."""
        if self.fall_back is None:
            return image, gamma.flatten(), seen, seen < 0, seen * torch.nan
        if assessment is None:
            return image, gamma.flatten(), 0 * seen, seen > 0, 0 * seen
        image, strengths = self.fall_back(blurred, image, assessment)
        confidence = assessment.confidence(strengths) * seen
        sharp = (assessment.sharpness * seen > 0) & (confidence == 0)
        return image, gamma.flatten(), confidence, sharp, assessment.gain(strengths) * seen

    def _reaching_all(self, image: Tensor) -> Tensor:
        """Adds nothing, but gives every parameter a gradient, as DistributedDataParallel needs."""
        if not torch.is_grad_enabled():
            return image
        unreached = [p.flatten()[:0].sum() for p in self.parameters() if p.requires_grad]
        return image + sum(unreached) if unreached else image


def _gaps_filled(photo: PreprocessedImage, blurred: Tensor, guess: Tensor) -> Tensor:
    return blurred.where(blurred.isfinite(), photo.black + photo.span * guess)


class WithKernel(nn.Module):
    """A layer whose `forward` gives what its `deblur` does, for wrappers that call only that.

    >>> image, kernel = WithKernel(PMPDeblur(7, "fast"))(torch.rand(3, 40, 40))
    >>> kernel.shape
    torch.Size([1, 1, 7, 7])
    """

    def __init__(self, layer: PMPDeblur) -> None:
        super().__init__()
        self.layer = layer

    def forward(
        self, blurred: Tensor, mask: Tensor | None = None, *, initial_kernel: Tensor | None = None
    ) -> Deblurred:
        start = {} if initial_kernel is None else {"initial_kernel": initial_kernel}
        return self.layer.deblur(blurred, mask, **start)
