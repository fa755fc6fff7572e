"""Repeat one of the paper's studies."""

import argparse
from pathlib import Path

from ..evaluation import _tables as tables
from ..evaluation._figures import histogram_figure
from ..evaluation._studies import VARIANTS, minima_histogram
from . import evaluate, shared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", choices=["minima", *VARIANTS])
    evaluate.add_dataset_arguments(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="the histogram, for `minima`")
    parser.set_defaults(preset="paper")


def run(options: argparse.Namespace) -> int:
    cases = evaluate.chosen_cases(options)
    if options.plot and options.study != "minima":
        raise ValueError("--plot draws only the `minima` study")
    if options.study != "minima":
        rows = [
            {"variant": name, **tables.means(evaluate.score_cases(cases, options, **overrides))}
            for name, overrides in VARIANTS[options.study].items()
        ]
        evaluate.report(rows, options)
        return 0

    rows = minima_histogram(cases)
    evaluate.report(rows, options)
    if options.plot:
        shared.write_picture(options.plot, histogram_figure(rows))
    return 0
