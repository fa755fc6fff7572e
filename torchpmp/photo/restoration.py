"""The final image: weights that suit the photo, the chosen solver, and tiles."""

from functools import partial

import torch
from torch import Tensor, nn

from .._settings import Settings
from ..functional._batches import repeated
from ..functional._borders import convolve
from ..functional._fields import reduce_field
from ..functional._kernels import PLANE
from ..functional._photometry import luma, to_light, to_values, tone_slope
from ..functional._resampling import enlarge, halve, positions, reduce
from ..functional._strips import in_strips
from ..solvers.deconvolution import (
    DeconvolutionSolver,
    admm_weights,
    context_for,
    deconvolve_admm,
    plain_steps,
)
from ..solvers.preprocessed import PreprocessedImage
from ..solvers.pyramid import MAX_PENALTY
from ..solvers.richardson_lucy import deconvolve_saturated
from ..solvers.ringing import remove_ringing
from ..solvers.schedule import Schedule, Weights, resized
from ..solvers.unrolling import Runner, recomputing
from .colour import finished, with_colour
from .reduction import chroma_reduction, working_reduction
from .tiles import in_tiles

PHOTO_FEATURES = (
    *("one", "lights", "darkness", "kernel_length", "noise", "coarse_noise"),
    *("curved", "curved_lights", "curved_darkness", "curved_kernel_length", "curved_noise"),
)
_CHROMA_STEPS = 2
_DOUBLINGS = 60  # of the TV penalty: more would overflow


class PhotoSolver(DeconvolutionSolver):
    """Deconvolves a camera's values, with the steps and schedules that are assigned to it."""

    settings: Settings
    schedule: Schedule
    adaptation: Schedule | None  # further gains, which depend on the photo's `PHOTO_FEATURES`
    chroma_solver: DeconvolutionSolver
    finish: nn.Module | None

    def restore(self, photo: PreprocessedImage, field: Tensor) -> Tensor:
        """The sharp image for a known field of kernels and a known tone curve."""
        channels = photo.image.shape[1]
        if channels > 1 and (self.settings.bands or channels != 3):
            each = self.restore(photo.bands(), field.repeat_interleave(channels, 0))
            return each.reshape(photo.image.shape)
        size = max(field.shape[-2:])
        factor = working_reduction(photo, size, self.settings)
        if factor == 1:
            return self._in_tiles(photo, field, chroma_reduction(photo, size, self.settings))
        # Detail along a straight shake survives it. Aliased, it would be amplified into moiré.
        small = photo.colourless().reduced(factor)
        small = small._replace(image=halve(reduce(photo.image, factor // 2)))
        change = self._in_tiles(small, reduce_field(field, factor), 1) - small.image
        grown = partial(enlarge, factor=factor, shape=photo.image.shape[-2:], cubic=True)
        return in_strips(lambda part, image: grown(part).add_(image), change, photo.image, axis=1)

    def _in_tiles(self, photo: PreprocessedImage, field: Tensor, chroma_reduction: int) -> Tensor:
        settings = self.settings
        if not settings.noise_weight:
            photo = photo._replace(noise=0 * photo.noise, coarse_noise=0 * photo.coarse_noise)
        weights = _for_each_step(self.schedule(field), settings.deconvolution_steps)
        features = _photo_features(photo, field)  # of the whole photo, so that its tiles agree
        run = recomputing(self, settings.checkpoint, photo.image, field, features)

        def restore(tile: PreprocessedImage, kernel: Tensor) -> Tensor:
            if settings.deconvolution == "admm":
                own_features = repeated(features, kernel.shape[0] // field.shape[0])
                image = self._by_admm(tile, kernel, weights, own_features, chroma_reduction, run)
            elif settings.deconvolution == "tv":
                image = run(self._by_tv, tile, kernel, weights)
            else:
                options = tile.curve, settings.smoothness, run
                image = deconvolve_saturated(tile.image, kernel, *options)
            if not settings.ringing_weight:
                return image
            weight = weights["ringing_weight"][-1]
            return run(remove_ringing, image, tile.image, kernel, weight, settings.ringing_weight)

        return in_tiles(restore, photo, field)

    def _by_admm(
        self,
        tile: PreprocessedImage,
        kernel: Tensor,
        weights: Weights,
        features: Tensor,
        reduction: int,
        run: Runner,
    ) -> Tensor:
        """Detail lives in luma, so chroma gets a few plain steps."""
        curve, steps = tile.curve, self._admm_steps(weights, tile.noise, features)
        light = to_light(tile.image, curve)
        grey = luma(light)
        context = context_for(grey, kernel, tile.noise, tile.valid, tile.white, curve)
        sharp = deconvolve_admm(self, context, steps, run)
        visible = tone_slope(grey, curve) * tile.valid * (1 - tile.white)
        if light.shape[1] == 1:
            restored = to_values(sharp, curve)
        else:
            mu = self._mu(self.schedule.base, tile.noise) * weights["chroma_weight"][0] / reduction
            plan = plain_steps(mu, 1, _CHROMA_STEPS * reduction), reduction
            restored = run(
                with_colour, self.chroma_solver, tile, light, sharp, kernel, visible, *plan
            )
        if self.finish is None:
            return restored
        return finished(self.finish, tile, restored, (convolve(sharp, kernel) - grey) * visible)

    def _admm_steps(self, weights: Weights, noise: Tensor, features: Tensor) -> list[Weights]:
        mu, threshold = self._mu(weights, noise), weights["threshold"] / weights["penalty"]
        data_penalty, more = weights["data_penalty"], {}
        if self.adaptation is not None:
            more = _for_each_step(self.adaptation(noise, features), len(mu))
            mu, threshold = mu * more.pop("tv_weight"), threshold / more.pop("penalty")
            data_penalty = data_penalty * more.pop("data_penalty")
            more["relaxation"] = 2 * more["relaxation"] / (1 + more["relaxation"])
        tables = admm_weights(mu, threshold, data_penalty, **more)
        return [dict(zip(tables, row)) for row in zip(*tables.values())]

    def _by_tv(self, tile: PreprocessedImage, kernel: Tensor, weights: Weights) -> Tensor:
        """Anisotropic TV on each channel, with a penalty that doubles."""
        mu = self._mu(weights, tile.noise)[-1]
        doublings = (
            positions(len(weights["penalty"]), mu).clamp_max(_DOUBLINGS).view(-1, 1, 1, 1, 1)
        )
        betas = (mu / 2 * 2**doublings * weights["penalty"]).clamp_max(MAX_PENALTY)
        steps = [{"mu": mu, "beta": beta} for beta in betas]
        curve = tile.curve if self.settings.tone_curve != 1 else 1
        context = context_for(to_light(tile.image, curve), kernel, tile.noise, tile.valid)
        return to_values(context.cropped(self.half_quadratic(context, steps)), curve)

    def _mu(self, weights: Weights | dict[str, float], noise: Tensor) -> Tensor:
        from_noise = weights["noise_weight"] * (noise * (1 + 50 * noise))
        return self.settings.smoothness * (weights["tv_weight"] + from_noise)


def _for_each_step(tables: Weights, count: int) -> Weights:
    """As (steps, 1 or B, 1, 1, 1), with the first step first."""
    stacked = torch.stack(torch.broadcast_tensors(*tables.values()), 1)
    rows = resized(stacked, [count]).flip(0).view(count, len(tables), -1, 1, 1, 1)
    return dict(zip(tables, rows.unbind(1)))


def _photo_features(photo: PreprocessedImage, field: Tensor) -> Tensor:
    """(B, len(PHOTO_FEATURES)): what the best schedule depends on, each about as large as one."""
    curved = (photo.curve - 1) / 1.2
    noise, coarse_noise = ((200 * level).log1p() for level in (photo.noise, photo.coarse_noise))
    lights = (50 * photo.highlights().mean(PLANE, keepdim=True)).tanh()
    darkness = 1 - 2.5 * photo.grey.mean(PLANE, keepdim=True).clamp(0, 1)
    energy = field.square().sum(PLANE).mean((1, 2)).view(-1, 1, 1, 1)
    length = (-(energy + 1e-6).log() / 2 - 1.7).tanh()
    alone = torch.cat(
        (torch.ones_like(curved), lights, darkness, length, noise - 0.7, coarse_noise - noise), 1
    )
    return torch.cat((alone, curved * alone[:, :5]), 1).flatten(1)
