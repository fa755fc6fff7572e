"""Rows of results as a table, CSV or JSON."""

import csv
import io
import json
import math
from statistics import fmean
from typing import Any

Row = dict[str, Any]
_HARM = 0.5  # dB below the blurred input


def means(rows: list[Row]) -> Row:
    """The mean of each numeric column, over the rows that have it."""
    values = {name: [row[name] for row in rows if name in row] for name in _columns(rows)}
    return {name: fmean(column) for name, column in values.items() if isinstance(column[0], float)}


def summary(rows: list[Row]) -> str:
    harmed = sum(row["psnr"] < row["blurred_psnr"] - _HARM for row in rows)
    ratios = [row["error_ratio"] for row in rows if "error_ratio" in row]
    successes = (
        f", error ratio at most 2 in {sum(ratio <= 2 for ratio in ratios)}" if ratios else ""
    )
    return f"{len(rows)} cases, {harmed} harmed{successes}"


def render(rows: list[Row], suffix: str) -> str:
    """The text of a file with this suffix."""
    suffix, columns = suffix.lower(), _columns(rows)
    if suffix == ".json":  # which has no infinity, the PSNR of equal images
        finite = [{k: None if v == math.inf else v for k, v in row.items()} for row in rows]
        return json.dumps(finite, indent=1)
    if suffix == ".csv":
        text = io.StringIO()
        writer = csv.DictWriter(text, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        return text.getvalue().rstrip()
    if suffix not in (".md", ".txt"):
        raise ValueError(f"results cannot be written as {suffix!r}: use .csv, .json, .md or .txt")
    cells = [columns, *([_cell(row.get(name, "")) for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _cell(value: object) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)
