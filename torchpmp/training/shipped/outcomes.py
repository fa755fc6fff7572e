"""Examples for the fall-back: photos as the presets deblur them, with the errors of each blend."""

import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...functional._alignment import align
from ...functional._fields import central_kernel
from ...functional._kernels import centre, extent, fit_window, spread
from ...functional._photometry import luma
from ...functional._resampling import reduce
from ...nn import PMPDeblur
from ...photo.preprocessing import preprocess
from ...photo.scoring.assessment import try_each_curve, with_tone_curve
from ...photo.scoring.strength import Features
from ...photo.scoring.trial import BLOCK, in_blocks
from ...photo.search.views import rounded_up
from ..simulation.damage import damaged, wrong_kernel
from ..simulation.everyday import KINDS, everyday_shot
from ..simulation.photos import Shot

_PIXELS_A_BATCH, _MOST_A_BATCH = 220_000, 8
_REACH = 5  # pixels by which a result may be shifted, or an eighth of its kernel's window
_HALVED = 0.4  # the share of the larger photos that are also judged at half size
_SOFT_KINDS = ("soft", "steady", "tiled", "enlarged", "mist")


class Outcome(NamedTuple):
    features: Features
    errors: Tensor  # (B, 3, rows, columns): squared, with none, half and all of the change
    spread: Tensor  # (B, 1, 1, 1): of the kernel, in the pixels at which the result is seen
    soft: Tensor  # (B,): true if the scene only looks blurred

    def still(self) -> Tensor:
        """(B,): true if the photo needed nothing."""
        return self.errors[:, 0].amax((1, 2)) < 1e-9

    def mean(self, blocks: Tensor) -> Tensor:
        """(B,): over the blocks that count, and summed over the channels."""
        return (blocks * self.features.weights).sum((1, 2, 3))


class Use(NamedTuple):
    """One way in which the package is called."""

    share: int  # of the batches
    stated: str | None  # "size" or "kernel"
    fast: float  # the share of that preset
    sides: tuple[int, ...]
    kinds: dict[str, int]  # how often each kind of picture is drawn


def _each(share: int, kinds: str) -> dict[str, int]:
    return dict.fromkeys(kinds.split(), share)


_PHOTOS = (
    {"phone": 18, "tiled": 14, "handheld": 12}
    | _each(10, "steady portrait")
    | _each(7, "mild pattern day")
    | _each(5, "soft part mist focus")
    | _each(4, "night enlarged subject")
    | _each(3, "linear dense bare along computed")
    | _each(2, "sharp stored")
    | _each(1, "long print crop plate framed sky roll twist")
)
_CROPS = (
    {"computed": 16, "linear": 14, "stored": 13, "soft": 9}
    | _each(4, "day pattern bare tiled sharp enlarged")
    | _each(3, "phone mild night part along")
    | _each(2, "subject dense print mist")
    | _each(1, "steady focus crop plate sky thumbnail")
)
_SMALL = {"thumbnail": 6, "icon": 2} | _each(1, "linear computed stored soft")
_GIVEN = (
    {"subject": 14}
    | _each(4, "linear day computed stored part")
    | _each(1, "phone mild pattern soft night along tiled")
)
_USES = (
    Use(60, None, 0.05, (192, 224, 256, 256, 288, 288, 320, 320, 384, 448), _PHOTOS),
    Use(5, None, 0.1, (96, 128, 160), _PHOTOS),
    Use(29, "size", 0.55, (96, 128, 128, 128, 160, 160, 160, 160, 160, 192, 224, 256), _CROPS),
    Use(7, "size", 0.6, (64, 64, 96), _SMALL),
    Use(15, "kernel", 0.6, (64, 96, 128, 128, 160, 192, 192, 256, 256), _GIVEN),
)


@torch.no_grad()
def draw_outcomes(
    seed: int, photos: list[Path], default: PMPDeblur, fast: PMPDeblur
) -> list[Outcome]:
    """Those of one batch."""
    rng = random.Random(f"fall-back/{seed}")
    (use,) = rng.choices(_USES, [each.share for each in _USES])
    layer, side = fast if rng.random() < use.fast else default, rng.choice(use.sides)
    windows = [size for size in (7, 9, 11, 15, 15, 21, 21, 21, 21, 27, 31) if size < side / 4]
    window = rng.choice(windows) if use.stated else 0
    count = min(_PIXELS_A_BATCH // side**2, _MOST_A_BATCH)
    kinds = rng.choices(list(use.kinds), list(use.kinds.values()), k=count)
    shots = [_shot(kind, photos, side, window, rng) for kind in kinds]
    device = next(layer.buffers()).device
    blurred, sharp = (torch.stack(part).to(device) for part in list(zip(*shots))[:2])

    if use.stated == "kernel":
        field = torch.stack([_given_kernel(shot, window, rng) for shot in shots]).to(device)
        field = centre(field, 0)[:, None]
        photo = preprocess(blurred, layer.settings)
        photo = with_tone_curve(layer.scorer, photo, field, layer.settings)
        restored, curve = layer.deconvolver(blurred, field, preprocessed=photo), photo.tone_curve
    else:
        layer.estimator.kernel_size = window or "auto"
        result = layer.deblur(blurred)
        restored, field, curve = result.image, result.field, result.tone_curve
    assert curve is not None
    errors = _errors(blurred, restored, sharp, max(_REACH, field.shape[-1] // 8))

    outcomes = []
    for index, kind in enumerate(kinds):
        image, own, own_curve, error = (
            part[index, None] for part in (blurred, field, curve, errors)
        )
        size = window or min(rounded_up(int(extent(own))), own.shape[-1])
        own, soft = fit_window(own, size, size), torch.tensor([kind in _SOFT_KINDS])
        for factor, features in _judged(layer, image, own, own_curve, rng):
            true = reduce(error, factor).cpu().clone(), spread(central_kernel(own)).cpu()
            outcomes.append(Outcome(features, *true, soft))
    return outcomes


def _judged(
    layer: PMPDeblur, blurred: Tensor, field: Tensor, curve: Tensor, rng: random.Random
) -> Iterator[tuple[int, Features]]:
    """At full size, and at times at half size too, as a large photo is judged."""
    photo = (
        preprocess(blurred, layer.settings).colourless()._replace(tone_curve=curve.view(1, 1, 1, 1))
    )
    halved = blurred.shape[-1] >= 12 * BLOCK and rng.random() < _HALVED
    for factor in (1, 2)[: 1 + halved]:
        features = Features.of(*try_each_curve(layer.scorer, photo, field, factor, factor > 1))
        yield factor, Features(*(part.cpu() for part in features))


def _shot(kind: str, photos: list[Path], side: int, window: int, rng: random.Random) -> Shot:
    """A stated window often has room to spare."""
    size = max(round(window * min(rng.uniform(0.4, 1.4), 1)) | 1, 5) if window else 0
    if KINDS[kind].side and not size:  # a batch has one shape
        size = max(round(side * rng.uniform(*KINDS[kind].length)) | 1, 5)
    return everyday_shot(kind, photos, side, f"outcomes/{rng.getrandbits(62)}", size)


def _given_kernel(shot: Shot, window: int, rng: random.Random) -> Tensor:
    true = fit_window(shot.kernel, window, window)
    if true.max() == 1 or rng.random() < 0.25:
        return wrong_kernel(luma(shot.blurred[None]), true, rng)
    return damaged(true, rng.random() ** 2, rng)


def _errors(blurred: Tensor, restored: Tensor, sharp: Tensor, reach: int) -> Tensor:
    errors = []
    for strength in (0, 0.5, 1):
        blend = luma(blurred.lerp(restored, strength).clamp(0, 1))
        moved, target = align(blend, luma(sharp), reach + 1, reach)
        errors.append(in_blocks(pad((moved - target).square(), (reach + 1,) * 4, "replicate")))
    return torch.cat(errors, 1)
