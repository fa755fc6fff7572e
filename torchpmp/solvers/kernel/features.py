"""What the kernel network sees of a kernel step, and how its answer is applied.

A fitted kernel holds the shake, an echo of the last kernel, and streaks that come from the scene.
Thresholds cannot tell faint parts of the first from the others. These features can.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...functional._fourier import power, to_spectrum
from ...functional._kernels import PLANE
from .fit import KernelStep, filter_taps, lag_grid
from .observation import Observation

# (B, FEATURES, n, n) -> a (B, 1, n, n) correction to the first feature
KernelNetwork = Callable[[Tensor], Tensor]

FEATURES = 12
_SPECTRUM_FLOOR = 0.02


def corrected(
    network: KernelNetwork | None,
    fitted: Tensor,
    previous: Tensor,
    step: KernelStep,
    seen: Observation,
    refining: bool,
) -> Tensor:
    """The `fitted` kernel after the network's correction, at any scale."""
    if network is None:
        return fitted
    features = step_features(fitted, previous, step, seen, refining)
    return features[:, :1] + network(features)


def step_features(
    fitted: Tensor, previous: Tensor, step: KernelStep, seen: Observation, refining: bool
) -> Tensor:
    """(B, FEATURES, n, n). First come the fitted and the previous kernel, with peaks of one."""
    size = fitted.shape[-1]
    explained = step.normal(previous)  # shows the directions in which the edges say little
    scale = _total(previous * step.target) / (_total(previous * explained) + 1e-8)
    unexplained = (step.target - scale * explained) / (step.edge_energy + 1e-6)

    # The photo's spectrum dips where the true kernel's does, whatever the latent image shows.
    passed = _relative(power(to_spectrum(previous, lag_grid(size))))
    mismatch = (_relative(seen.gradient_power) / passed).log()

    fitted, peak = fitted / _peak(fitted), _peak(previous)
    previous = previous / peak
    maps = (
        fitted,
        previous,
        _compress(fitted),
        _compress(previous),
        _compress(unexplained / peak),
        explained / _peak(explained),
        filter_taps(previous, mismatch) / 2,
        filter_taps(previous, mismatch * passed.rsqrt()),
    )
    support = (step.edge_energy + 1e-6).log().div(4).tanh()
    constants = (support, torch.full_like(peak, refining), torch.full_like(peak, seen.scale == 1))
    # The plane of ones shows the network where its window ends.
    planes = [value.expand_as(fitted) for value in (*constants, torch.ones_like(peak))]
    return torch.cat((*maps, *planes), 1)


def _compress(taps: Tensor) -> Tensor:
    """Lift the faint taps, which matter as much as the bright ones."""
    return (20 * taps).asinh() / 3


def _peak(taps: Tensor) -> Tensor:
    return taps.abs().amax(PLANE, keepdim=True) + 1e-8


def _relative(spectrum: Tensor) -> Tensor:
    return spectrum / (spectrum.mean(PLANE, keepdim=True) + 1e-12) + _SPECTRUM_FLOOR


def _total(taps: Tensor) -> Tensor:
    return taps.sum(PLANE, keepdim=True)
