"""The kernel estimator as a module."""

from dataclasses import replace
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import KernelSize, as_batch, as_mask, check_kernel_size, full_precision
from ..solvers.coarse_to_fine import Estimate, KernelSolver
from ..solvers.kernel.refinement import GAIN_REFINEMENTS, RefinementGains
from ..solvers.measurement import measure
from ..solvers.schedule import GAIN_TABLE, Gains, Step
from ..solvers.search.kernels import alternations_of, search, search_window
from ._base import Configured, Learnable, eagerly
from ._delegation import Preprocessed
from ._network import KernelCorrector
from ._priors import as_step, is_scheduled, make_prior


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
        self, blurred: Tensor, mask: Tensor | None = None, *, described: Preprocessed | None = None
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
            photo = measure(batch, self.settings)
            steps = alternations_of(photo, size, self.parts(batch), self.scorer)
        if every_alternation:
            return steps
        return [list(group)[-1] for _, group in groupby(steps, lambda step: step.scale)]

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

    def parts(self, like: Tensor) -> KernelSolver:
        """What the solvers need of this layer. Not public.

        Unless its gates are always relaxed, they are so only while it trains and a gradient is to
        pass through it.
        """
        gains = Gains(*self.schedule(like)), RefinementGains(*self.refinement_schedule(like))
        relaxed = self.settings.always_relaxed or (
            self.training
            and torch.is_grad_enabled()
            and any(each.requires_grad for each in (like, *self.parameters()))
        )
        settings = self.settings if relaxed else replace(self.settings, temperature=0)
        return KernelSolver(
            settings, *gains, as_step(self.prior, settings.temperature), self.network
        )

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

    def _fixed_size(self, what: str) -> int:
        if self.kernel_size == "auto":
            raise ValueError(f"{what} need a fixed kernel_size: with 'auto' each image has its own")
        return self.kernel_size

    def _forward(
        self, blurred: Tensor, mask: Tensor | None, described: Preprocessed | None
    ) -> Tensor:
        batch = as_batch(blurred, "blurred")
        mask = as_mask(mask, batch)
        if len(batch) == 0:
            size = 3 if self.kernel_size == "auto" else self.kernel_size
            return blurred.new_zeros(0, 1, size, size)
        with full_precision(batch):
            given, solver = (
                Preprocessed.of(batch, mask, self.settings, described),
                self.parts(batch),
            )
            if self.kernel_size == "auto":
                kernel, given.chosen_gamma = search(given.photo, solver, self.scorer)
            else:
                check_kernel_size(self.kernel_size, batch)
                kernel, given.chosen_gamma = search_window(
                    given.photo, self.kernel_size, solver, self.scorer
                )
            return kernel.to(blurred.dtype)
