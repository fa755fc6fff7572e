"""The kernel estimator as a layer."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_kernels, check_kernel_size, full_precision
from .._stated import Stated
from ..functional._kernels import fit_window, with_unit_sum
from ..photo.groups import slices
from ..photo.preprocessing import preprocess
from ..photo.search.kernels import Blur, iterates_of, search_window
from ..photo.search.sizes import search_any_size
from ..presets import Learnable, Options, Parts, PerStep, pixel_prior_for, shipped_scorer
from ..solvers.estimation import BlindSolver, Estimate, Iterate, per_step_weights, refinement_steps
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
        **facts: Any,
    ) -> Tensor:
        """Images of any accepted shape give (B, 1, n, n) kernels. See `PMPDeblur.deblur`.

        A `PMPDeblur` shares its preprocessing as `preprocessed`. It learns the tone curve that won
        through `report`, which is called with all that the search found.
        """
        if is_being_compiled():
            keywords = {"initial_kernel": initial_kernel, "preprocessed": preprocessed}
            eager = torch.compiler.disable(KernelEstimator.forward)
            return eager(self, blurred, mask, report=report, **keywords, **facts)
        batch, photo = as_batch(blurred, "blurred"), preprocessed
        stated = Stated.of(batch, self.settings, mask, **facts)
        size, start = self._window(batch, initial_kernel)
        if batch.shape[0] == 0:
            return blurred.new_zeros(0, 1, *[3 if size == "auto" else size] * 2)
        with full_precision(batch):
            if photo is None or photo.source is not batch:  # a hook may have replaced the input
                photo = preprocess(batch, self.settings, stated)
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

    def iterates(
        self,
        blurred: Tensor,
        mask: Tensor | None = None,
        *,
        initial_kernel: Tensor | None = None,
        **facts: Any,
    ) -> list[Iterate]:
        """The `scale`, `kernel`, `latent` image and `energy` after each alternation of `forward`.

        The latent image is the grey one that the solver saw: the chosen region, in linear light.
        The energy is equation 7 at that level's size, under that alternation's weights.
        """
        batch = as_batch(blurred, "blurred")
        stated = Stated.of(batch, self.settings, mask, **facts)
        size, start = self._window(batch, initial_kernel)
        check_kernel_size(size := _fixed(size, "iterates"), batch)
        if batch.shape[0] == 0:
            return []
        with full_precision(batch):
            return iterates_of(preprocess(batch, self.settings, stated), size, self, start)

    def levels(
        self, blurred: Tensor, mask: Tensor | None = None, **keywords: Any
    ) -> list[Estimate]:
        """`(scale, kernel, latent)` of the last of the `iterates` at each level, coarsest first."""
        levels = groupby(self.iterates(blurred, mask, **keywords), lambda each: each.scale)
        return [Estimate(*list(level)[-1][:3]) for _, level in levels]

    def unrolled(self) -> dict[str, Tensor]:
        """The schedule in the paper's terms, with what was learned: a row for each iterate.

        The keys are "scale", "mu", "beta" (a column for each value), "lambda" and "gamma". With
        `per_step="all"`, μ, β and λ each have a column for every step. μ is that of a photo without
        noise. A row ends in NaN where it has fewer steps, and a refinement has no λ.

        >>> KernelEstimator(7, "paper", alternations=2).unrolled()["lambda"].round(decimals=3)
        tensor([0.1000, 0.0910])
        """
        like, rows = next(iter(self.schedule.state_dict().values())).float(), []
        for level in self.plan(_fixed(self.kernel_size, "schedules"), like):
            for weights, _, refining, _ in level.alternations:
                if refining:
                    steps = refinement_steps(weights, weights["tv_weight"])
                    mu, beta = (
                        torch.stack([each[key] for each in steps]) for key in ("mu", "beta")
                    )
                    lambda_ = mu * torch.nan
                else:
                    mu, beta, lambda_ = per_step_weights(weights, weights["gradient_weight"])
                if self.schedule.each_step is None:
                    beta = beta if refining else beta[:: self.settings.inner_steps]
                    mu, lambda_ = mu[0], lambda_[0]
                scale = like.new_full((), level.scale)
                rows.append((scale, mu, beta, lambda_, weights["kernel_weight"]))
        names = "scale", "mu", "beta", "lambda", "gamma"
        return {name: _stacked(column) for name, column in zip(names, zip(*rows))}

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size!r}, {self.options}"

    def _window(self, batch: Tensor, initial: Tensor | None) -> tuple[KernelSize, Tensor | None]:
        """The kernel's size, and the initial kernels on a square."""
        if initial is None:
            return self.kernel_size, None
        start = with_unit_sum(as_kernels(initial, batch, "initial_kernel")[:, None])[0][:, 0]
        side = max(start.shape[-2:])
        size = side if self.kernel_size == "auto" else self.kernel_size
        return size, fit_window(start, side, side)


def _fixed(size: KernelSize, what: str) -> int:
    if size == "auto":
        raise ValueError(f"{what} need a fixed kernel_size: with 'auto' each image has its own")
    return size


def _stacked(rows: tuple[Tensor, ...]) -> Tensor:
    if rows[0].ndim == 0:
        return torch.stack(rows)
    return nn.utils.rnn.pad_sequence(list(rows), True, torch.nan)
