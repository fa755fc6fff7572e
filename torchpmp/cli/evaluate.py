"""Score a preset on a public benchmark, or on a folder of pairs."""

import argparse
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._atomic import write_atomically
from ..evaluation import _tables as tables
from ..evaluation._datasets import DATASETS, Case, find_cases
from ..evaluation._figures import error_ratio_figure
from ..evaluation._scoring import score_case
from ..io import format_for
from . import shared


def add_arguments(parser: argparse.ArgumentParser, plot: str = "the error ratios' plot") -> None:
    add = parser.add_argument
    add("dataset", choices=DATASETS, help="the folder's layout and the protocol")
    add("folder", type=Path, metavar="FOLDER")
    shared.add_layer_arguments(parser, None)
    add("--every", type=shared.positive, default=1, metavar="N", help="take every Nth case")
    add("--only", default="", metavar="REGEX", help="take the cases whose names match")
    add("-o", "--output", type=Path, metavar="FILE", help="also write .csv, .json, .md or .txt")
    add("--plot", type=Path, metavar="FILE", help=plot)
    add("--overwrite", action="store_true", help="replace existing files")


def run(options: argparse.Namespace) -> int:
    cases = chosen_cases(options)
    if options.plot and not any(case.reference_error or case.kernel_file for case in cases):
        raise ValueError("--plot needs error ratios, and so true kernels, which this set lacks")
    rows = score_cases(cases, options)
    report([*rows, {"case": "mean", **tables.means(rows)}], options)
    print(tables.summary(rows))
    if options.plot:
        figure = error_ratio_figure([row["error_ratio"] for row in rows if "error_ratio" in row])
        shared.write_picture(options.plot, figure)
    return 0


def chosen_cases(options: argparse.Namespace) -> list[Case]:
    if options.plot:
        format_for(options.plot)
        shared.check_output(options.plot, options.overwrite)
    if options.output:
        tables.render([], options.output.suffix)
        shared.check_output(options.output, options.overwrite)
    cases, warnings = find_cases(options.dataset, options.folder, options.only)
    for warning in warnings:
        shared.say(f"torchpmp: {warning}")
    return cases[:: options.every]


def score_cases(
    cases: list[Case], options: argparse.Namespace, **overrides: Any
) -> list[tables.Row]:
    device = shared.choose_device(options.device)
    rows = []
    for case in tqdm(cases, unit="case", disable=None, leave=False):
        arguments = {"kernel_size": options.kernel_size or case.kernel_size, **overrides}
        rows.append(score_case(case, shared.build_layer(options, **arguments), device))
    return rows


def report(rows: list[tables.Row], options: argparse.Namespace) -> None:
    if options.output:
        write_atomically(options.output, f"{tables.render(rows, options.output.suffix)}\n".encode())
    print(tables.render(rows, ".md"))
