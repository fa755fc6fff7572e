"""The kernel estimator as a module."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, check_kernel_size, full_precision
from .._settings import Settings
from ..functional._kernels import fit_window
from ..solvers.coarse_to_fine import Estimate, Parts, coarse_to_fine, last
from ..solvers.description import Description, describe
from ..solvers.kernel.refinement import GAIN_REFINEMENTS, RefinementGains
from ..solvers.kernel_size import SMALLEST_SIDE, measure_shake
from ..solvers.schedule import GAIN_TABLE, Gains, Level, plan
from ..solvers.scoring.selection import best_of
from ._base import Configured, Described, description_of, eagerly
from ._network import KernelCorrector
from ._priors import as_step, is_scheduled, make_prior
from ._scorer import ScoringNetwork


class KernelEstimator(Configured):
    """Finds the blur kernel of each image. The arguments are those of `PMPDeblur`.

    >>> import torch
    >>> KernelEstimator(7, "fast")(torch.rand(2, 3, 40, 40)).shape
    torch.Size([2, 1, 7, 7])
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
        **settings: Any,
    ) -> None:
        super().__init__(preset, learnable, per_step, pretrained, settings)
        if kernel_size != "auto":
            check_kernel_size(kernel_size)
        self.kernel_size: KernelSize = "auto" if kernel_size == "auto" else int(kernel_size)
        self.prior = make_prior(prior)
        idle = [name for name in Gains._fields if getattr(self.settings, name, None) == 0]
        idle += [] if is_scheduled(self.prior) else ["minima_threshold"]
        self.schedule = self._schedule("estimator.schedule", Gains._fields, GAIN_TABLE, idle)
        names = RefinementGains._fields
        self.refinement_schedule = self._schedule(
            "estimator.refinement_schedule",
            names,
            (GAIN_REFINEMENTS,),
            () if self.settings.refinements else names,
        )
        trained = self._trained("estimator.network.")
        self.network = KernelCorrector(trained, learnable) if self.settings.kernel_network else None
        self.scorer = ScoringNetwork()

    def forward(self, blurred: Tensor, *, described: Described | None = None) -> Tensor:
        """Images of any accepted shape give (B, 1, n, n) kernels."""
        return eagerly(self._forward, blurred, described)

    def levels(self, blurred: Tensor, *, every_alternation: bool = False) -> list[Estimate]:
        """`(scale, kernel, latent)` at the end of each level, coarsest first.

        The latent image is the grey one that the solver saw: the chosen region, at that scale.
        """
        batch = as_batch(blurred, "blurred")
        if self.kernel_size == "auto":
            raise ValueError("levels need a fixed kernel_size: with 'auto' each image has its own")
        if len(batch) == 0:
            return []
        with full_precision(batch):
            steps = self.estimates(describe(batch, self.settings.tone_curve), self.kernel_size)
            if every_alternation:
                return list(steps)
            return [last(group) for _, group in groupby(steps, lambda step: step.scale)]

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size!r}, {super().extra_repr()}"

    def parts(self) -> Parts:
        """What the solver needs of this layer."""
        choose = partial(best_of, self.scorer)
        return Parts(self.settings, as_step(self.prior), self.network, choose)

    def plan(self, like: Tensor, size: int, settings: Settings | None = None) -> list[Level]:
        """The pyramid for a window of `size`, with the weights of every alternation."""
        gains = Gains(*self.schedule(like)), RefinementGains(*self.refinement_schedule(like))
        return plan(size, settings or self.settings, *gains)

    def estimates(
        self, photo: Description, size: int, hint: Tensor | None = None
    ) -> Iterator[Estimate]:
        """The solver's run in a window of `size`, one alternation at a time."""
        check_kernel_size(size, photo.grey)
        return coarse_to_fine(photo, self.plan(photo.grey, size), self.parts(), hint)

    def _forward(self, blurred: Tensor, described: Described | None) -> Tensor:
        batch = as_batch(blurred, "blurred")
        if len(batch) == 0:
            size = 3 if self.kernel_size == "auto" else self.kernel_size
            return blurred.new_zeros(0, 1, size, size)
        with full_precision(batch):
            photo = description_of(batch, described, self.settings)
            if self.kernel_size != "auto":
                return self._in_window(photo, self.kernel_size).to(blurred.dtype)
            kernels = [self._measured(photo.pick(slice(i, i + 1))) for i in range(len(batch))]
            size = max(kernel.shape[-1] for kernel in kernels)
            return torch.cat([fit_window(each, size, size) for each in kernels]).to(blurred.dtype)

    def _in_window(self, photo: Description, size: int, hint: Tensor | None = None) -> Tensor:
        return last(self.estimates(photo, size, hint)).kernel

    def _measured(self, photo: Description) -> Tensor:
        if min(photo.grey.shape[-2:]) < SMALLEST_SIDE:
            return photo.grey.new_ones(1, 1, 1, 1)
        rough = replace(self.settings, starts=2, alternations=4, refinements=0)
        parts = self.parts()._replace(settings=rough)
        size, hint = measure_shake(photo, lambda size: self.plan(photo.grey, size, rough), parts)
        return self._in_window(photo, size, hint)
