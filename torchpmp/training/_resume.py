"""The state that lets a killed run go on."""

import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from .._atomic import write_atomically
from .._compat import resume_choices, resume_moments
from ..nn import PMPDeblur

_VERSION = 3
Optimisers = list[torch.optim.Optimizer]


def resume_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.resume")


def first_photos(path: Path, names: list[str]) -> tuple[list[str], list[int | None]]:
    """The photos with which a run began, and each one's place in `names` unless it is gone.

    With them a run holds out the same photos after a damaged one has been removed.
    """
    first = names
    with suppress(Exception):  # `load_state` reports a damaged file
        first = torch.load(path, map_location="cpu", weights_only=True)["identity"]["photos"]
    places: list[int | None] = []
    found = 0
    for name in first:
        present = names[found : found + 1] == [name]
        places.append(found if present else None)
        found += present
    return (first, places) if found == len(names) else (names, list(range(len(names))))


def save_state(
    path: Path,
    identity: dict[str, Any],
    step: int,
    best: list[float],
    layer: PMPDeblur,
    optimisers: Optimisers,
) -> None:
    state = {
        "version": _VERSION,
        "identity": identity,
        "step": step,
        "best": best,
        "layer": layer.state_dict(),
        "optimisers": [optimiser.state_dict() for optimiser in optimisers],
    }
    buffer = io.BytesIO()
    torch.save(state, buffer)
    write_atomically(path, buffer.getvalue())


def load_state(
    path: Path, identity: dict[str, Any], layer: PMPDeblur, optimisers: Optimisers
) -> tuple[int, list[float] | None]:
    """The step reached, and the best score unless it came from another version's validation."""
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
        version, then = state["version"], state["identity"]
        then["layer"], now = (
            resume_choices(then["layer"]),
            identity | {"layer": resume_choices(identity["layer"])},
        )
        changed = [name for name in then if then[name] != now.get(name)]
    except Exception as error:  # torch raises all sorts on a damaged file
        raise ValueError(f"{path}: damaged, so training cannot resume; delete it") from error
    if version > _VERSION:
        raise ValueError(f"{path}: format version {version} is too new; upgrade torchpmp")
    if changed:
        raise ValueError(
            f"{path} is from a run with another {changed[0]}: repeat that one, or delete the file"
        )
    layer.load_state_dict(state["layer"])
    # An older run of the kernel network began with an optimiser for a tensor that is now idle.
    for optimiser, stored in zip(optimisers, state["optimisers"][-len(optimisers) :]):
        optimiser.load_state_dict(
            stored if version == _VERSION else resume_moments(stored, optimiser, state["layer"])
        )
    return state["step"], state["best"] if version == _VERSION else None
