"""Repeat one of the paper's studies."""

import argparse
from typing import Any

from ..evaluation._figures import histogram_figure
from ..evaluation._scoring import minima_histogram
from ..evaluation._tables import means
from . import evaluate, shared

_HALF_QUADRATIC = {"latent_solver": "half_quadratic"}
# For each study, the layer's arguments in each row of its table.
_VARIANTS: dict[str, dict[str, dict[str, Any]]] = {
    "patch-size": {str(f): {"patch_fraction": f} for f in (0.015, 0.02, 0.025, 0.03, 0.035)},
    "kernel-size": {str(size): {"kernel_size": size} for size in (111, 121, 131, 141, 151)},
    "prior": {"with PMP": {}, "without": {"prior": None}},
    "solvers": {
        "Algorithm 1, PMP": {},
        "Algorithm 3, PMP": _HALF_QUADRATIC,
        "dark channel": {**_HALF_QUADRATIC, "prior": "dark_channel", "inner_steps": 1},
    },
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", choices=["minima", *_VARIANTS])
    evaluate.add_arguments(parser, plot="the histogram, for `minima`")
    parser.set_defaults(preset="paper")


def run(options: argparse.Namespace) -> int:
    cases = evaluate.chosen_cases(options)
    if options.study == "minima":
        rows = minima_histogram(cases)
    elif options.plot:
        raise ValueError("--plot draws only the `minima` study")
    else:
        rows = [
            {"variant": name, **means(evaluate.score_cases(cases, options, **overrides))}
            for name, overrides in _VARIANTS[options.study].items()
        ]
    evaluate.report(rows, options)
    if options.plot:
        shared.write_picture(options.plot, histogram_figure(rows))
    return 0
