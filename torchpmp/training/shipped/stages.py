"""One stage for each part of the shipped weights. Each leaves a file, and is not done again."""

import io
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..._atomic import write_atomically
from ..._weights import encode_weights, read_weights
from ...networks.layers import initialise
from ...nn import PMPDeblur, load_weights, save_weights
from ...nn._storage import describe
from ...photo.scoring.network import Scorer
from ...photo.scoring.strength import Features
from ...photo.scoring.trial import Trial
from ...presets import preset_weights
from .._loop import Recipe, held_out, train
from .._optimisers import keep_share
from .._resume import resume_path
from .outcomes import Outcome, draw_outcomes
from .rankings import Ranking, draw_rankings
from .scorer import fit_scorer
from .strengths import fit_strengths

# A step's number, and perhaps something to say
Steps = Iterator[tuple[int, str | None]]
_HELD_EVERY = 8
_DECONVOLVER_STAGES = {"default": "deconvolver", "fast": "fast"}


class RebuildConfig(NamedTuple):
    photos: list[Path]
    folder: Path  # for the stages' files
    first: Path | None  # weights to start from
    shipped: bool  # whether to start from the shipped weights
    device: torch.device
    effort: float  # a factor on every stage's steps

    @property
    def share(self) -> float:
        """Of a stage's change. The mean of two trained networks is steadier than either."""
        return 0.5 if self.shipped else 1

    def file(self, stage: str) -> Path:
        return self.folder / f"{stage}.safetensors"

    def steps(self, stage: "Stage") -> int:
        return max(round(self.effort * stage.steps), 1)

    def layer(self, preset: str, kernel_size: int = 31, **options: Any) -> PMPDeblur:
        """The preset with the parts that have been trained so far."""
        layer = PMPDeblur(kernel_size, preset, pretrained=self.shipped, **options)
        if self.first:
            layer.load_state_dict(load_weights(self.first).state_dict(), strict=False)
        # The presets share one estimator, of which `fast` takes fewer steps.
        parts = {"estimator": "estimator", "deconvolver": _DECONVOLVER_STAGES[preset]}
        for part, name in parts.items():
            if self.file(name).exists():
                arrays = read_weights(self.file(name))[0]
                own = {k: torch.tensor(v) for k, v in arrays.items() if k.startswith(part)}
                layer.load_state_dict(own, strict=False)
        return layer

    def scorer(self) -> Scorer:
        arrays = preset_weights("scorer") if self.shipped else {}
        if self.file("scorer").exists():
            arrays = read_weights(self.file("scorer"))[0]
        initialise(scorer := Scorer())
        scorer.load_state_dict({k: torch.tensor(v) for k, v in arrays.items()}, strict=False)
        return scorer.to(self.device)

    def gathered(self, stage: str) -> list[list[Path]]:
        """The files that a stage left: to train on, and held out."""
        paths = sorted(self.folder.glob(f"{stage}/*.pt"))
        sets = [[path for path in paths if _is_held(int(path.stem)) == held] for held in (0, 1)]
        if not all(sets):
            raise ValueError(f"{self.folder}: holds too few {stage}; run --stage {stage} first")
        return sets


class Training(NamedTuple):
    """A run of `torchpmp train`, on everyday pictures."""

    preset: str
    kernel_size: int
    recipe: Recipe

    @property
    def steps(self) -> int:
        return self.recipe.steps

    def run(self, name: str, config: RebuildConfig) -> Steps:
        output = config.file(name)
        if output.exists() and not resume_path(output).exists():
            return
        layer = config.layer(self.preset, self.kernel_size, **_ONE_RUN)
        size = max(round(64 * min(config.effort, 1)), 1)
        recipe = replace(self.recipe, steps=config.steps(self), validation_size=size)
        for progress in train(layer, config.photos, output, recipe, config.device):
            yield progress.step, progress.score and str(progress.score)
        keep_share(layer.cpu(), PMPDeblur(self.kernel_size, self.preset, **_ONE_RUN), config.share)
        save_weights(layer, output)


class Gathering(NamedTuple):
    """Examples from both presets, a file for each seed. A `torchrun` shares out the seeds."""

    draw: Callable[[int, list[Path], PMPDeblur, PMPDeblur], list[Any]]
    steps: int

    def run(self, name: str, config: RebuildConfig) -> Steps:
        default, fast = (
            config.layer(preset, fall_back=False).to(config.device).eval()
            for preset in ("default", "fast")
        )
        for layer in (default, fast):
            layer.scorer.load_state_dict(config.scorer().state_dict())
        photos = held_out(config.photos)
        (config.folder / name).mkdir(exist_ok=True)
        first, stride = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        for seed in range(first, max(config.steps(self), 2), stride):
            path = config.folder / name / f"{seed}.pt"
            if not path.exists():
                examples = self.draw(seed, photos[_is_held(seed)], default, fast)
                torch.save(list(map(_plain, examples)), buffer := io.BytesIO())
                write_atomically(path, buffer.getvalue())
            yield seed + 1, None


class ScorerFitting(NamedTuple):
    """The scorer, from the rankings that were gathered."""

    steps: int
    rate: float

    def run(self, name: str, config: RebuildConfig) -> Steps:
        if config.file(name).exists():
            return
        rankings, held = (
            [Ranking(Trial(*trial), *rest) for trial, *rest in _stored(paths)]
            for paths in config.gathered("rankings")
        )
        scorer = config.scorer()
        yield from fit_scorer(scorer, rankings, held, config.steps(self), self.rate, config.share)
        _write_scorer(scorer, config.file(name))


class StrengthFitting(NamedTuple):
    """The scorer's strength network, on the outcomes that were gathered."""

    steps: int
    rate: float

    def run(self, name: str, config: RebuildConfig) -> Steps:
        if config.file(name).exists():
            return
        scorer, where = config.scorer(), config.device
        outcomes, held = (
            [Outcome(Features(*features), *rest) for features, *rest in _stored(paths, where)]
            for paths in config.gathered("outcomes")
        )
        steps = config.steps(self)
        yield from fit_strengths(scorer.strength, outcomes, held, steps, self.rate, config.share)
        _write_scorer(scorer, config.file(name))


def _is_held(seed: int) -> bool:
    return seed % _HELD_EVERY == 0


def _plain(example: Any) -> Any:
    """Named tuples as plain ones, which load without unpickling a class."""
    return tuple(map(_plain, example)) if isinstance(example, tuple) else example


def _stored(paths: list[Path], device: torch.device | str = "cpu") -> Iterator[Any]:
    for path in paths:
        yield from torch.load(path, device, weights_only=True, mmap=True)


def _write_scorer(scorer: Scorer, path: Path) -> None:
    arrays = {key: value.cpu().numpy() for key, value in scorer.state_dict().items()}
    write_atomically(path, encode_weights(arrays, {}))


_SHAKES = ("day",) * 4 + ("night", "night", "linear", "linear", "pattern", "print", "bare", "focus")
_DECONVOLVER = Recipe(
    part="deconvolver",
    crop_size=112,
    validate_every=500,
    keep_last=True,
    shake_scales=(1, 0.6, 2, 1, 0.6, 1, 3.8, 1.4),
    kinds=(*_SHAKES, "night", "night", "mild", "phone", "phone", "phone", "along", "sky", "sky"),
)
_ESTIMATOR = Recipe(
    part="estimator",
    batch_size=4,
    crop_size=144,
    validate_every=500,
    keep_last=True,
    shake_scales=(1, 0.45, 1.5, 0.7, 1, 2.2, 0.9, 1.3, 0.6, 1, 3.6),  # kernels of 9 to 75 pixels
    # With fewer from a phone, a soft lens is taken for part of the shake.
    kinds=(*_SHAKES, *("computed", "phone") * 4, "day", "along", "mild", "handheld", "sharp"),
)
_ONE_RUN: dict[str, Any] = {
    "learnable": True,
    "starts": 1,
    "light_trails": False,
    "parametric_kernels": False,
    "gradient_growth": 1.5,
    "checkpoint": False,
}
Stage = Training | Gathering | ScorerFitting | StrengthFitting
STAGES: dict[str, Stage] = {
    "fast": Training("fast", 25, replace(_DECONVOLVER, steps=4000, learning_rate=2e-3)),
    "estimator": Training("default", 21, replace(_ESTIMATOR, steps=2400, learning_rate=7e-4)),
    "deconvolver": Training("default", 25, replace(_DECONVOLVER, steps=1500, learning_rate=3e-4)),
    "rankings": Gathering(draw_rankings, 4400),
    "scorer": ScorerFitting(10_000, 1e-3),
    "outcomes": Gathering(draw_outcomes, 1920),
    "strengths": StrengthFitting(1800, 1.5e-3),
}


def assemble(config: RebuildConfig, output: Path) -> None:
    """Write the presets' weights and the scorer's, as the package ships them."""
    for preset in ("default", "fast"):
        layer = config.layer(preset)
        state = {k: v.numpy() for k, v in layer.state_dict().items() if not k.startswith("scorer.")}
        write_atomically(output / f"{preset}.safetensors", encode_weights(state, describe(layer)))
    write_atomically(output / "scorer.safetensors", config.file("strengths").read_bytes())
