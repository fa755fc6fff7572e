"""Train every shipped weight from a folder of sharp photos."""

import argparse
import math
from pathlib import Path

from tqdm import tqdm

from ..io import find_photos
from ..training.shipped.stages import STAGES, RebuildConfig, assemble
from . import shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="sharp photos; 15%% are held out")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a folder for the weights")
    add("--weights", type=Path, metavar="FILE", help="start from these, and not from nothing")
    add("--from-shipped", action="store_true", help="start from the package's own weights")
    add("--stage", choices=STAGES, help="run this one alone")
    add("--effort", type=float, default=1.0, metavar="X", help="a factor on all steps (1)")
    add("--overwrite", action="store_true", help="replace existing weights")
    shared.add_device_argument(parser)


def run(options: argparse.Namespace) -> int:
    if not 0 < options.effort < math.inf:
        raise ValueError(f"--effort must be above 0, not {options.effort}")
    photos, device = find_photos(options.folder), shared.choose_device(options.device)
    start = options.weights, options.from_shipped
    config = RebuildConfig(photos, options.output / "stages", *start, device, options.effort)
    for name in () if options.stage else ("default", "fast", "scorer"):
        shared.check_output(options.output / f"{name}.safetensors", options.overwrite)
    config.folder.mkdir(parents=True, exist_ok=True)
    for name in [options.stage] if options.stage else STAGES:
        with tqdm(desc=name, total=config.steps(STAGES[name]), unit="step", disable=None) as bar:
            for step, report in STAGES[name].run(name, config):
                bar.update(step - bar.n)
                if report:
                    shared.say(f"{name}, step {step}: {report}")
    if not options.stage:
        assemble(config, options.output)
        shared.tell(f"weights in {options.output}")
    return 0
