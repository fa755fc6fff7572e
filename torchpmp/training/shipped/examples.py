"""Examples for the scorer: probes of right and wrong kernels, with the errors that they lead to."""

import random
from collections.abc import Callable
from itertools import cycle, product
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._presets import preset_settings
from ...functional._alignment import align
from ...functional._fields import reduce_field
from ...functional._kernels import centre, fit_window, identity_like
from ...functional._photometry import luma, noise_level, to_values
from ...solvers.coarse_to_fine import (
    TRIAL_REDUCTION,
    Parts,
    coarse_to_fine,
    last,
    run_starts,
    trial_levels,
)
from ...solvers.description import Description, describe
from ...solvers.scoring.probe import ERROR_FLOOR, in_blocks, probe
from ...solvers.scoring.selection import CURVES, with_each_curve
from ..simulation.damage import damaged
from ..simulation.photos import Shot, random_shots
from ..simulation.scenes import clouds, normal
from ..simulation.shake import shake_kernels

_PHOTOS = 4
_FILLS = (1.8, 1.3, 1.15, 1, 1, 0.8, 0.6, 0.4, 0.25)  # how much of the window the shake may take
_REACH = 4  # pixels by which a result may be shifted


# A photo and its kernels -> the final image
Restore = Callable[[Description, Tensor], Tensor]
# Kernels for the photos, and the gamma to probe them under
Candidates = list[tuple[Tensor, float]]


class Examples(NamedTuple):
    """Each field is (photos, candidates, ...)."""

    planes: Tensor
    measures: Tensor
    traits: Tensor
    errors: Tensor
    right_curve: Tensor


class Source(NamedTuple):
    """A way to get candidates, and the photos that it suits."""

    candidates: Callable[[Description, Shot, int, Parts, random.Random], Candidates]
    shapes: tuple[tuple[int, int, int], ...]  # the photo's side, the window, and the reduction
    still: float
    steady: bool = False  # whether a part of each photo is left sharp, around a subject that moved


def _first_starts(
    photo: Description, shot: Shot, size: int, parts: Parts, dice: random.Random
) -> Candidates:
    """The rivals at half size, and a kernel near the truth to hold them against."""
    parts = parts.changed(starts=1, alternations=dice.choice((4, 5)))
    levels, _ = trial_levels(parts.plan(size))
    rivals = last(run_starts(photo, levels, parts)).kernel.split(_PHOTOS)
    near = torch.stack([damaged(each, dice.uniform(0.3, 1.3), dice) for each in shot.kernel.cpu()])
    near = reduce_field(near.to(shot.kernel.device), TRIAL_REDUCTION)
    return [*zip(rivals, cycle(CURVES)), (near, dice.choice(CURVES))]


def _final_kernels(
    photo: Description, _: Shot, size: int, parts: Parts, dice: random.Random
) -> Candidates:
    """The run under each curve, and one of them under the other curve too."""
    parts = parts.changed(starts=1, light_trails=False, alternations=4)
    found = last(coarse_to_fine(with_each_curve(photo), parts.plan(size), parts)).kernel
    runs, crossed = found.split(_PHOTOS), dice.randrange(2)
    return [*zip(runs, CURVES), (runs[crossed], CURVES[1 - crossed])]


def _damaged_truths(
    _: Description, shot: Shot, size: int, __: Parts, dice: random.Random
) -> Candidates:
    true = shot.kernel.cpu()
    other = shake_kernels(_PHOTOS, true.shape[-1], seed=dice.getrandbits(62))
    wrong = torch.lerp(true, dice.choice((other, identity_like(true))), dice.choice((0.3, 0.6, 1)))
    pairs = (true, dice.random()), (dice.choice((true, wrong)), dice.uniform(0.5, 2.5))
    kernels = [
        torch.stack([damaged(each, severity, dice) for each in kernels]).to(shot.kernel.device)
        for kernels, severity in pairs
    ]
    return list(product(kernels, CURVES))


SOURCES = {
    "subjects": Source(
        _damaged_truths, ((128, 17, 1), (144, 25, 1), (160, 31, 1), (256, 41, 2)), 0, True
    ),
    "starts": Source(
        _first_starts,
        ((192, 25, 2), (256, 33, 2), (320, 27, 2), (320, 71, 2), (400, 33, 2), (416, 51, 2)),
        0.15,
    ),
    "finals": Source(
        _final_kernels,
        ((64, 9, 1), (112, 13, 1), (160, 21, 1), (208, 27, 1), (256, 15, 2), (288, 27, 2)),
        0.35,
    ),
    "damaged": Source(
        _damaged_truths,
        ((64, 13, 1), (112, 21, 1), (128, 31, 1), (160, 41, 1), (192, 41, 2), (256, 61, 2)),
        0.1,
    ),
}


@torch.no_grad()
def draw_examples(
    name: str, seed: int, photos: list[Path], parts: Parts, restore: Restore
) -> Examples:
    """The candidates of a few photos, probed."""
    source, dice = SOURCES[name], random.Random(f"{name}/{seed}")
    side, size, factor = dice.choice(source.shapes)
    shake = min(max(int(dice.choice(_FILLS) * size), 5), side // 3) | 1
    noise = dice.choice(((0.0007, 0.02),) * 3 + ((0.004, 0.065),))
    device, seed = parts.gains.penalty.device, dice.getrandbits(62)
    shot = random_shots(
        photos,
        side,
        shake,
        _PHOTOS,
        seed,
        device,
        noise=noise,
        still=source.still,
        roll=0.25,
        clipping=0.5,
        gamma=0.65,
    )
    if source.steady:
        parts_of = [
            (30 * (clouds(side, 2, dice) + dice.uniform(-0.7, 1.2))).sigmoid() for _ in shot.sharp
        ]
        steady, grain = torch.stack(parts_of).to(device), normal(dice, *shot.sharp.shape).to(device)
        plain = (shot.sharp + noise_level(luma(shot.blurred)) * 1.4 * grain).clamp(0, 1)
        shot = shot._replace(
            blurred=shot.blurred.lerp(plain, steady), sharp=shot.sharp.lerp(plain, steady)
        )
    if dice.random() < 0.08:
        ink, colour = (part.to(device) for part in stamp(side, dice))
        shot = shot._replace(
            blurred=shot.blurred.lerp(colour, ink), sharp=shot.sharp.lerp(colour, ink)
        )

    settings = preset_settings("default").override({"value_range": (0, 1)})
    photo, truth = (describe(image, settings).colourless() for image in shot[:2])
    # A lamp is still white in a smaller copy.
    truth = truth._replace(
        **{part: getattr(truth, part) + (factor**2 - 1) * truth.white for part in ("grey", "light")}
    )
    kernels, gammas = zip(*source.candidates(photo, shot, size, parts, dice))
    if name != "starts":  # those are at half size already
        kernels = tuple(reduce_field(kernel, factor) for kernel in kernels)
    window = max(kernel.shape[-1] for kernel in kernels)
    candidates = centre(torch.cat([fit_window(kernel, window, window) for kernel in kernels]), 0)
    photo, truth = (each.reduced(factor).under(*gammas) for each in (photo, truth))
    probed = probe(photo, candidates[:, None])

    # The errors are those of the real solver, which is far better than the probe's.
    assert photo.gamma is not None
    sharp, blurred = (to_values(each.linear(), photo.gamma).clamp(0, 1) for each in (truth, photo))
    restored = restore(photo._replace(image=blurred), candidates).clamp(0, 1)
    errors = torch.cat([_block_errors(image, sharp) for image in (restored, blurred)], 1)
    right = (photo.gamma == shot.gamma.repeat(len(kernels), 1, 1, 1)).flatten()
    fields = probed.planes.half(), probed.measures, probed.traits, errors, right
    return Examples(*(each.unflatten(0, (-1, _PHOTOS)).transpose(0, 1).cpu() for each in fields))


def _block_errors(image: Tensor, sharp: Tensor) -> Tensor:
    moved, target = align(image, sharp, _REACH + 1, _REACH)
    errors = pad((moved - target).square(), (_REACH + 1,) * 4, "replicate")
    return (in_blocks(errors) + ERROR_FLOOR).log()
