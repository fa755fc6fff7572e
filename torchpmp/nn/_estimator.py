"""The kernel estimator as a module."""

from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_mask, check_kernel_size, full_precision
from ..solvers.coarse_to_fine import Estimate, Parts, coarse_to_fine, find_kernel, last
from ..solvers.description import describe
from ..solvers.kernel.refinement import GAIN_REFINEMENTS, RefinementGains
from ..solvers.kernel_size import find_kernels_of_any_size
from ..solvers.schedule import GAIN_TABLE, Gains, Step
from ..solvers.scoring.selection import best_of
from ._base import Configured, Described, Learnable, eagerly
from ._network import KernelCorrector
from ._priors import as_step, is_scheduled, make_prior
from ._scorer import ScoringNetwork


class KernelEstimator(Configured):
    """Finds the blur kernel of each image. The arguments are those of `PMPDeblur`.

    >>> import torch
    >>> KernelEstimator(7, "fast")(torch.rand(2, 3, 40, 40)).shape
    torch.Size([2, 1, 7, 7])
    """

    _stage = "estimator"

    def __init__(
        self,
        kernel_size: KernelSize = 31,
        preset: str = "default",
        learnable: Learnable = False,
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
        self._build()

    def forward(
        self, blurred: Tensor, mask: Tensor | None = None, *, described: Described | None = None
    ) -> Tensor:
        """Images of any accepted shape give (B, 1, n, n) kernels."""
        return eagerly(self._forward, blurred, mask, described)

    def levels(self, blurred: Tensor, *, every_alternation: bool = False) -> list[Estimate]:
        """`(scale, kernel, latent)` at the end of each level, coarsest first.

        The latent image is the grey one that the solver saw: the chosen region, in linear light.
        """
        batch = as_batch(blurred, "blurred")
        size = self._fixed_size("levels")
        if len(batch) == 0:
            return []
        check_kernel_size(size, batch)
        with full_precision(batch):
            parts = self.parts(batch)
            steps = coarse_to_fine(describe(batch, self.settings), parts.plan(size), parts)
            if every_alternation:
                return list(steps)
            return [last(group) for _, group in groupby(steps, lambda step: step.scale)]

    def unrolled(self) -> dict[str, Tensor]:
        """The schedule in the paper's terms, with what was learned: a row for each alternation.

        The keys are "scale", "mu", "beta" (a column for each inner step), "lambda" and "gamma".
        μ is that of a photo without noise. A row of β ends in NaN where it has fewer steps.

        >>> KernelEstimator(7, "paper", alternations=2).unrolled()["lambda"].round(decimals=3)
        tensor([0.1000, 0.0910])
        """
        like = next(iter(self.schedule.state_dict().values())).float()
        levels = self.parts(like).plan(self._fixed_size("schedules"))
        scales, steps = zip(
            *(
                (each.scale, step)
                for each in levels
                for step in each.steps
                if isinstance(step, Step)
            )
        )
        betas = [step.gradient_weight * step.penalties for step in steps]
        return {
            "scale": like.new_tensor(scales),
            "mu": torch.stack([step.gradient_weight for step in steps]),
            "beta": nn.utils.rnn.pad_sequence(betas, True, torch.nan),
            "lambda": torch.stack([step.minima_threshold for step in steps]),
            "gamma": torch.stack([step.kernel_weight for step in steps]),
        }

    def parts(self, like: Tensor) -> Parts:
        """What the solvers need of this layer. Not public."""
        gains = Gains(*self.schedule(like)), RefinementGains(*self.refinement_schedule(like))
        prior = as_step(self.prior)
        return Parts(self.settings, *gains, prior, self.network, partial(best_of, self.scorer))

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size!r}, {super().extra_repr()}"

    def _build(self) -> None:
        idle = [name for name in Gains._fields if getattr(self.settings, name, None) == 0]
        idle += [] if is_scheduled(self.prior) else ["minima_threshold"]
        self.schedule = self._schedule("schedule", Gains._fields, GAIN_TABLE, idle)
        names = RefinementGains._fields
        self.refinement_schedule = self._schedule(
            "refinement_schedule",
            names,
            (GAIN_REFINEMENTS,),
            () if self.settings.refinements else names,
        )
        self.network = None
        if self.settings.kernel_network:
            self.network = KernelCorrector(self._trained("network"), self._learns("networks"))
        self.scorer = ScoringNetwork()

    def _fixed_size(self, what: str) -> int:
        if self.kernel_size == "auto":
            raise ValueError(f"{what} need a fixed kernel_size: with 'auto' each image has its own")
        return self.kernel_size

    def _forward(self, blurred: Tensor, mask: Tensor | None, described: Described | None) -> Tensor:
        batch = as_batch(blurred, "blurred")
        mask = as_mask(mask, batch)
        if len(batch) == 0:
            size = 3 if self.kernel_size == "auto" else self.kernel_size
            return blurred.new_zeros(0, 1, size, size)
        with full_precision(batch):
            photo, parts = (
                Described.of(batch, mask, self.settings, described).photo,
                self.parts(batch),
            )
            if self.kernel_size == "auto":
                return find_kernels_of_any_size(photo, parts).to(blurred.dtype)
            check_kernel_size(self.kernel_size, batch)
            return find_kernel(photo, self.kernel_size, parts).to(blurred.dtype)
