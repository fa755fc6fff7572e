"""Examples for the fall-back: photos as the presets deblur them, with the errors of each blend."""

import random
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...functional._alignment import align
from ...functional._kernels import centre, extent, fit_window
from ...functional._photometry import luma
from ...nn import PMPDeblur
from ...photo.preprocessing import preprocess
from ...photo.scoring.assessment import with_tone_curve
from ...photo.scoring.probe import in_blocks
from ...photo.search.views import rounded_up
from ..simulation.camera import quantise
from ..simulation.damage import damaged, wrong_kernel
from ..simulation.everyday import KINDS, everyday_shot
from ..simulation.photos import Shot

_SHARES = dict.fromkeys(KINDS, 1) | {"phone": 12, "mild": 5, "day": 4, "pattern": 4, "steady": 4}
_SHARES |= dict.fromkeys(("soft", "tiled", "night", "linear", "part"), 3)
_SHARES |= dict.fromkeys(("sharp", "stored", "enlarged", "computed", "dense", "bare", "along"), 2)
_SHARES |= dict.fromkeys(("focus", "subject"), 2)
_CROP_SHARES = _SHARES | {"computed": 14, "linear": 10, "stored": 9, "phone": 5, "steady": 2}
_FAST = 0.1, 0.4  # the share of the photos that `fast` deblurs, without a stated size and with one
_PIXELS_A_BATCH, _MOST_A_BATCH = 220_000, 8
_REACH = 5  # pixels by which a result may be shifted, or an eighth of its kernel's window


class Outcome(NamedTuple):
    blurred: Tensor  # (1, 3, H, W) bytes
    field: Tensor
    gamma: Tensor
    stated: bool  # whether the caller gave a kernel or its size
    errors: Tensor  # (1, 3, rows, columns): squared, with none, half and all of the change
    kind: str


@torch.no_grad()
def draw_outcomes(
    seed: int, photos: list[Path], default: PMPDeblur, fast: PMPDeblur
) -> list[Outcome]:
    """Those of one batch: with no options, as crops with a stated size, or with given kernels."""
    rng = random.Random(f"outcomes/{seed}")
    (call,) = rng.choices(("auto", "size", "kernel"), (6, 3, 1))
    stated = call != "auto"
    layer = fast if rng.random() < _FAST[stated] else default
    if stated:
        side = rng.choice((64, 96, 128, 128, 160, 160, 160, 192, 224, 256))
        window = rng.choice([size for size in (7, 11, 15, 21, 21, 21, 31) if size < side / 4])
    else:
        side, window = rng.choice((96, 128, 192, 224, 256, 256, 288, 288, 320, 320, 448)), 0
    shares = _CROP_SHARES if call == "size" else _SHARES
    count = min(_PIXELS_A_BATCH // side**2, _MOST_A_BATCH)
    kinds = rng.choices(list(shares), list(shares.values()), k=count)
    shots = [_shot(kind, photos, side, window, rng) for kind in kinds]
    device = next(layer.buffers()).device
    blurred, sharp = (torch.stack(part).to(device) for part in list(zip(*shots))[:2])

    if call == "kernel":
        field = torch.stack([_given_kernel(shot, window, rng) for shot in shots]).to(device)
        field = centre(field, 0)[:, None]
        photo = preprocess(blurred, layer.settings)
        photo = with_tone_curve(layer.scorer, photo, field, layer.settings)
        restored, gamma = layer.deconvolver(blurred, field, preprocessed=photo), photo.gamma
    else:
        layer.estimator.kernel_size = window or "auto"
        result = layer.deblur(blurred)
        restored, field, gamma = result.image, result.field, result.tone_curve
    assert gamma is not None
    errors = _errors(blurred, restored, sharp, max(_REACH, field.shape[-1] // 8))

    outcomes = []
    for index, kind in enumerate(kinds):
        pixels, own, curve, error = (
            part[index, None].cpu().clone() for part in (quantise(blurred), field, gamma, errors)
        )
        size = window or min(rounded_up(int(extent(own))), own.shape[-1])
        own = fit_window(own, size, size).clone()
        outcomes.append(Outcome(pixels, own, curve.view(1, 1, 1, 1), stated, error, kind))
    return outcomes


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
