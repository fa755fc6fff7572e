"""The final deconvolution as a module."""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from .._checks import as_batch, as_field, as_mask, full_precision, like
from ..functional._kernels import identity_like
from ..solvers.deconvolution import GAIN_STEPS, FinalGains, Learned, deconvolve
from ..solvers.scoring.fall_back import assess
from ._base import Configured, Learnable, eagerly
from ._delegation import Preprocessed
from ._finish import FinishingNetwork
from ._network import GradientNetwork
from ._state import Adaptation


class Deconvolver(Configured):
    """Restores images whose kernels are known. The arguments are those of `PMPDeblur`.

    >>> import torch
    >>> Deconvolver("fast")(torch.rand(3, 40, 40), torch.eye(5) / 5).shape
    torch.Size([3, 40, 40])
    """

    _stage = "deconvolver"
    _added_in_version_2 = ("adaptation.", "finish.")

    def __init__(
        self,
        preset: str = "default",
        learnable: Learnable = False,
        *,
        per_step: bool = True,
        pretrained: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(preset, learnable, per_step, pretrained, settings)
        self._build()

    def forward(
        self,
        blurred: Tensor,
        kernel: Tensor,
        mask: Tensor | None = None,
        *,
        described: Preprocessed | None = None,
    ) -> Tensor:
        """The sharp images, in the shape and dtype of `blurred`. `kernel` may be a field."""
        return eagerly(self._forward, blurred, kernel, mask, described)

    def _build(self) -> None:
        settings, method = self.settings, self.settings.deconvolution
        used = {
            "tv_weight": method != "saturated",
            "noise_weight": method != "saturated" and settings.noise_weight > 0,
            "penalty": method != "saturated",
            "data_penalty": method == "admm",
            "ringing_weight": settings.ringing_weight > 0,
        }
        idle = [name for name in used if not used[name]]
        self.schedule = self._schedule("schedule", FinalGains._fields, (GAIN_STEPS,), idle)

        def part(name: str, module: Any, kind: str, wanted: object) -> Any:
            used = method == "admm" and wanted
            return module(self._trained(name), self._learns(kind)) if used else None

        self.network = part("network", GradientNetwork, "networks", settings.network_steps)
        self.adaptation = part("adaptation", Adaptation, "schedule", settings.adapt_weights)
        self.finish = part("finish", FinishingNetwork, "networks", settings.finishing_network)

    def _untrained(self) -> dict[str, Tensor]:
        return Deconvolver(self.preset, pretrained=False, **asdict(self.settings)).state_dict()

    def _forward(
        self, blurred: Tensor, kernel: Tensor, mask: Tensor | None, described: Preprocessed | None
    ) -> Tensor:
        batch = as_batch(blurred, "blurred")
        field, mask = as_field(kernel, batch), as_mask(mask, batch)
        if len(batch) == 0:
            return blurred.clone()
        with full_precision(batch):
            missing = field.detach().abs().amax((1, 2, 3, 4), keepdim=True) == 0
            field = identity_like(field).where(missing, field)
            given = Preprocessed.of(batch, mask, self.settings, described)
            photo = given.photo
            if photo.gamma is None:
                photo = photo._replace(gamma=assess(self.scorer, photo, field, self.settings).gamma)
            given.chosen_gamma = photo.gamma
            gains = FinalGains(*self.schedule(batch))
            learned = Learned(gains, self.adaptation, self.network, self.finish)
            restored = deconvolve(photo, field, self.settings, learned)
            photo = photo._replace(valid=photo.valid * ~missing[:, 0])
            return like(photo.returned(restored, batch), blurred)
