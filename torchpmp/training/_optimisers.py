"""Adam for the gains and Muon for the networks' filters, on one schedule."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from ..networks.layers import WEIGHT_SCALE, Scaled

_SCHEDULE_RATE = 4  # the gains' learning rate over the networks'


def optimisers_for(model: nn.Module, for_adam: Collection[str] = ()) -> list[torch.optim.Optimizer]:
    """Muon takes the networks' layers, but for those named `for_adam`."""
    learning = [(name, value) for name, value in model.named_parameters() if value.requires_grad]
    if not learning:
        raise ValueError("these settings leave nothing to learn in that part: train another")
    layers = {name for name, part in model.named_modules() if isinstance(part, Scaled)}
    weights = {f"{name}.weight" for name in layers - set(for_adam)}
    optimisers: list[torch.optim.Optimizer] = []
    if gains := [each for each in learning if each[0] not in weights]:
        group = {"params": gains, "pace": _SCHEDULE_RATE}
        optimisers.append(torch.optim.Adam([group], betas=(0.9, 0.99)))
    if filters := [each for each in learning if each[0] in weights]:
        optimisers.append(_FilterMuon(filters))
    return optimisers


class _FilterMuon(torch.optim.Muon):
    """Muon on a matrix view of each filter, in the filter's own precision.

    torch's step rounds to bfloat16, by which a run would depend on the number of processes.
    """

    def __init__(self, filters: list[tuple[str, nn.Parameter]]) -> None:
        self.filters = [value for _, value in filters]
        views = [(name, nn.Parameter(value.detach().flatten(1))) for name, value in filters]
        group = {"params": views, "pace": WEIGHT_SCALE, "weight_decay": 0.1 / WEIGHT_SCALE}
        super().__init__([group], momentum=0.9, adjust_lr_fn="match_rms_adamw")

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for view, value in zip(group["params"], self.filters):
            if value.grad is None:
                continue
            gradient = value.grad.flatten(1)
            momentum = self.state[view].setdefault("momentum_buffer", torch.zeros_like(gradient))
            momentum.lerp_(gradient, 1 - group["momentum"])
            update = _orthogonalised(gradient.lerp(momentum, group["momentum"]), group)
            view.mul_(1 - group["lr"] * group["weight_decay"])
            view.sub_(update, alpha=group["lr"] * 0.2 * max(view.shape) ** 0.5)  # AdamW's RMS


def _orthogonalised(matrix: Tensor, group: dict[str, Any]) -> Tensor:
    """By Newton–Schulz steps, which bring each singular value near one."""
    (a, b, c), tall = group["ns_coefficients"], matrix.shape[0] > matrix.shape[1]
    wide = (matrix.T if tall else matrix) / matrix.norm().clamp_min(group["eps"])
    for _ in range(group["ns_steps"]):
        gram = wide @ wide.T
        wide = a * wide + (b * gram + c * gram @ gram) @ wide
    return wide.T if tall else wide


def descend(
    loss: Tensor, optimisers: list[torch.optim.Optimizer], rate: float, done: float
) -> None:
    """One step, `done` of the way through a short ramp up, a plateau, and a long ramp down."""
    groups = [group for optimiser in optimisers for group in optimiser.param_groups]
    parameters = [
        value
        for optimiser in optimisers
        for value in getattr(optimiser, "filters", optimiser.param_groups[0]["params"])
    ]
    for value in parameters:
        value.grad = None
    loss.backward()
    if nn.utils.clip_grad_norm_(parameters, 1.0).isfinite():
        for group in groups:
            group["lr"] = group["pace"] * rate * min(30 * done, 1, (1 - done) / 0.7)
        for optimiser in optimisers:
            optimiser.step()


def keep_share(model: nn.Module, start: nn.Module, share: float) -> None:
    """Keep only a `share` of the change that has made `model` of `start`."""
    for value, first in zip(model.parameters(), start.parameters()):
        value.detach().lerp_(first.detach(), 1 - share)
