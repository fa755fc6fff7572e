"""Learn the schedule and the networks from sharp photos, or from your own pairs."""

import argparse
import os
from dataclasses import fields
from pathlib import Path
from typing import get_args

from torch import distributed
from tqdm import tqdm

from ..io import find_pairs, find_photos, holds_pairs
from ..training._loop import Recipe, train
from ..training._objective import Part
from ..training._resume import resume_path
from . import shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        type=Path,
        metavar="FOLDER",
        help="sharp photos, or blurred/ and sharp/ pairs; 15%% are held out",
    )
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
    add("--workers", type=int, metavar="N", help="processes that make batches (spare cores, to 4)")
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
    photos = (find_pairs if holds_pairs(options.folder) else find_photos)(options.folder)
    shared.check_output(options.output, options.overwrite or resume_path(options.output).exists())

    with shared.processes(options.device) as process:
        if process.world_size > 1:  # all have made their checks before any writes
            distributed.barrier()
        spare = min((os.cpu_count() or 1) // process.world_size - 2, 4)
        workers = max(spare if options.workers is None else options.workers, 0)
        with tqdm(total=recipe.steps, unit="step", disable=True if process.rank else None) as bar:
            for progress in train(layer, photos, options.output, recipe, process.device, workers):
                bar.set_postfix(loss=progress.loss, refresh=False)
                bar.update(progress.step - bar.n)
                if process.rank == 0 and progress.score is not None:
                    shared.say(f"step {progress.step}: {progress.score}")
                elif process.rank == 0 and progress.loss is None:
                    shared.say(f"resuming after step {progress.step}")
    if process.rank == 0:
        shared.tell(f"best {progress.best}; weights in {options.output}")
    return 0
