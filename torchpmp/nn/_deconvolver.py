"""The final deconvolution as a layer."""

from typing import Any

import torch
from torch import Tensor

from .._checks import as_batch, as_field, as_mask, full_precision, like
from ..functional._kernels import with_unit_sum
from ..photo.groups import in_groups
from ..photo.preprocessing import preprocess
from ..photo.restoration import PhotoSolver
from ..photo.scoring.assessment import with_tone_curve
from ..presets import Learnable, Options, Parts, PerStep, shipped_scorer
from ..solvers.preprocessed import PreprocessedImage
from ._layer import Layer, is_being_compiled


class Deconvolver(Layer, PhotoSolver):
    """Restores images whose kernels are known. The arguments are those of `PMPDeblur`.

    Its steps are `data_term`, `gradient_prior` and `pixel_prior`: see `torchpmp.steps`.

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
        return options.deconvolver()

    def forward(
        self,
        blurred: Tensor,
        kernel: Tensor,
        mask: Tensor | None = None,
        *,
        preprocessed: PreprocessedImage | None = None,
    ) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`. `kernel` may be a field.

        Each kernel is scaled to a sum of one. An image whose kernel is all zeros comes back as it
        was. `preprocessed` is how a `PMPDeblur` shares its preprocessing.
        """
        if is_being_compiled():
            eager = torch.compiler.disable(Deconvolver.forward)
            return eager(self, blurred, kernel, mask, preprocessed=preprocessed)
        batch = as_batch(blurred, "blurred")
        field, mask = as_field(kernel, batch), as_mask(mask, batch)
        if batch.shape[0] == 0:
            return blurred.clone()
        with full_precision(batch):
            photo = preprocessed
            if photo is None or photo.source is not batch:  # a hook may have replaced the input
                photo = preprocess(batch, self.settings, mask)
            return like(in_groups(self._group, self.settings, photo, batch, field)[0], blurred)

    def _group(self, photo: PreprocessedImage, batch: Tensor, field: Tensor) -> tuple[Tensor]:
        field, given = with_unit_sum(field)
        restored = self.restore(with_tone_curve(self.scorer, photo, field, self.settings), field)
        return (photo._replace(valid=photo.valid * given).denormalise(restored, batch),)
