"""The kernel estimator as a module."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, check_kernel_size, full_precision
from ..functional._kernels import fit_window
from ..solvers.coarse_to_fine import Estimate, coarse_to_fine, last
from ..solvers.description import Description, describe
from ..solvers.kernel.refinement import GAIN_REFINEMENTS, RefinementGains
from ..solvers.kernel_size import estimate_any_size
from ..solvers.schedule import GAIN_TABLE, Gains, plan
from ._base import Configured, Described, description_of, eagerly
from ._network import KernelCorrector, predict_errors
from ._priors import as_step, is_scheduled, make_prior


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
            steps = self.estimates(describe(batch), self.kernel_size)
            if every_alternation:
                return list(steps)
            return [last(group) for _, group in groupby(steps, lambda step: step.scale)]

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size!r}, {super().extra_repr()}"

    def estimates(
        self, photo: Description, size: int, last_size: int | None = None
    ) -> Iterator[Estimate]:
        """The solver's run in a window of `size`, one alternation at a time."""
        grey = photo.grey
        check_kernel_size(size, grey)
        gains = Gains(*self.schedule(grey)), RefinementGains(*self.refinement_schedule(grey))
        levels = plan(size, self.settings, *gains, last_size)
        prior = as_step(self.prior)
        return coarse_to_fine(photo, levels, self.settings, prior, self.network, predict_errors)

    def _forward(self, blurred: Tensor, described: Described | None) -> Tensor:
        batch = as_batch(blurred, "blurred")
        if len(batch) == 0:
            size = 3 if self.kernel_size == "auto" else self.kernel_size
            return blurred.new_zeros(0, 1, size, size)
        with full_precision(batch):
            photo = description_of(batch, described)
            if self.kernel_size != "auto":
                return last(self.estimates(photo, self.kernel_size)).kernel.to(blurred.dtype)
            kernels = estimate_any_size(photo, self.estimates, predict_errors)
            size = max(kernel.shape[-1] for kernel in kernels)
            return torch.cat([fit_window(each, size, size) for each in kernels]).to(blurred.dtype)
