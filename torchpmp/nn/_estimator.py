"""The kernel estimator as a layer."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_kernels, as_mask, check_kernel_size, full_precision
from ..functional._kernels import fit_window, with_unit_sum
from ..photo.groups import slices
from ..photo.preprocessing import preprocess
from ..photo.search.kernels import Blur, alternations_of, search_window
from ..photo.search.sizes import search_any_size
from ..presets import Learnable, Options, Parts, PerStep, pixel_prior_for, shipped_scorer
from ..solvers.estimation import BlindSolver, Estimate, per_step_weights
from ..solvers.preprocessed import PreprocessedImage, picked
from ._layer import Layer, is_being_compiled


class KernelEstimator(Layer, BlindSolver):
    """Finds the blur kernel of each image. The arguments are those of `PMPDeblur`.

    Its steps are `pixel_prior`, `gradient_prior`, `image_step`, `edges`, `kernel_step` and
    `kernel_prior`: see `torchpmp.steps`.

    >>> KernelEstimator(7, "fast")(torch.rand(2, 3, 40, 40)).shape
    torch.Size([2, 1, 7, 7])
    """

    def __init__(
        self,
        kernel_size: KernelSize = 31,
        preset: str = "default",
        learnable: Learnable = False,
        *,
        per_step: PerStep = True,
        pretrained: bool = True,
        prior: nn.Module | str | None = "pmp",
        **settings: Any,
    ) -> None:
        super().__init__()
        if kernel_size != "auto":
            check_kernel_size(kernel_size)
        self.kernel_size: KernelSize = "auto" if kernel_size == "auto" else int(kernel_size)
        self.options = Options.of(preset, learnable, per_step, pretrained, settings)
        step, self.with_lambda = pixel_prior_for(prior)
        for name, part in (self.build(self.options) | {"pixel_prior": step}).items():
            self.register_module(name, part)
        self.scorer = shipped_scorer()

    def build(self, options: Options) -> Parts:
        size = 31 if self.kernel_size == "auto" else self.kernel_size
        return options.estimator(size, self.with_lambda)

    def forward(
        self,
        blurred: Tensor,
        mask: Tensor | None = None,
        *,
        initial_kernel: Tensor | None = None,
        preprocessed: PreprocessedImage | None = None,
        report: Callable[[Blur], object] | None = None,
    ) -> Tensor:
        """Images of any accepted shape give (B, 1, n, n) kernels.

        A `PMPDeblur` shares its preprocessing as `preprocessed`. It learns the tone curve that won
        through `report`, which is called with all that the search found.
        """
        if is_being_compiled():
            keywords = {"initial_kernel": initial_kernel, "preprocessed": preprocessed}
            eager = torch.compiler.disable(KernelEstimator.forward)
            return eager(self, blurred, mask, report=report, **keywords)
        batch, size, start = as_batch(blurred, "blurred"), self.kernel_size, None
        mask, photo = as_mask(mask, batch), preprocessed
        if initial_kernel is not None:
            start = as_kernels(initial_kernel, batch, "initial_kernel")
            side = max(start.shape[-2:])
            start = fit_window(with_unit_sum(start[:, None])[0][:, 0], side, side)
            size = side if size == "auto" else size
        if batch.shape[0] == 0:
            return blurred.new_zeros(0, 1, *[3 if size == "auto" else size] * 2)
        with full_precision(batch):
            if photo is None or photo.source is not batch:  # a hook may have replaced the input
                photo = preprocess(batch, self.settings, mask)
            if size == "auto" or size == 1:  # one tap says that the last frame was sharp
                blur = search_any_size(photo.colourless(), self)
            else:
                check_kernel_size(size, batch)
                photo, groups = photo.colourless(), []
                for each in slices(batch, self.settings):
                    groups.append(search_window(photo.pick(each), size, self, picked(start, each)))
                blur = Blur(*map(torch.cat, zip(*groups)))
        if report is not None:
            report(blur)
        return blur.kernel.to(blurred.dtype)

    def levels(self, blurred: Tensor, *, every_alternation: bool = False) -> list[Estimate]:
        """`(scale, kernel, latent)` at the end of each level, coarsest first.

        The latent image is the grey one that the solver saw: the chosen region, in linear light.
        """
        batch, size = as_batch(blurred, "blurred"), self._fixed_size("levels")
        if len(batch) == 0:
            return []
        check_kernel_size(size, batch)
        with full_precision(batch):
            steps = alternations_of(preprocess(batch, self.settings), size, self)
        if every_alternation:
            return steps
        return [list(group)[-1] for _, group in groupby(steps, lambda step: step.scale)]

    def unrolled(self) -> dict[str, Tensor]:
        """The schedule in the paper's terms, with what was learned: a row for each alternation.

        The keys are "scale", "mu", "beta" (a column for each value), "lambda" and "gamma". With
        `per_step="all"`, μ, β and λ each have a column for every step. μ is that of a photo without
        noise. A row ends in NaN where it has fewer steps.

        >>> KernelEstimator(7, "paper", alternations=2).unrolled()["lambda"].round(decimals=3)
        tensor([0.1000, 0.0910])
        """
        like = next(iter(self.schedule.state_dict().values())).float()
        rows = [
            (
                level.scale,
                each.weights,
                *per_step_weights(each.weights, each.weights["gradient_weight"]),
            )
            for level in self.plan(self._fixed_size("schedules"), like)
            for each in level.alternations
            if not each.refining
        ]
        scales, weights, *columns = zip(*rows)
        mu, beta, lambda_ = (nn.utils.rnn.pad_sequence(list(c), True, torch.nan) for c in columns)
        if self.schedule.each_step is None:
            mu, beta, lambda_ = mu[:, 0], beta[:, :: self.settings.inner_steps], lambda_[:, 0]
        gamma = torch.stack([each["kernel_weight"] for each in weights])
        scale = like.new_tensor(scales)
        return {"scale": scale, "mu": mu, "beta": beta, "lambda": lambda_, "gamma": gamma}

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size!r}, {self.options}"

    def _fixed_size(self, what: str) -> int:
        if self.kernel_size == "auto":
            raise ValueError(f"{what} need a fixed kernel_size: with 'auto' each image has its own")
        return self.kernel_size
