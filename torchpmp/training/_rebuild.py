"""The runs that make the shipped weights, in order."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..nn import PMPDeblur, load_weights
from ._loop import Progress, Recipe, resume_path, train


class Stage(NamedTuple):
    after: str | None  # the stage whose weights it starts from
    preset: str
    kernel_size: int
    recipe: Recipe
    settings: dict[str, Any] = {}  # noqa: RUF012


def _deconvolver(steps: int, crop: int, batch: int, rate: float, seed: int) -> Recipe:
    return Recipe(
        part="deconvolver",
        steps=steps,
        batch_size=batch,
        crop_size=crop,
        learning_rate=rate,
        validate_every=500,
        validation_size=96,
        seed=seed,
    )


STAGES = {
    "small-crops": Stage(None, "default", 17, _deconvolver(2000, 72, 4, 4e-3, 0)),
    "deconvolver": Stage("small-crops", "default", 33, _deconvolver(3400, 128, 3, 3e-3, 1)),
    "kernels": Stage(
        None,
        "default",
        21,
        Recipe(
            part="kernel_network",
            steps=7500,
            batch_size=4,
            crop_size=144,
            learning_rate=1.3e-3,
            validate_every=1500,
            validation_size=64,
            keep_last=True,
        ),
        {"starts": 1, "deconvolution": "tv"},
    ),
}


def run_stage(
    name: str, photos: list[Path], folder: Path, first: Path | None, device: torch.device
) -> Iterator[Progress]:
    """Train one stage into `folder`, unless it is done. The first stages start from `first`."""
    stage, output = STAGES[name], folder / f"{name}.safetensors"
    if output.exists() and not resume_path(output).exists():
        return
    layer = PMPDeblur(stage.kernel_size, stage.preset, True, pretrained=False, **stage.settings)
    start = folder / f"{stage.after}.safetensors" if stage.after else first
    if start is not None:
        layer.load_state_dict(load_weights(start).state_dict(), strict=False)
    yield from train(layer, photos, output, stage.recipe, device)
