"""How far a kernel can be trusted, judged from the blurred photo alone."""

import math
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..functional._fourier import power
from ..functional._kernels import PLANE, core, identity_like, spread
from ..functional._photometry import luma, noise_level
from .region import highlights, informative_region
from .verdict import Judge, verdicts
from .witness import Witness

# Where each measure goes from 0 to 1. Set on synthetic shake, sharp photos, and photos
# that are blurred in part.
_EVIDENCE_RAMP = (0.04, 0.14)
_MISFIT_RAMP = (0.16, 0.07)
_NEEDLESS_RAMP = (-0.05, 0.15)
_CORE_RAMP = (0.25, 0.4)
_EVIDENCE_OF_HAZE = 0.3  # what sharp photos show for such a kernel, over its core
_BLOCK = 32
_SMALLEST_SIDE = 8
_WINDOW = 400
_JUDGED_SIDE = 320


def kernel_confidence(blurred: Tensor, kernel: Tensor, judge: Judge) -> Tensor:
    """(B,) in [0, 1]: high if the photo is soft, and the kernel helps and fits everywhere."""
    if min(blurred.shape[-2:]) < _SMALLEST_SIDE:
        return blurred.new_zeros(len(blurred))
    whole = luma(blurred)
    grey = _windows(whole, 3 * max(kernel.shape[-2:]))
    witness = Witness(grey, noise_level(grey.flatten(1, 2)[:, None]), kernel.shape[-2:])
    block = min(_BLOCK, (min(grey.shape[-2:]) - 1) // 4 * 2)
    fits = _ramp(_misfit(witness, kernel, block, highlights(grey)), *_MISFIT_RAMP)
    # A sharp photo yields a kernel with a bright core and some haze, which would only add halos.
    # So the crisper the photo, the more such a kernel must promise, and the more it must show.
    needless = _crispness(grey, witness.noise) - _promise(whole, kernel, judge)
    crisp, compact = _ramp(needless, *_NEEDLESS_RAMP), core(kernel)
    evidence = _evidence(witness, kernel, block) - _EVIDENCE_OF_HAZE * crisp * compact
    sharp = crisp * _ramp(compact, *_CORE_RAMP)
    return (_ramp(evidence, *_EVIDENCE_RAMP) * fits * (1 - sharp)).nan_to_num()


def _promise(grey: Tensor, kernel: Tensor, judge: Judge) -> Tensor:
    """By how much the `judge` expects the logarithm of the error to fall."""
    region = informative_region(grey, max(_JUDGED_SIDE, 2 * max(kernel.shape[-2:])))
    undone, left = verdicts(region, [kernel], 1, judge)[0].unbind(1)
    return left - undone


def _crispness(grey: Tensor, noise: Tensor) -> Tensor:
    """Energy of second differences over that of first ones, less noise, along the softer axis."""
    ratios = []
    for axis in PLANE:
        first, second = (grey.diff(order, axis).square().mean((1, 2, 3)) for order in (1, 2))
        variance = noise.flatten().square()
        ratios.append((second - 6 * variance) / (first - 2 * variance).clamp_min(1e-7))
    return torch.minimum(*ratios)


def _evidence(witness: Witness, kernel: Tensor, block: int) -> Tensor:
    """The log-likelihood of the kernel over no blur, with busy blocks counting most."""
    softness = spread(kernel).square() / 16  # keeps to the band where the shake leaves signal
    plain, undone = (
        avg_pool2d(witness.undone(taps, softness).sqrt(), 2)
        for taps in (identity_like(kernel), kernel)
    )
    floor = 0.3 * plain.mean((1, 2, 3), keepdim=True) + 1e-6
    gains = avg_pool2d(((plain + floor) / (undone + floor)).log(), block // 2).flatten(1)
    weights = avg_pool2d(plain, block // 2).flatten(1)
    return (gains * weights).sum(1) / (weights.sum(1) + 1e-4)


def _misfit(witness: Witness, kernel: Tensor, block: int, lights: Tensor) -> Tensor:
    """In the worst blocks, the share of detail that the kernel should have removed."""
    passed, roughness = power(witness.transfer(kernel)), witness.roughness
    smooth = (-roughness / 4).exp()
    removed = smooth * (1 - passed / (passed + 4e-3 * roughness + 1e-3))
    from_noise = witness.noise.square() * (removed.square() * roughness).mean(PLANE, keepdim=True)
    excess = avg_pool2d(witness.gradient_energy(removed), block) - 2 * from_noise
    energy = avg_pool2d(witness.gradient_energy(smooth), block)
    shares = excess / (energy + energy.mean((1, 2, 3), keepdim=True) + 1e-8)
    shares = (shares * (avg_pool2d(lights[..., :-1, :-1], block) == 0)).flatten(1)
    return shares.topk(math.ceil(shares.shape[1] / 16)).values.mean(1)


def _windows(grey: Tensor, least: int) -> Tensor:
    """A small photo whole; of a large one, up to nine windows spread over it, as channels."""
    side = max(_WINDOW, least)

    def spans(length: int) -> list[slice]:
        if length <= 3 * side:
            return [slice(None)]
        return [
            slice(start, start + side)
            for start in range((length // 3 - side) // 2, length - side + 1, length // 3)
        ]

    rows, columns = map(spans, grey.shape[-2:])
    return torch.cat([grey[..., row, column] for row, column in product(rows, columns)], 1)


def _ramp(value: Tensor, zero: float, one: float) -> Tensor:
    return ((value - zero) / (one - zero)).clamp(0, 1)
