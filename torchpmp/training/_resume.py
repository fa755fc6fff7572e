"""The state that lets a killed run go on."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .._atomic import write_atomically
from .._migrations import migrated_optimiser, resume_choices
from ..io import PairFiles
from ..nn import PMPDeblur

_VERSION = 4
State = dict[str, Any]
Optimisers = list[torch.optim.Optimizer]


def resume_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.resume")


def read_state(path: Path) -> State:
    """Empty if there is no run to resume."""
    if not path.exists():
        return {}
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        too_new = state["version"] > _VERSION
    except Exception as error:  # torch raises all sorts on a damaged file
        raise ValueError(f"{path}: damaged, so training cannot resume; delete it") from error
    if too_new:
        raise ValueError(f"{path}: format version {state['version']} is too new; upgrade torchpmp")
    return state


def first_photos(
    state: State, photos: Sequence[Path | PairFiles]
) -> tuple[list[str], list[int | None]]:
    """The names with which a run began, and each one's place in `photos` unless it is gone.

    With them a run holds out the same photos after a damaged one has been removed.
    """
    paths = [(each if isinstance(each, Path) else each.blurred).absolute() for each in photos]
    names = state["identity"]["photos"] if state else []
    places: list[int | None] = []
    found = 0
    for name in names:
        present = found < len(paths) and paths[found].as_posix().endswith(f"/{name}")
        places.append(found if present else None)
        found += present
    if found == len(paths):
        return names, places
    root = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(root).as_posix() for path in paths], list(range(len(paths)))


def save_state(
    path: Path,
    identity: dict[str, Any],
    step: int,
    owns_output: bool,
    layer: PMPDeblur,
    best: PMPDeblur,
    optimisers: Optimisers,
) -> None:
    state = {
        "version": _VERSION,
        "identity": identity,
        "step": step,
        "owns_output": owns_output,
        "layer": layer.state_dict(),
        "best_layer": best.state_dict(),
        "optimisers": [optimiser.state_dict() for optimiser in optimisers],
    }
    buffer = io.BytesIO()
    torch.save(state, buffer)
    write_atomically(path, buffer.getvalue())


def load_state(
    path: Path, state: State, identity: dict[str, Any], layer: PMPDeblur, optimisers: Optimisers
) -> None:
    """Give `layer` and `optimisers` the state that was read from `path`, if it is this run's."""
    then = state["identity"] | {"layer": resume_choices(state["identity"]["layer"])}
    now = identity | {"layer": resume_choices(identity["layer"])}
    if changed := [name.replace("_", " ") for name in then if then[name] != now.get(name)]:
        raise ValueError(
            f"{path} is from a run with another {changed[0]}: repeat that one, or delete the file"
        )
    layer.load_state_dict(state["layer"])
    # An older run of the kernel network began with an optimiser for a tensor that is now idle.
    for optimiser, stored in zip(optimisers, state["optimisers"][-len(optimisers) :]):
        names = [name.removeprefix("layer.") for name in optimiser.param_groups[0]["param_names"]]
        optimiser.load_state_dict(migrated_optimiser(stored, optimiser, [names], state["layer"]))
