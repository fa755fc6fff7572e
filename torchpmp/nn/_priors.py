"""Prior steps on the latent image, as modules."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from ..solvers.image.priors import threshold_dark_channel, threshold_patch_minima


class PatchMinimaPrior(nn.Module):
    """The paper's prior step: threshold the darkest pixel of each patch (equations 12 to 14).

    >>> import torch
    >>> PatchMinimaPrior()(torch.tensor([[[[0.05, 0.5, 0.6, 0.3]]]]), patch_size=2)
    tensor([[[[0.0000, 0.5000, 0.6000, 0.3000]]]])
    """

    scheduled = True

    def forward(
        self,
        latent: Tensor,
        patch_size: int = 20,
        threshold: Tensor | float = 0.1,
        soft: bool = False,
        temperature: float = 0,
    ) -> Tensor:
        """(B, C, H, W) to the same. `threshold` is λ and `patch_size` is r."""
        return threshold_patch_minima(latent, patch_size, threshold, soft, temperature)


class DarkChannelPrior(nn.Module):
    """The paper's baseline (Pan et al., 2016): threshold the minima of sliding patches.

    >>> import torch
    >>> DarkChannelPrior()(torch.tensor([[[[0.05, 0.08, 0.6, 0.3]]]]), patch_size=3)
    tensor([[[[0.0000, 0.0000, 0.6000, 0.3000]]]])
    """

    scheduled = True

    def forward(
        self,
        latent: Tensor,
        patch_size: int = 20,
        threshold: Tensor | float = 0.1,
        soft: bool = False,
    ) -> Tensor:
        """(B, C, H, W) to the same. The threshold is always hard."""
        return threshold_dark_channel(latent, patch_size, threshold)


NAMED_PRIORS: dict[str, type[nn.Module]] = {
    "pmp": PatchMinimaPrior,
    "dark_channel": DarkChannelPrior,
    "none": nn.Identity,
}


def make_prior(prior: nn.Module | str | None) -> nn.Module:
    if isinstance(prior, nn.Module):
        return prior
    if prior is not None and prior not in NAMED_PRIORS:
        raise ValueError(
            f"prior must be an nn.Module or one of {list(NAMED_PRIORS)}, not {prior!r}"
        )
    return NAMED_PRIORS[prior or "none"]()


def is_scheduled(prior: nn.Module) -> bool:
    return getattr(prior, "scheduled", False)


def as_step(prior: nn.Module, temperature: float) -> Callable[..., Tensor]:
    """A prior as the solver calls it. Only a module marked `scheduled` is told the schedule."""
    own = [t.dtype for t in (*prior.parameters(), *prior.buffers()) if t.is_floating_point()]
    relaxed = {"temperature": temperature} if type(prior) is PatchMinimaPrior else {}

    def step(latent: Tensor, **schedule: Any) -> Tensor:
        given = latent.to(own[0]) if own else latent  # the solver keeps to full precision
        result = prior(given, **(schedule | relaxed if is_scheduled(prior) else {}))
        if getattr(result, "shape", None) != latent.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"the prior turned {tuple(latent.shape)} into {found}: it must keep the shape"
            )
        return result.to(latent.dtype)

    return step
