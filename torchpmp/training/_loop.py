"""The training loop: one process or many, validated, and resumable."""

import io
import random
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import default_collate

from .._atomic import write_atomically
from ..nn import PMPDeblur, save_weights
from ..nn._network import FILTER_SCALE, is_filter
from ._data import CAMERA_MIX, ShakenPhotos, Shot
from ._objective import Objective, Part
from ._replay import Replay

_RESUME_VERSION = 1
_SCHEDULE_RATE = 4  # the gains' learning rate over the networks'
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


class Score(NamedTuple):
    """Means over the validation images. The best weights are those with the lowest loss."""

    loss: float
    psnr: float


class Progress(NamedTuple):
    step: int
    loss: float | None
    score: Score | None  # at steps that were validated
    best: Score


def train(
    layer: PMPDeblur, photos: list[Path], output: Path, recipe: Recipe, device: torch.device
) -> Iterator[Progress]:
    """Train `layer`, keep its best weights at `output`, and report after each step.

    The state for resuming lies beside `output` until the last step is done.
    """
    rank, world = (
        (distributed.get_rank(), distributed.get_world_size())
        if distributed.is_initialized()
        else (0, 1)
    )
    training, validation = _split(photos, int(layer.estimator.kernel_size), recipe, world)
    objective = Objective(layer, recipe.part).to(device)
    optimisers = _optimisers(objective)
    model = DistributedDataParallel(objective, broadcast_buffers=False) if world > 1 else objective
    replay = Replay(layer.estimator, training.paths, recipe.crop_size, recipe.batch_size)

    resume = resume_path(output)
    identity = {**asdict(recipe), "batch_size": recipe.batch_size * world, "layer": repr(layer)}
    identity["photos"] = [photo.name for photo in photos]
    start, best = _resume(resume, identity, layer, optimisers) if resume.exists() else (0, None)

    def batch(data: ShakenPhotos, indices: range) -> Shot:
        return Shot(*(part.to(device) for part in default_collate(list(map(data.shot, indices)))))

    def validate(step: int) -> Score:
        nonlocal best
        mine, total = range(rank, len(validation), world), torch.zeros(2, device=device)
        with torch.no_grad():
            for first in range(0, len(mine), 4):
                total += objective.validate(batch(validation, mine[first : first + 4])).sum(1)
        if world > 1:
            distributed.all_reduce(total)
        score = Score(*(total / len(validation)).tolist())
        if best is None or score.loss < best.loss or recipe.keep_last:
            best = score
            if rank == 0:
                save_weights(layer, output)
        if rank == 0:
            _save_state(resume, identity, step, best, layer, optimisers)
        return score

    score = validate(0) if best is None else None
    assert best is not None
    yield Progress(start, None, score, best)
    for step in range(start + 1, recipe.steps + 1):
        if recipe.part == "kernel_network":
            loss = model(replay.draw(step, recipe.seed * world + rank, device))
        else:
            first = ((step - 1) * world + rank) * recipe.batch_size
            loss = model(batch(training, range(first, first + recipe.batch_size)))
        objective.zero_grad()
        loss.backward()
        if nn.utils.clip_grad_norm_(objective.parameters(), 1.0).isfinite():
            for optimiser in optimisers:
                for group in optimiser.param_groups:
                    group["lr"] = group["pace"] * _learning_rate(step, recipe)
                optimiser.step()
        due = step % recipe.validate_every == 0 or step == recipe.steps
        score = validate(step) if due else None
        yield Progress(step, loss.item(), score, best)
    if rank == 0:
        resume.unlink(missing_ok=True)


def resume_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.resume")


def _split(
    photos: list[Path], kernel_size: int, recipe: Recipe, world: int
) -> tuple[ShakenPhotos, ShakenPhotos]:
    """Training and validation sets. The split ignores the seed, so a run's stages share it."""
    if len(photos) < 2:
        raise ValueError(f"training needs at least 2 photos, one to validate on, not {len(photos)}")
    photos = random.Random(0).sample(photos, len(photos))
    held = max(round(_VALIDATION_SHARE * len(photos)), 1)
    sizes = recipe.crop_size, kernel_size
    length = recipe.steps * recipe.batch_size * world
    return (
        ShakenPhotos(photos[held:], *sizes, length=length, seed=recipe.seed, **CAMERA_MIX),
        ShakenPhotos(photos[:held], *sizes, length=recipe.validation_size, seed=-1, **CAMERA_MIX),
    )


def _optimisers(model: nn.Module) -> list[torch.optim.Optimizer]:
    """Adam for the gains, and Muon for the networks' filters."""
    gains: list[nn.Parameter] = []
    filters: list[nn.Parameter] = []
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            (filters if is_filter(name) else gains).append(parameter)
    if not gains and not filters:
        raise ValueError("these settings leave nothing to learn in that part: train another")
    optimisers: list[torch.optim.Optimizer] = []
    if gains:
        group = {"params": gains, "pace": _SCHEDULE_RATE}
        optimisers.append(torch.optim.Adam([group], betas=(0.9, 0.99)))
    if filters:
        group = {"params": filters, "pace": FILTER_SCALE, "weight_decay": 0.1 / FILTER_SCALE}
        optimisers.append(torch.optim.Muon([group], momentum=0.9, adjust_lr_fn="match_rms_adamw"))
    return optimisers


def _learning_rate(step: int, recipe: Recipe) -> float:
    """A short ramp up, a plateau, and a long ramp down."""
    done = step / (recipe.steps + 1)
    return recipe.learning_rate * min(done / 0.02, 1, (1 - done) / 0.7)


def _save_state(
    path: Path,
    identity: dict[str, Any],
    step: int,
    best: Score,
    layer: PMPDeblur,
    optimisers: list[torch.optim.Optimizer],
) -> None:
    state = {
        "version": _RESUME_VERSION,
        "identity": identity,
        "step": step,
        "best": list(best),
        "layer": layer.state_dict(),
        "optimisers": [optimiser.state_dict() for optimiser in optimisers],
    }
    buffer = io.BytesIO()
    torch.save(state, buffer)
    write_atomically(path, buffer.getvalue())


def _resume(
    path: Path, identity: dict[str, Any], layer: PMPDeblur, optimisers: list[torch.optim.Optimizer]
) -> tuple[int, Score | None]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        changed = [name for name in identity if state["identity"][name] != identity[name]]
    except Exception as error:  # torch raises all sorts on a damaged file
        raise ValueError(f"{path}: damaged, so training cannot resume; delete it") from error
    if changed:
        raise ValueError(
            f"{path} is from a run with another {changed[0]}: repeat that one, or delete the file"
        )
    layer.load_state_dict(state["layer"])
    for optimiser, stored in zip(optimisers, state["optimisers"]):
        optimiser.load_state_dict(stored)
    return state["step"], Score(*state["best"])
