"""Learn the schedule and the networks from a folder of sharp photos."""

import argparse
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import get_args

from torch import distributed
from tqdm import tqdm

from ..io import find_photos
from ..training._loop import Progress, Recipe, Score, resume_path, train
from ..training._objective import Part
from . import shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="sharp photos; 15%% are held out")
    add("-o", "--output", type=Path, required=True, metavar="WEIGHTS", help="for the best weights")
    add("--overwrite", action="store_true", help="replace an existing file")
    shared.add_layer_arguments(parser, 21)
    add("--untrained", action="store_true", help="start without the preset's trained weights")
    add("--part", choices=get_args(Part), default=Recipe.part, help="what to train (%(default)s)")
    counts = {
        "steps": "optimiser steps",
        "batch_size": "images a step, for each process",
        "crop_size": "side of the images",
        "validate_every": "steps between validations, which also save the state",
        "validation_size": "images to validate on",
    }
    for name, meaning in counts.items():
        flag, default = f"--{name.replace('_', '-')}", getattr(Recipe, name)
        add(flag, type=shared.positive, default=default, metavar="N", help=f"{meaning} ({default})")
    add("--learning-rate", type=float, default=Recipe.learning_rate, help="(%(default)s)")
    add("--seed", type=int, default=Recipe.seed, help="(%(default)s)")


def run(options: argparse.Namespace) -> int:
    if options.kernel_size == "auto":
        raise ValueError("training needs a number for --kernel-size, such as 21")
    recipe = Recipe(
        **{
            field.name: getattr(options, field.name)
            for field in fields(Recipe)
            if field.name in options
        }
    )
    options.settings.insert(0, ("backprop_alternations", 1))  # each alternation has its own loss
    layer = shared.build_layer(options, learnable=True, pretrained=not options.untrained)
    photos = find_photos(options.folder)
    shared.check_output(options.output, options.overwrite or resume_path(options.output).exists())

    with shared.processes(options.device) as process:
        if process.world_size > 1:  # all have made their checks before any writes
            distributed.barrier()
        steps = train(layer, photos, options.output, recipe, process.device)
        best = follow(steps, recipe.steps, quiet=process.rank > 0)
    if process.rank == 0 and best is not None:
        print(f"best {_describe(best)}; weights in {options.output}")
    return 0


def follow(steps: Iterable[Progress], total: int, quiet: bool = False) -> Score | None:
    """Run the steps under a progress bar, and return the best score."""
    best = None
    with tqdm(total=total, unit="step", disable=quiet or None) as bar:
        for step, loss, score, best in steps:  # noqa: B007
            bar.set_postfix(loss=loss, refresh=False)
            bar.update(step - bar.n)
            if not quiet and score is not None:
                shared.say(f"step {step}: {_describe(score)}")
            elif not quiet and loss is None:
                shared.say(f"resuming after step {step}")
    return best


def _describe(score: Score) -> str:
    return f"validation loss {score.loss:.3f}, PSNR {score.psnr:.2f} dB"
