"""The runs that make the shipped weights, in order. Each leaves a file, and is not done again."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._atomic import write_atomically
from ..._weights import encode_weights, read_weights
from ...nn import PMPDeblur, load_weights, save_weights
from ...nn._base import Described, call_part
from ...nn._scorer import ScoringNetwork
from ...solvers.description import Description
from .examples import Examples, draw_examples
from .._loop import Recipe, train
from .._resume import resume_path
from .scorer import fit_scorer

# A step's number, and perhaps something to say
Steps = Iterator[tuple[int, str | None]]


class Workshop(NamedTuple):
    photos: list[Path]
    folder: Path  # for the stages' files
    first: Path | None  # the weights that the first stages start from
    device: torch.device
    effort: float  # a factor on every stage's steps

    def file(self, stage: str) -> Path:
        return self.folder / f"{stage}.safetensors"

    def steps(self, stage: "Stage") -> int:
        return max(round(self.effort * stage.steps), 1)


class Training(NamedTuple):
    """A run of `torchpmp train`."""

    steps: int
    after: str | None  # the stage whose weights it starts from
    kernel_size: int
    recipe: dict[str, Any]
    layer: dict[str, Any]

    def run(self, name: str, shop: Workshop) -> Steps:
        output = shop.file(name)
        if output.exists() and not resume_path(output).exists():
            return
        options: dict[str, Any] = {"learnable": True, "pretrained": False} | self.layer
        layer = PMPDeblur(self.kernel_size, **options)
        if start := shop.file(self.after) if self.after else shop.first:
            layer.load_state_dict(load_weights(start).state_dict(), strict=False)
        checks: dict[str, Any] = {
            "validate_every": 500,
            "validation_size": max(round(96 * min(shop.effort, 1)), 1),
        }
        recipe = Recipe(steps=shop.steps(self), **checks | self.recipe)
        for progress in train(layer, shop.photos, output, recipe, shop.device):
            yield progress.step, progress.score and str(progress.score)


class Gathering(NamedTuple):
    """Examples for the scorer, a file for every few photos."""

    steps: int
    after: str

    def run(self, name: str, shop: Workshop) -> Steps:
        estimator = PMPDeblur(pretrained=False).estimator
        estimator.load_state_dict(load_weights(shop.file(self.after)).estimator.state_dict())
        parts = estimator.parts(torch.zeros((), device=shop.device))
        layer = load_weights(shop.file("fast")).to(shop.device)

        def restore(photo: Description, kernels: Tensor) -> Tensor:
            described = Described(photo.image, None, layer.settings, photo)
            return call_part(layer.deconvolver, described, kernels)

        (shop.folder / "examples").mkdir(exist_ok=True)
        for seed in range(shop.steps(self)):
            path = shop.folder / "examples" / f"{name}-{seed}.pt"
            if not path.exists():
                buffer = io.BytesIO()
                torch.save(tuple(draw_examples(name, seed, shop.photos, parts, restore)), buffer)
                write_atomically(path, buffer.getvalue())
            yield seed + 1, None


class Fitting(NamedTuple):
    """The scorer, from the examples of some gatherings."""

    steps: int
    after: str | None
    rate: float
    sources: tuple[str, ...]

    def run(self, name: str, shop: Workshop) -> Steps:
        if shop.file(name).exists():
            return
        paths = sorted(
            p for each in self.sources for p in shop.folder.glob(f"examples/{each}-*.pt")
        )
        examples = [Examples(*torch.load(path, weights_only=True)) for path in paths]
        start = read_weights(shop.file(self.after))[0] if self.after else {}
        scorer = ScoringNetwork(
            {key: torch.tensor(value) for key, value in start.items()}, learnable=True
        ).to(shop.device)
        for step, _, report in fit_scorer(
            scorer, examples, shop.steps(self), self.rate, shop.device
        ):
            yield step, report
        arrays = {key: value.cpu().numpy() for key, value in scorer.state_dict().items()}
        write_atomically(shop.file(name), encode_weights(arrays, {}))


def _deconvolver(crop: int, batch: int, rate: float, seed: int) -> dict[str, Any]:
    sizes = {"crop_size": crop, "batch_size": batch}
    return {"part": "deconvolver", "learning_rate": rate, "seed": seed, **sizes}


_KERNEL_NETWORK = {
    "part": "kernel_network",
    "batch_size": 4,
    "crop_size": 144,
    "learning_rate": 1.3e-3,
    "validate_every": 1500,
    "keep_last": True,
}
_LONG = {"shake_scales": (1, 2, 1, 3), "keep_last": True}
_NETWORKS = {"learnable": "networks"}
_ONE_START = {"starts": 1, "deconvolution": "tv"}
_SOURCES = ("damaged", "subjects", "finals", "starts")
Stage = Training | Gathering | Fitting
STAGES: dict[str, Stage] = {
    "small-crops": Training(2000, None, 17, _deconvolver(72, 4, 4e-3, 0), {}),
    "deconvolver": Training(3400, "small-crops", 33, _deconvolver(128, 3, 3e-3, 1), {}),
    "annealed": Training(1300, "deconvolver", 31, _deconvolver(128, 3, 1e-3, 3), {}),
    "polished": Training(2000, "annealed", 27, _deconvolver(112, 3, 1.5e-3, 4), {}),
    "long-shakes": Training(1300, "polished", 25, _deconvolver(112, 2, 9e-4, 5) | _LONG, {}),
    "ghosts": Training(4500, "long-shakes", 25, _deconvolver(112, 2, 1.5e-3, 6) | _LONG, _NETWORKS),
    "colours": Training(4000, "ghosts", 25, _deconvolver(128, 2, 1.2e-3, 7) | _LONG, _NETWORKS),
    "fast": Training(800, "polished", 25, _deconvolver(96, 4, 2e-3, 2), {"preset": "fast"}),
    "kernels": Training(7500, None, 21, _KERNEL_NETWORK, _ONE_START),
    "more-kernels": Training(
        11000, "kernels", 21, _KERNEL_NETWORK | {"learning_rate": 9e-4, "seed": 1}, _ONE_START
    ),
    "damaged": Gathering(900, "kernels"),
    "subjects": Gathering(300, "kernels"),
    "finals": Gathering(850, "kernels"),
    "starts": Gathering(900, "kernels"),
    "scorer": Fitting(7000, None, 4e-3, _SOURCES),
    "final-scorer": Fitting(15000, "scorer", 2.5e-3, _SOURCES),
}


def assemble(shop: Workshop, output: Path) -> None:
    """Write the presets' weights and the scorer's, as the package ships them."""
    for preset, stage in (("default", "colours"), ("fast", "fast")):
        layer = PMPDeblur(preset=preset, pretrained=False)
        layer.estimator.load_state_dict(
            load_weights(shop.file("more-kernels")).estimator.state_dict()
        )
        layer.deconvolver.load_state_dict(load_weights(shop.file(stage)).deconvolver.state_dict())
        save_weights(layer, output / f"{preset}.safetensors")
    write_atomically(output / "scorer.safetensors", shop.file("final-scorer").read_bytes())
