"""The final image: weights that suit the photo, the chosen solver, and tiles."""

from collections import deque
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._settings import Settings
from ..functional._batches import for_frames, repeated, unfold
from ..functional._borders import convolve
from ..functional._fields import central_kernel, reduce_field
from ..functional._fourier import from_spectrum
from ..functional._kernels import PLANE
from ..functional._photometry import luma, to_light, to_values, tone_slope
from ..functional._resampling import enlarge, halve, positions, reduce
from ..functional._strips import in_strips
from ..solvers.deconvolution import (
    DeconvolutionSolver,
    admm_weights,
    context_for,
    energy_map,
    plain_steps,
)
from ..solvers.preprocessed import PreprocessedImage
from ..solvers.pyramid import MAX_PENALTY
from ..solvers.richardson_lucy import deconvolve_saturated
from ..solvers.ringing import remove_ringing
from ..solvers.schedule import Schedule, Weights, resized
from ..solvers.unrolling import Runner, recomputing
from ..steps._data_fidelity import mean_of_frames, prior_share
from .colour import finished, with_colour
from .light import with_all_light, without_highlights
from .noise import with_shared_noise
from .reduction import chroma_reduction, working_reduction
from .tiles import in_tiles

PHOTO_FEATURES = (
    *("one", "lights", "darkness", "kernel_length", "noise", "coarse_noise"),
    *("curved", "curved_lights", "curved_darkness", "curved_kernel_length", "curved_noise"),
)
_CHROMA_STEPS = 2
_DOUBLINGS = 60  # of the TV penalty: more would overflow


class Iterate(NamedTuple):
    """The state after a step of the deconvolver."""

    image: Tensor
    energy: Any  # (B,): ‖k ⊗ I − B‖² + μ TV(I), with the last step's μ; None if it is not wanted


class PhotoSolver(DeconvolutionSolver):
    """Deconvolves a camera's values, with the steps and schedules that are assigned to it."""

    settings: Settings
    schedule: Schedule
    adaptation: Schedule | None  # further gains, which depend on the photo's `PHOTO_FEATURES`
    chroma_solver: DeconvolutionSolver
    finish: nn.Module | None

    def restore(
        self, photo: PreprocessedImage, field: Tensor, every_step: bool = False
    ) -> list[Iterate]:
        """For a known field of kernels and a known tone curve: the last iterate, or all of them."""
        channels = photo.image.shape[1]
        if channels > 1 and (self.settings.bands or channels != 3):
            bands = self.restore(photo.bands(), field.repeat_interleave(channels, 0), every_step)
            return [
                Iterate(
                    image.reshape(photo.image.shape),
                    unfold(energy, channels).sum(1) if every_step else None,
                )
                for image, energy in bands
            ]
        size = max(field.shape[-2:])
        factor = working_reduction(photo.grey, size, self.settings)
        if factor == 1:
            reduction = chroma_reduction(photo, size, self.settings)
            return self._in_tiles(photo, field, reduction, every_step)
        # Detail along a straight shake survives it. Aliased, it would be amplified into moiré.
        small = photo.colourless().reduced(factor)
        small = small._replace(image=halve(reduce(photo.image, factor // 2)))

        def grown(change: Tensor, image: Tensor) -> Tensor:
            return enlarge(change, factor, image.shape[-2:], cubic=True).add_(image)

        return [
            Iterate(in_strips(grown, image - small.image, photo.image, axis=1), energy)
            for image, energy in self._in_tiles(small, reduce_field(field, factor), 1, every_step)
        ]

    def steps(self, noise: Tensor, features: Tensor) -> list[Weights]:
        """The weights of each step, for photos with this noise and these `PHOTO_FEATURES`."""
        weights = _for_each_step(self.schedule(noise), self.settings.deconvolution_steps)
        if self.settings.deconvolution == "admm":
            return self._admm_steps(weights, noise, features)
        mu, penalties = self._mu(weights, noise)[-1], weights["penalty"]
        doublings = positions(len(penalties), mu).clamp_max(_DOUBLINGS).view(-1, 1, 1, 1, 1)
        betas = (mu / 2 * 2**doublings * penalties).clamp_max(MAX_PENALTY)
        return [{"mu": mu, "beta": beta} for beta in betas]

    def restore_frames(self, photo: PreprocessedImage, kernel: Tensor, frames: int) -> Tensor:
        """One image from so many aligned frames in a row, each with its kernel, in one tile."""
        photo, channels = self._as_weighed(photo), photo.image.shape[1]
        if channels > 1 and (self.settings.bands or channels != 3):
            all_bands = photo.bands()
            bands = [all_bands.pick(slice(n, None, channels)) for n in range(channels)]
            return torch.cat([self.restore_frames(band, kernel, frames) for band in bands], 1)
        features = _photo_features(photo.first_frames(frames), kernel[::frames, None])
        return self._in_one_tile(photo, kernel, features, 1, False, frames)

    def _as_weighed(self, photo: PreprocessedImage) -> PreprocessedImage:
        if self.settings.noise_weight:
            return photo
        return photo._replace(noise=0 * photo.noise, coarse_noise=0 * photo.coarse_noise)

    def _in_tiles(
        self, photo: PreprocessedImage, field: Tensor, chroma_reduction: int, every_step: bool
    ) -> list[Iterate]:
        if self.settings.noise_weight:
            photo = with_shared_noise(photo, central_kernel(field))
        photo, channels = self._as_weighed(photo), photo.image.shape[1]
        features = _photo_features(photo, field)  # of the whole photo, so that its tiles agree

        def restore(tile: PreprocessedImage, kernel: Tensor) -> Tensor:
            own = repeated(features, kernel.shape[0] // field.shape[0])
            return self._in_one_tile(tile, kernel, own, chroma_reduction, every_step)

        planes, count = in_tiles(restore, photo, field), self.settings.deconvolution_steps
        if not every_step:
            return [Iterate(planes, None)]
        images, maps = planes.split((count * channels, count), 1)
        return list(map(Iterate, images.split(channels, 1), maps.sum(PLANE).unbind(1)))

    def _in_one_tile(
        self,
        tile: PreprocessedImage,
        kernel: Tensor,
        features: Tensor,
        reduction: int,
        every_step: bool,
        frames: int = 1,
    ) -> Tensor:
        """The image; or every step's along the channels, and then the maps of their energies."""
        settings, first = self.settings, tile.first_frames(frames)
        run = recomputing(self, settings.checkpoint, tile.image, kernel, features)
        clips = settings.deconvolution != "tv"
        tile = tile._replace(image=without_highlights(tile.image)) if clips else tile
        steps = self.steps(first.noise, features)
        if frames > 1:
            share = prior_share(tile.noise, frames)
            steps = [each | {name: share * each[name] for name in ("mu", "beta")} for each in steps]
        given = tile, kernel, steps, every_step, frames
        if settings.deconvolution == "admm":
            images, maps = self._by_admm(*given, reduction, run)
        elif settings.deconvolution == "tv":
            images, maps = run(self._by_tv, *given)
        else:
            options = tile.curve, settings.smoothness, run
            images, maps = [deconvolve_saturated(tile.image, kernel, *options)], []
        if settings.ringing_weight:
            weights = self.schedule(kernel)["ringing_weight"][0], settings.ringing_weight
            last = run(remove_ringing, images[-1], first.image, kernel[::frames], *weights)
            images = [*images[:-1], last]
        if clips:
            images = [run(with_all_light, each, first, kernel[::frames]) for each in images]
        return torch.cat((*images, *maps), 1) if every_step else images[0]

    def _by_admm(
        self,
        tile: PreprocessedImage,
        kernel: Tensor,
        steps: list[Weights],
        every_step: bool,
        frames: int,
        reduction: int,
        run: Runner,
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Detail lives in luma, so chroma gets a few plain steps."""
        light = to_light(tile.image, tile.curve)
        grey, first, images, maps = luma(light), tile.first_frames(frames), [], []
        context = context_for(grey, kernel, tile.noise, tile.valid, tile.white, tile.curve, frames)
        visible = tone_slope(grey, tile.curve) * tile.valid * (1 - tile.white)
        mu = self._mu(self.schedule.base, first.noise) * self.schedule.base["chroma_weight"]
        plan = plain_steps(mu / reduction, 1, _CHROMA_STEPS * reduction), reduction, frames
        for spectrum in deque(self.admm_spectra(context, steps, run), None if every_step else 1):
            latent = from_spectrum(spectrum, context.blurred.shape[-2:])
            maps += [run(energy_map, latent, context, steps[-1]["mu"], True)] if every_step else []
            sharp = context.cropped(latent) / context.exposure
            if light.shape[1] == 1:
                images.append(to_values(sharp, first.curve))
            else:
                given = tile, light, sharp, kernel, visible
                images.append(run(with_colour, self.chroma_solver, *given, *plan))
        if self.finish is not None:
            residual = (convolve(for_frames(sharp, frames), kernel) - grey) * visible
            residual = mean_of_frames(residual, tile.noise, frames)
            images[-1] = finished(self.finish, first, images[-1], residual)
        return images, maps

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

    def _by_tv(
        self,
        tile: PreprocessedImage,
        kernel: Tensor,
        steps: list[Weights],
        every_step: bool,
        frames: int,
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Anisotropic TV on each channel, with a penalty that doubles."""
        curve = tile.curve if self.settings.tone_curve != 1 else 1
        context = context_for(
            to_light(tile.image, curve), kernel, tile.noise, tile.valid, frames=frames
        )
        latents = deque(self.half_quadratic(context, steps), None if every_step else 1)
        maps = [energy_map(each, context, steps[-1]["mu"], False) for each in latents if every_step]
        curve = curve if isinstance(curve, int) else curve[::frames]
        return [to_values(context.cropped(each), curve) for each in latents], maps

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
