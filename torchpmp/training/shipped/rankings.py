"""Examples for the scorer: candidate kernels, with the errors that they really lead to."""

import math
import random
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...functional._alignment import align
from ...functional._batches import repeated
from ...functional._fields import reduce_field
from ...functional._kernels import centre
from ...functional._photometry import CAMERA_GAMMA, luma, to_light, to_values
from ...nn import Deconvolver, PMPDeblur
from ...photo.preprocessing import preprocess
from ...photo.scoring.trial import BLOCK, ERROR_FLOOR, Trial, joined_trials, trial_deconvolution
from ...photo.search.fields import rough_field
from ...photo.search.kernels import search_window
from ...photo.search.sizes import best_octaves, try_octaves
from ...photo.search.views import TRIAL_REGION, octaves, window_for
from ...solvers.preprocessed import CURVES, PreprocessedImage
from ..simulation.damage import damaged, wrong_kernel
from ..simulation.everyday import KINDS, everyday_shot
from ..simulation.photos import Shot

_LABELLED_SIDE = 448  # of a large photo, since the final image costs most
_REACH = 5  # pixels by which a result may be shifted, or an eighth of its kernel's window
_SHARES = dict.fromkeys(KINDS, 1) | {"twist": 0, "sky": 0, "linear": 5, "pattern": 4, "mild": 4}
_SHARES |= dict.fromkeys(("soft", "sharp", "day", "night"), 3)
_SHARES |= dict.fromkeys(("print", "crop", "tiled", "subject", "part", "dense", "bare"), 2)
_MIX = [name for name, share in _SHARES.items() for _ in range(share)]


class Ranking(NamedTuple):
    """The candidates for one view. Each tensor has them as its first axis."""

    trial: Trial
    errors: Tensor
    right_curve: Tensor


class Labellers(NamedTuple):
    layer: PMPDeblur  # whose search proposes, and whose deconvolver labels finished kernels
    quick: Deconvolver  # labels the octaves' kernels, which no user will see

    def trial(self, photo: PreprocessedImage, field: Tensor, finer: bool = False) -> Trial:
        return trial_deconvolution(self.layer.scorer.solver, photo, field, finer)


class _Case(NamedTuple):
    photo: PreprocessedImage
    truth: PreprocessedImage
    shot: Shot


def _from_the_search(
    labellers: Labellers, photos: list[Path], rng: random.Random
) -> Iterator[Ranking]:
    kind, side = rng.choice(_MIX), rng.choice((160, 208, 224, 256, 256, 288, 320, TRIAL_REGION))
    case = _case(kind, photos, side, labellers, rng)
    return _searched(case, labellers)


def _from_large_photos(
    labellers: Labellers, photos: list[Path], rng: random.Random
) -> Iterator[Ranking]:
    """Their shakes overflow the window of the finer octaves, whose cut kernels must not win."""
    kind, side = rng.choice(_MIX), rng.choice((576, 640, 768))
    case = _case(kind, photos, side, labellers, rng, int(side * rng.uniform(0.03, 0.2)) | 1)
    return _searched(case, labellers)


def _from_the_truth(
    labellers: Labellers, photos: list[Path], rng: random.Random
) -> Iterator[Ranking]:
    """The true kernel with an estimate's errors, under each curve, and a wrong answer or two."""
    kind, side = rng.choice(_MIX), rng.choice((96, 128, 128, 160, 192, 256))
    case = _case(kind, photos, side, labellers, rng)
    true = case.shot.kernel.cpu()
    true = pad(
        true,
        [max(min(rng.randint(1, 8), (min(case.photo.grey.shape[-2:]) - true.shape[-1]) // 2), 0)]
        * 4,
    )
    grey = case.photo.grey
    still = true.max() == 1
    near = wrong_kernel(grey, true, rng) if still else damaged(true, rng.random() ** 2, rng)
    kernels = torch.stack((near, near, wrong_kernel(grey, true, rng))).to(grey.device)
    yield from _finished(
        case, labellers, centre(kernels, 0)[:, None], [*CURVES, rng.choice(CURVES)]
    )


def _from_fields(labellers: Labellers, photos: list[Path], rng: random.Random) -> Iterator[Ranking]:
    """A trial's field against one kernel, at half size."""
    kind = rng.choice(("roll", "roll", "roll", "twist", "twist", "twist", "day", "part", "soft"))
    case = _case(kind, photos, rng.choice((512, 576)), labellers, rng, 33)
    curve = float(case.shot.gamma)
    kernel = damaged(case.shot.kernel.cpu(), rng.random(), rng)[None].to(case.photo.grey.device)
    _, field = rough_field(case.photo.under_curves(curve), kernel, 1, labellers.layer.estimator)
    photo, truth = _reduced(case.photo, case.truth, 2)
    candidates = field, reduce_field(kernel, 2)[:, None]
    errors = torch.cat(
        [_errors(labellers.quick, photo, truth, each, [curve]) for each in candidates]
    )
    trials = joined_trials(
        [labellers.trial(photo.under_curves(curve), each) for each in candidates]
    )
    yield _ranking(case, trials, errors, [curve] * 2)


Source = Callable[[Labellers, list[Path], random.Random], Iterator[Ranking]]
SOURCES: tuple[Source, ...] = (
    *(_from_the_search, _from_the_truth) * 7,
    *(_from_large_photos,) * 6,
    _from_fields,
)


@torch.no_grad()
def draw_rankings(
    seed: int, photos: list[Path], default: PMPDeblur, fast: PMPDeblur
) -> list[Ranking]:
    """Those of one photo."""
    labellers = Labellers(default, fast.deconvolver)  # type: ignore[arg-type]
    return list(SOURCES[seed % len(SOURCES)](labellers, photos, random.Random(f"contests/{seed}")))


def _searched(case: _Case, labellers: Labellers) -> Iterator[Ranking]:
    """The candidates at each octave, and the winner in the window that the search chose."""
    estimator = labellers.layer.estimator
    views, candidates, reduction = try_octaves(case.photo, estimator)
    # The photo's own grey picks the regions, so the truth travels in place of its light.
    grey, light = (
        octaves(case.photo._replace(light=plane))[0].photo.light
        for plane in (case.truth.grey, case.truth.light)
    )
    truths = views.photo._replace(image=grey, grey=grey, light=light)
    for view, octave in enumerate(views.octave.int().tolist()):
        shape = [math.ceil(length / octave) + BLOCK for length in case.photo.grey.shape[-2:]]
        photo, truth = (_cropped(x.pick([view]), shape) for x in (views.photo, truths))
        photo, truth = _reduced(photo, truth, reduction)
        # They are tried between the curves, and the winner will be used under the right one.
        kernels = centre(candidates.kernel[:, view], 0)[:, None]
        curves = [float(case.shot.gamma)] * len(kernels)
        errors = _errors(labellers.quick, photo, truth, kernels, curves)
        trial = labellers.trial(
            photo.between_curves().each(partial(repeated, times=len(kernels))), kernels
        )
        yield _ranking(case, trial, errors, curves)
    finalists, span = best_octaves(candidates, 1)
    blur = search_window(case.photo, window_for(float(span), case.photo), estimator, finalists)
    photo, truth = (_cropped(each, [_LABELLED_SIDE] * 2) for each in case[:2])
    fields = repeated(blur.field, len(CURVES))
    yield from _finished(_Case(photo, truth, case.shot), labellers, fields, list(CURVES))


def _case(
    kind: str,
    photos: list[Path],
    side: int,
    labellers: Labellers,
    rng: random.Random,
    size: int = 0,
) -> _Case:
    shot = everyday_shot(kind, photos, side, f"scorer/{rng.getrandbits(62)}", size)
    shot = shot.to(labellers.layer.scorer.last.weight.device)
    photo = preprocess(shot.blurred[None], labellers.layer.settings).colourless()
    sharp = (shot.sharp[None] - photo.black) / photo.span
    grey, light = luma(sharp), luma(to_light(sharp, CAMERA_GAMMA))
    return _Case(photo, photo._replace(image=grey, grey=grey, light=light), shot)


def _finished(
    case: _Case, labellers: Labellers, fields: Tensor, curves: list[float]
) -> Iterator[Ranking]:
    """Labelled by the final image, and tried at full and at half size, as the fall-back does."""
    errors = _errors(labellers.layer.deconvolver, case.photo, case.truth, fields, curves)
    photo = case.photo.under_curves(*curves)
    yield _ranking(case, labellers.trial(photo, fields), errors, curves)
    if min(photo.grey.shape[-2:]) >= 12 * BLOCK:
        halved = labellers.trial(photo.reduced(2), reduce_field(fields, 2), finer=True)
        errors = avg_pool2d(errors.exp(), 2, ceil_mode=True).log()
        yield _ranking(case, halved, errors, curves)


def _ranking(case: _Case, trial: Trial, errors: Tensor, curves: list[float]) -> Ranking:
    right = (torch.tensor(curves) > 1) == bool(case.shot.gamma > 1)
    kept = Trial(*(part.cpu() for part in trial._replace(planes=trial.planes.half())))
    return Ranking(kept, errors.cpu(), right)


def _cropped(photo: PreprocessedImage, shape: list[int]) -> PreprocessedImage:
    return photo.each_plane(lambda plane: plane[..., : shape[0], : shape[1]])


def _reduced(
    photo: PreprocessedImage, truth: PreprocessedImage, factor: int
) -> tuple[PreprocessedImage, ...]:
    """A lamp is still white in a smaller copy."""
    surplus = (factor**2 - 1) * (truth.grey > 0.98) * (truth.grey > photo.grey + 0.02)
    truth = truth._replace(grey=truth.grey + surplus, light=truth.light + surplus)
    return photo.reduced(factor), truth.reduced(factor)


def _errors(
    deconvolver: torch.nn.Module,
    photo: PreprocessedImage,
    truth: PreprocessedImage,
    fields: Tensor,
    curves: list[float],
) -> Tensor:
    """(candidates, 2, rows, columns): the blocks' log errors, restored and as they were."""
    photo, truth = photo.under_curves(*curves), truth.under_curves(*curves)
    sharp, blurred = (to_values(each.linear(), photo.curve).clamp(0, 1) for each in (truth, photo))
    photo = photo._replace(image=blurred, black=0 * photo.noise, span=0 * photo.noise + 1)
    restored = deconvolver(blurred, fields, preprocessed=photo._replace(source=blurred)).clamp(0, 1)
    errors, reach = [], max(_REACH, fields.shape[-1] // 8)
    for image in (restored, blurred):
        moved, target = align(image, sharp, reach + 1, reach)
        squares = pad((moved - target).square(), (reach + 1,) * 4, "replicate") * photo.valid
        sums, counts = (avg_pool2d(x, BLOCK, ceil_mode=True) for x in (squares, photo.valid))
        errors.append((sums / (counts + 1e-3) + ERROR_FLOOR).log())
    return torch.cat(errors, 1)
