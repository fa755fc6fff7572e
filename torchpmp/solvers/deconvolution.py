"""The final image: weights from the noise, the chosen solver, and tiles for large photos."""

from typing import NamedTuple

from torch import Tensor

from .._settings import Settings
from ..functional._photometry import clipped, luma, merge_colour, split_colour
from .description import Description
from .image.admm import admm_step, deconvolve_admm
from .image.richardson_lucy import deconvolve_saturated
from .image.total_variation import deconvolve_tv, remove_ringing
from .tiles import in_tiles
from .unrolling import Network, per_step, run_step

GAIN_STEPS = 8
_LUMA_STEPS_A_CHROMA_STEP = 3
_CHROMA_WEIGHT = 2.0


class FinalGains(NamedTuple):
    """Positive factors on the settings' values, each a vector of `GAIN_STEPS`."""

    tv_weight: Tensor
    noise_weight: Tensor
    penalty: Tensor
    data_penalty: Tensor
    ringing_weight: Tensor


def deconvolve(
    photo: Description,
    kernel: Tensor,
    settings: Settings,
    gains: FinalGains,
    network: Network | None,
) -> Tensor:
    """The sharp image for a known kernel."""
    blurred, noise = photo.image, photo.noise

    def restore(tile: Tensor) -> Tensor:
        if settings.deconvolution == "saturated":
            image = deconvolve_saturated(tile, kernel, settings.smoothness, settings.checkpoint)
        elif settings.deconvolution == "admm":
            image = _by_admm(tile, kernel, noise, settings, gains, network)
        else:
            image = _by_tv(tile, kernel, noise, settings, gains)
        if not settings.ringing_weight:
            return image
        arguments = image, tile, kernel, settings.ringing_weight, gains.ringing_weight[0]
        return run_step(remove_ringing, *arguments, recompute=settings.checkpoint)

    return in_tiles(restore, blurred, max(kernel.shape[-2:]))


def _by_tv(
    blurred: Tensor, kernel: Tensor, noise: Tensor, settings: Settings, gains: FinalGains
) -> Tensor:
    steps = per_step(gains, settings.deconvolution_steps)
    weight = _tv_weight(noise, settings, steps[-1])
    penalties = [weight / 2 * 2.0**index * gain.penalty for index, gain in enumerate(steps)]
    return run_step(
        deconvolve_tv, blurred, kernel, weight, penalties, recompute=settings.checkpoint
    )


def _by_admm(
    blurred: Tensor,
    kernel: Tensor,
    noise: Tensor,
    settings: Settings,
    gains: FinalGains,
    network: Network | None,
) -> Tensor:
    first_corrected = settings.deconvolution_steps - settings.network_steps
    steps = [
        admm_step(
            _tv_weight(noise, settings, gain),
            gain.penalty,
            gain.data_penalty,
            network if index >= first_corrected else None,
        )
        for index, gain in enumerate(per_step(gains, settings.deconvolution_steps))
    ]
    if blurred.shape[1] != 3:
        return deconvolve_admm(blurred, kernel, steps, clipped(blurred), settings.checkpoint)

    # Detail lives in luma. Chroma needs only a few plain steps, and clipping does not bound it.
    grey, chroma = split_colour(blurred)
    plain = FinalGains(*blurred.new_ones(len(gains)))
    chroma_step = admm_step(_CHROMA_WEIGHT * _tv_weight(noise, settings, plain))
    chroma_steps = [chroma_step] * max(settings.deconvolution_steps // _LUMA_STEPS_A_CHROMA_STEP, 1)
    return merge_colour(
        deconvolve_admm(grey, kernel, steps, luma(clipped(blurred)), settings.checkpoint),
        deconvolve_admm(chroma, kernel, chroma_steps, None, settings.checkpoint),
    )


def _tv_weight(noise: Tensor, settings: Settings, gain: FinalGains) -> Tensor:
    from_noise = settings.noise_weight * gain.noise_weight * noise * (1 + 50 * noise)
    return settings.smoothness * (settings.tv_weight * gain.tv_weight + from_noise)
