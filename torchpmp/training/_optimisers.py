"""Adam for the gains and Muon for the networks' filters, on one schedule."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..nn._network import FILTER_SCALE

_SCHEDULE_RATE = 4  # the gains' learning rate over the networks'


def optimisers_for(
    parameters: dict[str, nn.Parameter], is_filter: Callable[[str], bool]
) -> list[torch.optim.Optimizer]:
    learning = [(name, value) for name, value in parameters.items() if value.requires_grad]
    if not learning:
        raise ValueError("these settings leave nothing to learn in that part: train another")
    optimisers: list[torch.optim.Optimizer] = []
    if gains := [each for each in learning if not is_filter(each[0])]:
        group = {"params": gains, "pace": _SCHEDULE_RATE}
        optimisers.append(torch.optim.Adam([group], betas=(0.9, 0.99)))
    if filters := [each for each in learning if is_filter(each[0])]:
        group = {"params": filters, "pace": FILTER_SCALE, "weight_decay": 0.1 / FILTER_SCALE}
        optimisers.append(torch.optim.Muon([group], momentum=0.9, adjust_lr_fn="match_rms_adamw"))
    return optimisers


def descend(
    loss: Tensor, optimisers: list[torch.optim.Optimizer], rate: float, done: float
) -> None:
    """One step, `done` of the way through a short ramp up, a plateau, and a long ramp down."""
    groups = [group for optimiser in optimisers for group in optimiser.param_groups]
    for optimiser in optimisers:
        optimiser.zero_grad()
    loss.backward()
    if nn.utils.clip_grad_norm_([p for group in groups for p in group["params"]], 1.0).isfinite():
        for group in groups:
            group["lr"] = group["pace"] * rate * min(done / 0.02, 1, (1 - done) / 0.7)
        for optimiser in optimisers:
            optimiser.step()
