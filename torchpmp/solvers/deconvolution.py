"""The final image: weights that suit the photo, the chosen solver, and tiles."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._fields import reduce_field
from ..functional._kernels import PLANE
from ..functional._photometry import to_light, to_values
from ..functional._resampling import enlarge, halve, reduce
from ..functional._strips import in_strips
from .image.admm import AdmmStep, admm_step
from .image.latent import MAX_PENALTY
from .image.linear_light import ChromaPlan, deconvolve_light
from .image.richardson_lucy import deconvolve_saturated
from .image.total_variation import deconvolve_tv, remove_ringing
from .measurement import Measurement, chroma_reduction, repeated, working_reduction
from .tiles import in_tiles
from .unrolling import Network, per_step, run_step

GAIN_STEPS = 8
ADAPTED_STEPS = 16
TRAITS = 11
_CHROMA_STEPS = 2
_DOUBLINGS = 60  # of the TV penalty: more would overflow
_CHROMA_WEIGHT = 2.0
_FLOOR_PENALTY = 3e-3
_OUTLIER_SCALE = 2.0


class FinalGains(NamedTuple):
    """Positive factors on the settings' values, each a vector of `GAIN_STEPS`."""

    tv_weight: Tensor
    noise_weight: Tensor
    penalty: Tensor
    data_penalty: Tensor
    ringing_weight: Tensor


class AdaptedGains(NamedTuple):
    """Further factors, which depend on the photo: each (ADAPTED_STEPS, B, 1, 1, 1)."""

    tv_weight: Tensor
    penalty: Tensor
    data_penalty: Tensor
    floor_penalty: Tensor
    outlier_scale: Tensor
    relaxation: Tensor


class Learned(NamedTuple):
    """The trained parts, of which the settings may leave some out."""

    gains: FinalGains
    adaptation: Callable[[Tensor], AdaptedGains] | None  # from (B, TRAITS)
    network: Network | None
    finish: Network | None


def deconvolve(photo: Measurement, field: Tensor, settings: Settings, learned: Learned) -> Tensor:
    """The sharp image for a known field of kernels and a known tone curve."""
    channels = photo.image.shape[1]
    if channels > 1 and (settings.bands or channels != 3):
        each = deconvolve(photo.bands(), field.repeat_interleave(channels, 0), settings, learned)
        return each.reshape(photo.image.shape)
    factor = working_reduction(photo, max(field.shape[-2:]), settings)
    if factor > 1:
        # Detail along a straight shake survives it. Aliased, it would be amplified into moiré.
        small = photo.colourless().reduced(factor)
        small = small._replace(image=halve(reduce(photo.image, factor // 2)))
        whole = replace(settings, reduce_large_photos=False)
        change = deconvolve(small, reduce_field(field, factor), whole, learned) - small.image
        grown = partial(enlarge, factor=factor, shape=photo.image.shape[-2:], cubic=True)
        return in_strips(lambda part, image: grown(part).add_(image), change, photo.image, axis=1)
    if not settings.noise_weight:
        photo = photo._replace(noise=0 * photo.noise, grain=0 * photo.grain)
    solver = {"admm": _by_admm, "tv": _by_tv, "saturated": _by_richardson_lucy}
    restore_tile = solver[settings.deconvolution](photo, field, settings, learned)

    def restore(tile: Measurement, kernel: Tensor) -> Tensor:
        image = restore_tile(tile, kernel)
        if not settings.ringing_weight:
            return image
        weights = settings.ringing_weight, learned.gains.ringing_weight[0]
        arguments = image, tile.image, kernel, *weights
        return run_step(remove_ringing, *arguments, recompute=settings.checkpoint)

    return in_tiles(restore, photo, field)


# Each of these works out its weights once for the whole photo, so that tiles agree.
TileSolver = Callable[[Measurement, Tensor], Tensor]


def _by_admm(photo: Measurement, field: Tensor, settings: Settings, learned: Learned) -> TileSolver:
    count = settings.deconvolution_steps
    traits = _traits(photo, field)
    plain = FinalGains(*field.new_ones(len(FinalGains._fields)))
    reduction = chroma_reduction(photo, max(field.shape[-2:]), settings)

    def restore(tiles: Measurement, kernel: Tensor) -> Tensor:
        adapted: list[AdaptedGains] | list[None] = [None] * count
        if learned.adaptation is not None:
            adapted = per_step(
                learned.adaptation(repeated(traits, len(kernel) // len(field))), count
            )
        steps = [
            _step(tiles.noise, settings, *gains)._replace(
                network=learned.network if index >= count - settings.network_steps else None
            )
            for index, gains in enumerate(zip(per_step(learned.gains, count), adapted))
        ]
        step = admm_step(_CHROMA_WEIGHT / reduction * _tv_weight(tiles.noise, settings, plain))
        chroma = ChromaPlan([step] * _CHROMA_STEPS * reduction, reduction)
        return deconvolve_light(tiles, kernel, steps, chroma, learned.finish, settings.checkpoint)

    return restore


def _by_tv(_: Measurement, __: Tensor, settings: Settings, learned: Learned) -> TileSolver:
    steps = per_step(learned.gains, settings.deconvolution_steps)

    def restore(tile: Measurement, kernel: Tensor) -> Tensor:
        weight = _tv_weight(tile.noise, settings, steps[-1])
        penalties = [
            (weight / 2 * 2.0 ** min(index, _DOUBLINGS) * gain.penalty).clamp_max(MAX_PENALTY)
            for index, gain in enumerate(steps)
        ]
        gamma = tile.gamma if settings.tone_curve != 1 and tile.gamma is not None else 1
        arguments = to_light(tile.image, gamma), kernel, weight, penalties
        return to_values(run_step(deconvolve_tv, *arguments, recompute=settings.checkpoint), gamma)

    return restore


def _by_richardson_lucy(_: Measurement, __: Tensor, settings: Settings, ___: Learned) -> TileSolver:
    def restore(tile: Measurement, kernel: Tensor) -> Tensor:
        assert tile.gamma is not None
        arguments = tile.image, kernel, tile.gamma, settings.smoothness, settings.checkpoint
        return deconvolve_saturated(*arguments)

    return restore


def _step(
    noise: Tensor, settings: Settings, gain: FinalGains, adapted: AdaptedGains | None
) -> AdmmStep:
    weight = _tv_weight(noise, settings, gain)
    if adapted is None:
        return admm_step(weight, gain.penalty, gain.data_penalty)
    return admm_step(
        weight * adapted.tv_weight,
        gain.penalty * adapted.penalty,
        gain.data_penalty * adapted.data_penalty,
    )._replace(
        floor_penalty=_FLOOR_PENALTY * adapted.floor_penalty,
        outlier_scale=_OUTLIER_SCALE * adapted.outlier_scale,
        relaxation=2 * adapted.relaxation / (1 + adapted.relaxation),
    )


def _tv_weight(noise: Tensor, settings: Settings, gain: FinalGains) -> Tensor:
    from_noise = settings.noise_weight * gain.noise_weight * noise * (1 + 50 * noise)
    return settings.smoothness * (settings.tv_weight * gain.tv_weight + from_noise)


def _traits(photo: Measurement, field: Tensor) -> Tensor:
    """(B, TRAITS): what the best schedule depends on, each about as large as one."""
    assert photo.gamma is not None
    curved = (photo.gamma - 1) / 1.2
    noise, grain = ((200 * level).log1p() for level in (photo.noise, photo.grain))
    lights = (50 * photo.highlights().mean(PLANE, keepdim=True)).tanh()
    darkness = 1 - 2.5 * photo.grey.mean(PLANE, keepdim=True).clamp(0, 1)
    energy = field.square().sum(PLANE).mean((1, 2)).view(-1, 1, 1, 1)
    length = (-(energy + 1e-6).log() / 2 - 1.7).tanh()
    alone = (torch.ones_like(curved), lights, darkness, length, noise - 0.7, grain - noise)
    under_curve = [curved * trait for trait in alone[:5]]
    return torch.cat((*alone, *under_curve), 1).flatten(1)
