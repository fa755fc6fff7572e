"""The training loop: one process or many, validated, and resumable."""

import math
import random
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, default_collate

from .._migrations import keep_edge_network
from ..io import PairFiles, read_photo
from ..nn import PMPDeblur, load_weights, save_weights
from ._memory import check_batch_size
from ._objective import Objective, Part
from ._optimisers import descend, optimisers_for
from ._pairs import PairedPhotos
from ._resume import first_photos, load_state, read_state, resume_path, save_state
from .simulation.everyday import EverydayPhotos
from .simulation.photos import ShakenPhotos, Shot, Shots

_VALIDATION_SHARE = 0.15
_LEAST_PROGRESS = 0.004  # dB: a thousandth of the error


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How to train. `batch_size` is for each process."""

    part: Part = "all"
    steps: int = 500
    batch_size: int = 2
    crop_size: int = 160
    learning_rate: float = 2e-3
    validate_every: int = 50
    validation_size: int = 32
    seed: int = 0
    keep_last: bool = False  # for a run that anneals, where a small validation set only adds luck
    shake_scales: tuple[float, ...] = (1,)  # factors on the kernel size, taken in turn
    kinds: tuple[str, ...] = ()  # of everyday pictures, in place of the plain camera
    starting_point: str = "preset"  # names the layer's first weights, for a resumed run to compare

    def __post_init__(self) -> None:
        if not 0 <= self.learning_rate < math.inf:
            raise ValueError(f"the learning rate cannot be {self.learning_rate}: try 1e-3")


class Score(NamedTuple):
    """The mean over the validation images, of the layer's own output.

    It picks the best weights. The loss cannot: it may fall while the output gets worse.
    """

    psnr: float

    def __str__(self) -> str:
        return f"validation PSNR {self.psnr:.2f} dB"


class Progress(NamedTuple):
    step: int
    loss: float | None
    score: Score | None  # at steps that were validated
    best: Score
    learned: bool  # whether the best weights beat the first
    keeps_old_output: bool  # whether an older file stays at the output if the run ends here


def train(
    layer: PMPDeblur,
    photos: Sequence[Path] | Sequence[PairFiles],
    output: Path,
    recipe: Recipe,
    device: torch.device,
    workers: int = 0,
) -> Iterator[Progress]:
    """Train `layer`, report after each step, and leave its best weights at `output`.

    A new `output` always holds the best so far. One that was there before the run is replaced only
    at its end, and only if it has learned. The state for resuming lies beside it until then.
    `workers` are processes that make the batches, which are the same with any number of them.
    """
    rank, world = _rank_and_world()
    size, resume = int(layer.estimator.kernel_size), resume_path(output)
    for each in photos[rank::world]:  # a bad one must not end the run midway
        if isinstance(each, PairFiles):
            PairedPhotos([each], recipe.crop_size, size).shot(0)
        else:
            read_photo(each)
    state = read_state(resume)
    keep_edge_network(layer, state.get("layer", {}))  # before the optimisers are made
    names, places = first_photos(state, photos)
    parts = [[photos[n] for n in part if n is not None] for part in held_out(places)]
    own, held = parts if all(parts) else held_out(photos)
    length = recipe.steps * recipe.batch_size * world
    sets = [_data(own, recipe, size, scale, length, recipe.seed) for scale in recipe.shake_scales]
    validation = _data(held, recipe, size, recipe.shake_scales[0], recipe.validation_size, -1)

    objective = Objective(layer, recipe.part, isinstance(validation, PairedPhotos)).to(device)
    optimisers = optimisers_for(objective)
    if layer.fall_back is not None:
        # On shaken images its bias can only rise, until sharp photos are deconvolved too. It stays
        # in the optimiser, whose stored state has a place for it.
        layer.fall_back.requires_grad_(False)
    if recipe.batch_size > Recipe.batch_size:  # a smaller batch is its own quickest test
        sample = _batch([max(sets, key=lambda data: data.size)], Recipe.batch_size, 0, 1, step=1)
        check_batch_size(objective, sample.to(device), recipe.batch_size)

    identity = {**asdict(recipe), "batch_size": recipe.batch_size * world, "layer": repr(layer)}
    identity["photos"] = names
    kept = deepcopy(objective)  # with the best weights
    start, owns_output = state.get("step", 0), not output.exists()
    if state:
        load_state(resume, state, identity, layer, optimisers)
        identity = {name: identity[name] for name in state["identity"]}  # it can vouch for no more
        owns_output = state.get("owns_output", True)
    first = best = _validate(kept, validation, device)
    if state:  # up to format 3, the best weights lay only at the output
        stored = state.get("best_layer")
        stored = stored or (load_weights(output) if output.exists() else layer).state_dict()
        kept.layer.load_state_dict(layer.state_dict() | stored)
        best = _validate(kept, validation, device)

    def save(step: int) -> None:
        if rank == 0:
            save_state(resume, identity, step, owns_output, layer, kept.layer, optimisers)
        if rank == 0 and owns_output:
            save_weights(kept.layer, output)

    def progress(step: int, loss: float | None, score: Score | None) -> Progress:
        learned = best.psnr > first.psnr + _LEAST_PROGRESS
        return Progress(step, loss, score, best, learned, not (owns_output or learned))

    save(start)
    yield (last := progress(start, None, None if start else first))
    model: nn.Module = objective
    if world > 1:  # some settings leave a parameter out of the loss
        model = DistributedDataParallel(objective, find_unused_parameters=True)
    steps: Any = range(start + 1, recipe.steps + 1)
    make = partial(_batch, sets, recipe.batch_size, rank, world)
    batches = DataLoader(steps, None, num_workers=workers, collate_fn=make)
    for step, shot in zip(steps, batches):
        loss, score = model(shot.to(device)), None
        descend(loss, optimisers, recipe.learning_rate, step / (recipe.steps + 1))
        if step % recipe.validate_every == 0 or step == recipe.steps:
            score = _validate(objective, validation, device)
            if score.psnr > best.psnr or recipe.keep_last:
                best = score
                kept.load_state_dict(objective.state_dict())
            save(step)
        yield (last := progress(step, loss.item(), score))
    if rank == 0:
        if not last.keeps_old_output:
            save_weights(kept.layer, output)
        resume.unlink(missing_ok=True)


def held_out(photos: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Those to train on, and those to validate on. No seed changes it, so all runs share it."""
    if len(photos) < 2:
        raise ValueError(f"training needs at least 2 photos, one to validate on, not {len(photos)}")
    shuffled = random.Random(0).sample(list(photos), len(photos))
    held = max(round(_VALIDATION_SHARE * len(photos)), 1)
    return shuffled[held:], shuffled[:held]


def _rank_and_world() -> tuple[int, int]:
    if not distributed.is_initialized():
        return 0, 1
    return distributed.get_rank(), distributed.get_world_size()


def _data(
    photos: list[Any], recipe: Recipe, kernel_size: int, scale: float, length: int, seed: int
) -> Shots:
    sizes = round(recipe.crop_size * scale**0.5), int(kernel_size * scale) | 1
    if isinstance(photos[0], PairFiles):
        return PairedPhotos(photos, *sizes, length=length, seed=seed)
    if recipe.kinds:
        return EverydayPhotos(photos, recipe.kinds, *sizes, length, seed)
    mix: dict[str, Any] = {"gamma": 0.62, "clipping": 0.36, "jpeg": 0.5, "drawn": 0.15}
    return ShakenPhotos(photos, *sizes, length=length, noise=(0.0007, 0.04), **mix, seed=seed)


def _batch(sets: list[Shots], size: int, rank: int, world: int, step: Any) -> Shot:
    """One process's batch for a step, from the data sets in turn."""
    data, first = sets[step % len(sets)], ((step - 1) * world + rank) * size
    return default_collate([data.shot(index) for index in range(first, first + size)])


@torch.no_grad()
def _validate(objective: Objective, data: Shots, device: torch.device) -> Score:
    rank, world = _rank_and_world()
    mine, total = range(rank, len(data), world), torch.zeros((), device=device)
    for first in range(0, len(mine), 4):
        shot = default_collate([data.shot(index) for index in mine[first : first + 4]])
        total += objective.psnr(shot.to(device)).sum()
    if world > 1:
        distributed.all_reduce(total)
    return Score(total.item() / len(data))
