"""The final deconvolution as a layer."""

from typing import Any

from torch import Tensor

from .._checks import as_batch, as_field, as_mask, full_precision, like
from .._compat import ReleasedDeconvolver
from ..functional._kernels import identity_like
from ..photo.groups import in_groups
from ..photo.preprocessing import preprocess
from ..photo.restoration import PhotoSolver
from ..photo.scoring.assessment import with_tone_curve
from ..presets import Learnable, Options, Parts, PerStep, shipped_scorer
from ..solvers.preprocessed import PreprocessedImage
from ._compiling import CompilesSteps, eagerly


class Deconvolver(CompilesSteps, ReleasedDeconvolver, PhotoSolver):
    """Restores images whose kernels are known. The arguments are those of `PMPDeblur`.

    Its steps are `data_term`, `gradient_prior` and `pixel_prior`: see `torchpmp.steps`.

    >>> import torch
    >>> Deconvolver("fast")(torch.rand(3, 40, 40), torch.eye(5) / 5).shape
    torch.Size([3, 40, 40])
    """

    def __init__(
        self,
        preset: str = "default",
        learnable: Learnable = False,
        *,
        per_step: PerStep = True,
        pretrained: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.options = Options.of(preset, learnable, per_step, pretrained, settings)
        for name, part in self.build(self.options).items():
            self.register_module(name, part)
        self.scorer = shipped_scorer()

    def build(self, options: Options) -> Parts:
        """New parts for these options."""
        return options.deconvolver()

    def forward(
        self,
        blurred: Tensor,
        kernel: Tensor,
        mask: Tensor | None = None,
        *,
        preprocessed: PreprocessedImage | None = None,
        described: PreprocessedImage | None = None,
    ) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`. `kernel` may be a field.

        An image whose kernel is all zeros comes back as it was.
        """
        return eagerly(self._forward, blurred, kernel, mask, preprocessed or described)

    def extra_repr(self) -> str:
        return str(self.options)

    def _forward(
        self, blurred: Tensor, kernel: Tensor, mask: Tensor | None, photo: PreprocessedImage | None
    ) -> Tensor:
        batch = as_batch(blurred, "blurred")
        field, mask = as_field(kernel, batch), as_mask(mask, batch)
        if batch.shape[0] == 0:
            return blurred.clone()
        with full_precision(batch):
            if photo is None or photo.source is not batch:  # a hook may have replaced the input
                photo = preprocess(batch, self.settings, mask)
            return like(in_groups(self._group, self.settings, photo, batch, field)[0], blurred)

    def _group(self, photo: PreprocessedImage, batch: Tensor, field: Tensor) -> tuple[Tensor]:
        given = field.detach().abs().amax((1, 2, 3, 4), keepdim=True) > 0
        field = field.where(given, identity_like(field))
        restored = self.restore(with_tone_curve(self.scorer, photo, field, self.settings), field)
        return (photo._replace(valid=photo.valid * given[:, 0]).denormalise(restored, batch),)
