"""What the kernel network sees of a kernel step, and how its answer is applied.

A fitted kernel holds the shake, an echo of the last kernel, and streaks that come from the scene.
Thresholds cannot tell faint parts of the first from the others. These features can.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...functional._fourier import from_spectrum, power, to_spectrum
from ...functional._kernels import PLANE
from .fit import KernelStep, lag_grid
from .observation import Observation, relative_power

# (B, FEATURES, n, n) -> a (B, 1, n, n) correction to the first feature
KernelNetwork = Callable[[Tensor], Tensor]

FEATURES = 12


def corrected(
    network: KernelNetwork | None,
    fitted: Tensor,
    previous: Tensor,
    step: KernelStep,
    observed: Observation,
    refining: bool,
) -> Tensor:
    """The `fitted` kernel after the network's correction, at any scale."""
    if network is None:
        return fitted
    features = step_features(fitted, previous, step, observed, refining)
    return features[:, :1] + network(features)


def step_features(
    fitted: Tensor, previous: Tensor, step: KernelStep, observed: Observation, refining: bool
) -> Tensor:
    """(B, FEATURES, n, n). First come the fitted and the previous kernel, with peaks of one."""
    size, grid = fitted.shape[-1], lag_grid(fitted.shape[-1])
    spectrum = to_spectrum(previous, grid)
    # The photo's spectrum dips where the true kernel's does, whatever the latent image shows.
    passed = relative_power(power(spectrum))
    mismatch = (observed.gradient_power / passed).log()
    responses = torch.cat((step.response, mismatch / 2, mismatch * passed.rsqrt()), 1)
    explained, dips = from_spectrum(spectrum * responses, grid)[..., :size, :size].split((1, 2), 1)

    # `explained` shows the directions in which the edges say little.
    energy = step.edge_energy + 1e-6
    scale = _total(previous * step.target) / (_total(previous * explained) + 1e-8)
    unexplained = step.target.addcmul(scale, explained, value=-1) / energy

    shapes = torch.cat((fitted, previous, explained), 1)
    peaks = shapes.abs().amax(PLANE, keepdim=True) + 1e-8
    (kernels, explained), peak = (shapes / peaks).split((2, 1), 1), peaks[:, 1:2]
    # The faint taps matter as much as the bright ones.
    lifted = (20 * torch.cat((kernels, unexplained / peak), 1)).asinh() / 3
    support, flags = energy.log().div(4).tanh().expand_as(fitted), observed.flags[int(refining)]
    return torch.cat(
        (
            kernels,
            lifted,
            explained,
            dips / peak,
            support,
            flags.expand(len(fitted), -1, size, size),
        ),
        1,
    )


def _total(taps: Tensor) -> Tensor:
    return taps.sum(PLANE, keepdim=True)
