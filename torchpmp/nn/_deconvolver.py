"""The final deconvolution as a module."""

from typing import Any

from torch import Tensor

from .._checks import as_batch, as_kernels, full_precision, like
from ..solvers.deconvolution import GAIN_STEPS, FinalGains, Learned, deconvolve
from ..solvers.scoring.fall_back import assess
from ._base import Configured, Described, description_of, eagerly
from ._finish import FinishingNetwork
from ._network import GradientNetwork
from ._scorer import ScoringNetwork
from ._state import Adaptation


class Deconvolver(Configured):
    """Restores images whose kernels are known. The arguments are those of `PMPDeblur`.

    >>>     >>> Deconvolver("fast")(torch.rand(3, 40, 40), torch.eye(5) / 5).shape
    torch.Size([3, 40, 40])
    """

    def __init__(
        self,
        preset: str = "default",
        learnable: bool = False,
        *,
        per_step: bool = True,
        pretrained: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(preset, learnable, per_step, pretrained, settings)
        method = self.settings.deconvolution
        used = {
            "tv_weight": method != "saturated",
            "noise_weight": method != "saturated" and self.settings.noise_weight > 0,
            "penalty": method != "saturated",
            "data_penalty": method == "admm",
            "ringing_weight": self.settings.ringing_weight > 0,
        }
        idle = [name for name in used if not used[name]]
        self.schedule = self._schedule(
            "deconvolver.schedule", FinalGains._fields, (GAIN_STEPS,), idle
        )

        def part(name: str, kind: Any, wanted: object) -> Any:
            used = method == "admm" and wanted
            return kind(self._trained(f"deconvolver.{name}."), learnable) if used else None

        self.network = part("network", GradientNetwork, self.settings.network_steps)
        self.adaptation = part("adaptation", Adaptation, self.settings.adapt_weights)
        self.finish = part("finish", FinishingNetwork, self.settings.finishing_network)
        self.scorer = ScoringNetwork()

    def forward(
        self, blurred: Tensor, kernel: Tensor, *, described: Described | None = None
    ) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`."""
        return eagerly(self._forward, blurred, kernel, described)

    def _forward(self, blurred: Tensor, kernel: Tensor, described: Described | None) -> Tensor:
        batch = as_batch(blurred, "blurred")
        kernels = as_kernels(kernel, batch)
        if len(batch) == 0:
            return blurred.clone()
        with full_precision(batch):
            photo = description_of(batch, described, self.settings)
            if photo.gamma is None:
                photo = photo._replace(gamma=assess(self.scorer, photo, kernels[:, None]).gamma)
            gains = FinalGains(*self.schedule(batch))
            learned = Learned(gains, self.adaptation, self.network, self.finish)
            return like(deconvolve(photo, kernels[:, None], self.settings, learned), blurred)
