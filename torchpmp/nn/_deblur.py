"""The whole method as one module."""

from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_kernels, full_precision, like
from .._settings import Settings
from .._stated import Stated
from ..functional._fields import central_kernel, join_fields
from ..functional._strips import in_strips
from ..photo.fall_back import FallBack
from ..photo.groups import in_order
from ..photo.preprocessing import preprocess
from ..photo.scoring.assessment import Assessment, assess, with_tone_curve
from ..photo.search.fields import fields_for
from ..photo.search.kernels import Blur
from ..presets import Learnable, Options, Parts, PerStep
from ..solvers.preprocessed import Members, PreprocessedImage, picked, replace_mask
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator
from ._layer import Layer, is_being_compiled
from ._result import Deblurred


class _Restored(NamedTuple):
    """A group of images before the fall-back."""

    members: Members
    blur: Blur
    image: Tensor
    assessment: Assessment | None  # if the scorer was asked


class PMPDeblur(Layer):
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
        self.kernel_size, self.scorer = estimator.kernel_size, estimator.scorer
        estimator.use_scorer(self.scorer)
        if deconvolver is None:
            deconvolver = Deconvolver(preset, learnable, **shared)
            deconvolver.use_scorer(self.scorer)
        self.estimator, self.deconvolver = estimator, deconvolver
        self.register_module("fall_back", self.build(self.options)["fall_back"])

    def build(self, options: Options) -> Parts:
        return options.fall_back()

    def forward(self, blurred: Tensor, mask: Tensor | None = None, **keywords: Any) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`. The keywords are `deblur`'s."""
        return self.deblur(blurred, mask, **keywords).image

    def deblur(
        self,
        blurred: Tensor,
        mask: Tensor | None = None,
        *,
        initial_kernel: Tensor | None = None,
        **facts: Any,
    ) -> Deblurred:
        """The sharp images, with their kernels and confidence.

        Where `mask` is zero, a pixel takes no part and comes back as it was. The estimate starts
        from `initial_kernel` if there is one. `facts` are `noise` and `value_range`: as the
        settings of those names, or as a result has them, for each image.
        """
        if is_being_compiled():
            eager = torch.compiler.disable(self.deblur)
            return eager(blurred, mask, initial_kernel=initial_kernel, **facts)
        batch = as_batch(blurred, "blurred")
        stated = Stated.of(batch, self.settings, mask, **facts)
        if batch.shape[0] == 0:
            return Deblurred.empty(blurred.clone(), self.estimator(blurred))
        with full_precision(batch):
            photo = preprocess(batch, self.settings, stated)
            with torch.no_grad() if self.settings.detach_kernel else nullcontext():
                kernel, blurs = self._estimate(photo, stated, initial_kernel)
            groups = [self._deconvolve(photo, stated, members, blur) for members, blur in blurs]
            seen, found = photo.valid.amax((1, 2, 3)), photo.facts()
            del photo  # of a large image, its planes are most of the memory
            order = [group.members for group in groups]
            results = [self._blend(batch, seen, group) for group in groups]
            found |= {name: in_order([r[name] for r in results], order) for name in results[0]}
            fields = join_fields([group.blur.field for group in groups], kernel.shape[-2:])
            found["field"] = in_order(fields, order)
            found["kernel"] = central_kernel(found["field"])
        image = like(reaching_all(found.pop("image"), self), blurred)
        return Deblurred(
            image,
            **{k: v.to(image.dtype) if v.is_floating_point() else v for k, v in found.items()},
        )

    def any_size(self) -> bool:
        """Whether each image gets a window of its own."""
        return getattr(self.estimator, "kernel_size", self.kernel_size) == "auto"

    def _estimate(
        self, photo: PreprocessedImage, stated: Stated, initial: Tensor | None
    ) -> tuple[Tensor, list[tuple[Members, Blur]]]:
        """The kernels; and the images in groups, each with fields of one shape."""
        keywords: dict[str, Any] = {} if initial is None else {"initial_kernel": initial}
        found: list[Blur] = []
        if is_ours(self.estimator):
            keywords |= self._shared_with(self.estimator, photo, stated)
            kernel = self.estimator(photo.source, **keywords, report=found.append)
        else:
            kernel = self.estimator(photo.filled_source(), **keywords)
        if photo.tone_curve is None and "preprocessed" in keywords and found:
            photo = photo._replace(tone_curve=self._tone_curve(photo, kernel, found[0]))
        kernel = as_kernels(kernel, photo.image)
        solver = self.estimator if is_ours(self.estimator) and is_ours(self.deconvolver) else None
        return kernel, list(fields_for(photo, kernel, self.settings, solver, self.any_size()))

    def _tone_curve(self, photo: PreprocessedImage, kernel: Tensor, found: Blur) -> Tensor | None:
        """That of the search, but for an image to which a hook has given another kernel."""
        if kernel is found.kernel:
            return found.tone_curve
        if kernel.shape != found.kernel.shape:
            return None
        chosen = with_tone_curve(self.scorer, photo, kernel[:, None], self.settings).curve
        return found.tone_curve.where((kernel == found.kernel).all((1, 2, 3), True), chosen)

    def _deconvolve(
        self, photo: PreprocessedImage, stated: Stated, members: Members, blur: Blur
    ) -> _Restored:
        batch = picked(photo.source, members)
        stated = Stated(*(picked(fact, members) for fact in stated))
        photo = photo.pick(members)._replace(source=batch, tone_curve=blur.tone_curve)
        if self.fall_back is not None and blur.field.shape[-2:] == (1, 1):  # no blur was found
            curve = torch.ones_like(photo.noise) if blur.tone_curve is None else blur.tone_curve
            image = in_strips(partial(_gaps_filled, photo), batch, photo.image)
            return _Restored(members, blur._replace(tone_curve=curve), image, None)
        assessment = None
        if self.fall_back is not None or photo.tone_curve is None:
            assessment = assess(self.scorer, photo, blur.field, self.settings, not self.any_size())
            photo = photo._replace(tone_curve=assessment.tone_curve)

        kernel = blur.kernel if blur.field.shape[1:3] == (1, 1) else blur.field
        if is_ours(self.deconvolver):
            keywords = self._shared_with(self.deconvolver, photo, stated)
            image = judged = self.deconvolver(batch, kernel, **keywords)
        else:
            image = self.deconvolver(photo.filled_source(), kernel)
            image, judged = image.where(replace_mask(batch, photo.valid), batch), None
        if self.fall_back is not None and assessment is not None:
            assessment = assessment.compared_with(judged, photo, self.settings)
        return _Restored(members, blur._replace(tone_curve=photo.curve), image, assessment)

    def _blend(self, batch: Tensor, seen: Tensor, group: _Restored) -> dict[str, Tensor]:
        """A group's part of the result. `seen` is zero for an image in which no pixel counts."""
        (members, blur, image, assessment), seen = group, picked(seen, group.members)
        if self.fall_back is None:
            confidence, sharp, gain = seen, seen < 0, seen * torch.nan
        elif assessment is None:
            confidence, sharp, gain = 0 * seen, seen > 0, 0 * seen
        else:
            image, strengths = self.fall_back(picked(batch, members), image, assessment)
            confidence = assessment.confidence(strengths) * seen
            sharp = (assessment.sharpness * seen > 0) & (confidence == 0)
            gain = assessment.gain(strengths) * seen
        return {
            "image": image,
            "confidence": confidence,
            "already_sharp": sharp,
            "expected_gain": gain,
            "tone_curve": blur.tone_curve.flatten(),
        }

    def _shared_with(self, stage: Any, photo: PreprocessedImage, stated: Stated) -> dict[str, Any]:
        """The keywords that spare a stage its own preprocessing, if that would be the same."""
        differing = stage.settings.differences(self.settings).keys()
        alike = not differing & {"tone_curve", "value_range", "noise", "preprocess"}
        return stated._asdict() | ({"preprocessed": photo} if alike else {})


def reaching_all(image: Tensor, layer: nn.Module) -> Tensor:
    """Adds nothing, but gives every parameter a gradient, as DistributedDataParallel needs."""
    if not torch.is_grad_enabled():
        return image
    unreached = [p.flatten()[:0].sum() for p in layer.parameters() if p.requires_grad]
    return image + sum(unreached) if unreached else image


def is_ours(stage: nn.Module) -> bool:
    """Our stages take keywords, as do torch's wrappers around them. A user's takes tensors."""
    return isinstance(getattr(stage, "settings", None), Settings)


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

    def forward(self, blurred: Tensor, mask: Tensor | None = None, **keywords: Any) -> Deblurred:
        return self.layer.deblur(blurred, mask, **keywords)
