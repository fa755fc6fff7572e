"""How far a kernel can be trusted, predictord from the blurred photo alone."""

import math
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...functional._fourier import power
from ...functional._kernels import PLANE, core, identity_like, spread
from ..description import Description
from .error_prediction import ErrorPredictor, predicted_errors
from .likelihood import InverseFilter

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


@torch.no_grad()
def kernel_confidence(photo: Description, kernel: Tensor, predictor: ErrorPredictor) -> Tensor:
    """(B,) in [0, 1]: high if the photo is soft, and the kernel helps and fits everywhere."""
    if min(photo.grey.shape[-2:]) < _SMALLEST_SIDE:
        return kernel.new_zeros(len(kernel))
    grey, lights = (
        _windows(part, 3 * max(kernel.shape[-2:])) for part in (photo.grey, photo.highlights)
    )
    inverse = InverseFilter(grey, photo.noise, kernel.shape[-2:])
    block = min(_BLOCK, (min(grey.shape[-2:]) - 1) // 4 * 2)
    fits = _ramp(_misfit(inverse, kernel, block, lights), *_MISFIT_RAMP)
    # A sharp photo yields a kernel with a bright core and some haze, which would only add halos.
    # So the crisper the photo, the more such a kernel must promise, and the more it must show.
    needless = _crispness(grey, inverse.noise) - _promise(photo, kernel, predictor)
    crisp, compact = _ramp(needless, *_NEEDLESS_RAMP), core(kernel)
    evidence = _evidence(inverse, kernel, block) - _EVIDENCE_OF_HAZE * crisp * compact
    sharp = crisp * _ramp(compact, *_CORE_RAMP)
    return (_ramp(evidence, *_EVIDENCE_RAMP) * fits * (1 - sharp)).nan_to_num()


def _promise(photo: Description, kernel: Tensor, predictor: ErrorPredictor) -> Tensor:
    """By how much the `predictor` expects the logarithm of the error to fall."""
    region = photo.region(max(_JUDGED_SIDE, 2 * max(kernel.shape[-2:])))
    undone, left = predicted_errors(region, [kernel], 1, predictor)[0].unbind(1)
    return left - undone


def _crispness(grey: Tensor, noise: Tensor) -> Tensor:
    """Energy of second differences over that of first ones, less noise, along the softer axis."""
    ratios = []
    for axis in PLANE:
        first, second = (grey.diff(order, axis).square().mean((1, 2, 3)) for order in (1, 2))
        variance = noise.flatten().square()
        ratios.append((second - 6 * variance) / (first - 2 * variance).clamp_min(1e-7))
    return torch.minimum(*ratios)


def _evidence(inverse: InverseFilter, kernel: Tensor, block: int) -> Tensor:
    """The log-likelihood of the kernel over no blur, with busy blocks counting most."""
    softness = spread(kernel).square() / 16  # keeps to the band where the shake leaves signal
    plain, undone = (
        avg_pool2d(inverse.undone(taps, softness).sqrt(), 2)
        for taps in (identity_like(kernel), kernel)
    )
    floor = 0.3 * plain.mean((1, 2, 3), keepdim=True) + 1e-6
    gains = avg_pool2d(((plain + floor) / (undone + floor)).log(), block // 2).flatten(1)
    weights = avg_pool2d(plain, block // 2).flatten(1)
    return (gains * weights).sum(1) / (weights.sum(1) + 1e-4)


def _misfit(inverse: InverseFilter, kernel: Tensor, block: int, lights: Tensor) -> Tensor:
    """In the worst blocks, the share of detail that the kernel should have removed."""
    passed, roughness = power(inverse.transfer(kernel)), inverse.roughness
    smooth = (-roughness / 4).exp()
    removed = smooth * (1 - passed / (passed + 4e-3 * roughness + 1e-3))
    from_noise = inverse.noise.square() * (removed.square() * roughness).mean(PLANE, keepdim=True)
    excess = avg_pool2d(inverse.gradient_energy(removed), block) - 2 * from_noise
    energy = avg_pool2d(inverse.gradient_energy(smooth), block)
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
