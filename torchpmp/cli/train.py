"""Learn the schedule and the networks from sharp photos, or from your own pairs."""

import argparse
import hashlib
import os
from dataclasses import fields
from pathlib import Path
from typing import get_args

from tqdm import tqdm

from ..io import find_pairs, holds_pairs
from ..training._loop import Recipe, train
from ..training._objective import Part
from ..training._resume import resume_path
from ..training.simulation.photos import sharp_photos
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
    if options.weights and options.untrained:
        raise ValueError("a run starts from --weights or from --untrained: pass only one")
    options.settings.insert(0, ("backprop_alternations", 1))  # each alternation has its own loss
    layer = shared.build_layer(options, learnable=True, pretrained=not options.untrained)
    start = "untrained" if options.untrained else "preset"
    if options.weights:
        start = hashlib.sha256(options.weights.read_bytes()).hexdigest()
    given = {each.name: vars(options)[each.name] for each in fields(Recipe) if each.name in options}
    recipe = Recipe(**given, starting_point=start)
    photos = (find_pairs if holds_pairs(options.folder) else sharp_photos)(options.folder)
    shared.check_output(options.output, options.overwrite or resume_path(options.output).exists())

    with shared.processes(options.device) as process:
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
        if not progress.learned:
            shared.say(
                "torchpmp: learned nothing, as no step beat the starting weights on the held-out "
                "photos; try more --steps, or another --learning-rate"
            )
        where = "left as it was:" if progress.keeps_old_output else "weights in"
        shared.tell(f"best {progress.best}; {where} {options.output}")
    return 0
