"""The training loop: one process or many, validated, and resumable."""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, Dataset, default_collate

from ..io import PairFiles, read_photo
from ..nn import PMPDeblur, load_weights, save_weights
from ._objective import Objective, Part
from ._optimisers import descend, optimisers_for
from ._pairs import PairedPhotos
from ._resume import first_photos, load_state, resume_path, save_state
from .simulation.everyday import EverydayPhotos
from .simulation.photos import CAMERA_MIX, ShakenPhotos, Shot

Data = ShakenPhotos | EverydayPhotos | PairedPhotos
_VALIDATION_SHARE = 0.15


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

    def __post_init__(self) -> None:
        if not 0 <= self.learning_rate < math.inf:
            raise ValueError(f"the learning rate cannot be {self.learning_rate}: try 1e-3")


class Score(NamedTuple):
    """Means over the validation images. The best weights are those with the lowest loss."""

    loss: float
    psnr: float  # of the layer's own output, or for the deconvolver alone with a given kernel

    def __str__(self) -> str:
        return f"validation loss {self.loss:.3f}, PSNR {self.psnr:.2f} dB"


class Progress(NamedTuple):
    step: int
    loss: float | None
    score: Score | None  # at steps that were validated
    best: Score


@dataclass
class _Batches(Dataset[Shot | ValueError]):
    """One process's batch for each step, from the data sets in turn."""

    sets: list[Data]
    size: int
    rank: int
    world: int

    def __getitem__(self, step: int) -> Shot | ValueError:
        data, turn = self.sets[step % len(self.sets)], (step - 1) * self.world + self.rank
        try:
            return _batch(data, range(turn * self.size, (turn + 1) * self.size))
        except ValueError as error:  # raised in a worker, it would have a traceback in its text
            return error

    def of(self, steps: range, workers: int, device: torch.device) -> Iterator[Shot]:
        for shot in DataLoader(
            self, None, sampler=steps, num_workers=workers, generator=torch.Generator()
        ):
            if isinstance(shot, ValueError):
                raise shot
            yield shot.to(device)


def train(
    layer: PMPDeblur,
    photos: Sequence[Path] | Sequence[PairFiles],
    output: Path,
    recipe: Recipe,
    device: torch.device,
    workers: int = 0,
) -> Iterator[Progress]:
    """Train `layer`, keep its best weights at `output`, and report after each step.

    The state for resuming lies beside `output` until the last step is done. `workers` are
    processes that make the batches, which are the same with any number of them.
    """
    rank, world = (
        (distributed.get_rank(), distributed.get_world_size())
        if distributed.is_initialized()
        else (0, 1)
    )
    size = int(layer.estimator.kernel_size)
    for each in photos[rank::world]:  # a damaged one must not end the run midway
        for path in each[:2] if isinstance(each, PairFiles) else [each]:
            read_photo(path)
    resume = resume_path(output)
    names, places = first_photos(resume, [_name(each) for each in photos])
    sets = [[photos[n] for n in part if n is not None] for part in held_out(places)]
    own, held = sets if all(sets) else held_out(photos)
    splits = [_split(own, held, size, scale, recipe, world) for scale in recipe.shake_scales]
    training, validation = splits[0]
    paired = isinstance(training, PairedPhotos)
    objective = Objective(layer, recipe.part, paired).to(device)
    optimisers = optimisers_for(objective)
    model = DistributedDataParallel(objective) if world > 1 else objective

    identity = {**asdict(recipe), "batch_size": recipe.batch_size * world, "layer": repr(layer)}
    identity["photos"] = names
    start, stored = (
        load_state(resume, identity, layer, optimisers) if resume.exists() else (0, None)
    )
    # The stored score holds only for the same validation photos, and while its weights are there.
    best = Score(*stored) if stored and None not in places and output.exists() else None

    def measure(objective: Objective) -> Score:
        mine, total = range(rank, validation.length, world), torch.zeros(2, device=device)
        with torch.no_grad():
            for first in range(0, len(mine), 4):
                shot = _batch(validation, mine[first : first + 4]).to(device)
                total += objective.validate(shot).sum(1)
        if world > 1:
            distributed.all_reduce(total)
        return Score(*(total / validation.length).tolist())

    def validate(step: int) -> Score:
        nonlocal best
        score = measure(objective)
        if best is None or score.loss < best.loss or recipe.keep_last:
            best = score
            if rank == 0:
                save_weights(layer, output)
        if rank == 0:
            save_state(resume, identity, step, list(best), layer, optimisers)
        return score

    score = validate(0) if start == 0 and best is None else None
    if best is None:
        if output.exists():
            best = measure(Objective(load_weights(output), recipe.part, paired).to(device))
        validate(start)
    assert best is not None
    yield Progress(start, None, score, best)
    steps = range(start + 1, recipe.steps + 1)
    batches = _Batches([data for data, _ in splits], recipe.batch_size, rank, world)
    for step, shot in zip(steps, batches.of(steps, workers, device)):
        loss = model(shot)
        descend(loss, optimisers, recipe.learning_rate, step / (recipe.steps + 1))
        due = step % recipe.validate_every == 0 or step == recipe.steps
        score = validate(step) if due else None
        yield Progress(step, loss.item(), score, best)
    if rank == 0:
        resume.unlink(missing_ok=True)


def held_out(photos: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Those to train on, and those to validate on. No seed changes it, so all runs share it."""
    if len(photos) < 2:
        raise ValueError(f"training needs at least 2 photos, one to validate on, not {len(photos)}")
    shuffled = random.Random(0).sample(list(photos), len(photos))
    held = max(round(_VALIDATION_SHARE * len(photos)), 1)
    return shuffled[held:], shuffled[:held]


def _name(photo: Path | PairFiles) -> str:
    return (photo.blurred if isinstance(photo, PairFiles) else photo).name


def _batch(data: Data, indices: range) -> Shot:
    return default_collate(list(map(data.shot, indices)))


def _split(
    training: list[Any],
    validation: list[Any],
    kernel_size: int,
    scale: float,
    recipe: Recipe,
    world: int,
) -> tuple[Data, Data]:
    """Training and validation sets."""
    paired = isinstance(training[0], PairFiles)
    make: Callable[..., Data] = PairedPhotos if paired else partial(_synthetic, kinds=recipe.kinds)
    sizes = round(recipe.crop_size * scale**0.5), int(kernel_size * scale) | 1
    length = recipe.steps * recipe.batch_size * world
    return (
        make(training, *sizes, length=length, seed=recipe.seed),
        make(validation, *sizes, length=recipe.validation_size, seed=-1),
    )


def _synthetic(
    photos: list[Path], size: int, kernel_size: int, kinds: tuple[str, ...], **more: Any
) -> Data:
    if kinds:
        return EverydayPhotos(photos, size, kernel_size, kinds, **more)
    return ShakenPhotos(photos, size, kernel_size, **CAMERA_MIX, **more)
