"""The final deconvolution as a layer."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import as_batch, as_field, full_precision, like
from .._stated import Stated
from ..functional._kernels import with_unit_sum
from ..photo.groups import in_groups
from ..photo.preprocessing import preprocess
from ..photo.restoration import PHOTO_FEATURES, Iterate, PhotoSolver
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
        **facts: Any,
    ) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`. `kernel` may be a field.

        Each kernel is scaled to a sum of one. An image whose kernel is all zeros comes back as it
        was. `preprocessed` is how a `PMPDeblur` shares its preprocessing, and `facts` are as in its
        `deblur`.
        """
        if is_being_compiled():
            eager = torch.compiler.disable(Deconvolver.forward)
            return eager(self, blurred, kernel, mask, preprocessed=preprocessed, **facts)
        batch = as_batch(blurred, "blurred")
        field, stated = as_field(kernel, batch), Stated.of(batch, self.settings, mask, **facts)
        if batch.shape[0] == 0:
            return blurred.clone()
        with full_precision(batch):
            photo = preprocessed
            if photo is None or photo.source is not batch:  # a hook may have replaced the input
                photo = preprocess(batch, self.settings, stated)
            (image,) = in_groups(
                lambda *group: self._restored(*group)[0][:1], self.settings, photo, batch, field
            )
        return like(image, blurred)

    def iterates(
        self, blurred: Tensor, kernel: Tensor, mask: Tensor | None = None, **facts: Any
    ) -> list[Iterate]:
        """The `image` and the `energy` after each step of `forward`, whose result is the last.

        Only that one has been through the finishing network and the removal of ringing.
        """
        if self.settings.deconvolution == "saturated":
            raise ValueError("deconvolution='saturated' has no iterates: use 'admm' or 'tv'")
        batch = as_batch(blurred, "blurred")
        field, stated = as_field(kernel, batch), Stated.of(batch, self.settings, mask, **facts)
        if batch.shape[0] == 0:
            return []
        with full_precision(batch):
            found = self._restored(preprocess(batch, self.settings, stated), batch, field, True)
        return [Iterate(like(image, blurred), energy) for image, energy in found]

    def unrolled(self) -> dict[str, Tensor]:
        """The weights, with what was learned: "mu", "beta" and others, a row for each iterate.

        They are those of ordinary linear data without noise.

        >>> Deconvolver("paper", deconvolution_steps=3).unrolled()["beta"]
        tensor([0.0005, 0.0010, 0.0020])
        """
        noise = next(iter(self.scorer.buffers())).new_zeros(1, 1, 1, 1).float()
        steps = self.steps(noise, pad(noise[0, 0] + 1, (0, len(PHOTO_FEATURES) - 1)))
        return {name: torch.cat([each[name].flatten() for each in steps]) for name in steps[0]}

    def _restored(
        self, photo: PreprocessedImage, batch: Tensor, field: Tensor, every_step: bool = False
    ) -> list[Iterate]:
        field, given = with_unit_sum(field)
        photo = with_tone_curve(self.scorer, photo, field, self.settings)
        counted = photo._replace(valid=photo.valid * given)
        return [
            Iterate(counted.denormalise(image, batch), energy)
            for image, energy in self.restore(photo, field, every_step)
        ]
