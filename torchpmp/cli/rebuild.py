"""Train every shipped weight from a folder of sharp photos."""

import argparse
from pathlib import Path

from ..io import find_photos
from ..training._rebuild import STAGES, run_stage
from . import shared
from .train import follow


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="sharp photos; 15%% are held out")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a folder for the weights")
    add("--weights", type=Path, metavar="FILE", help="start from these, and not from nothing")
    add("--stage", choices=STAGES, help="run this one alone")
    shared.add_device_argument(parser)


def run(options: argparse.Namespace) -> int:
    photos, device = find_photos(options.folder), shared.choose_device(options.device)
    stages = options.output / "stages"
    stages.mkdir(parents=True, exist_ok=True)
    for name in [options.stage] if options.stage else STAGES:
        shared.say(f"stage {name}")
        follow(run_stage(name, photos, stages, options.weights, device), STAGES[name].recipe.steps)
    return 0
