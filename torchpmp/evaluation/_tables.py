"""Rows of results as a table, CSV or JSON."""

import csv
import io
import json
import math
import re
from statistics import fmean
from typing import Any

Row = dict[str, Any]
_HARM = 0.5  # dB below the blurred input
# Where a spreadsheet would start a formula. In some countries a semicolon starts a cell.
_FORMULA = re.compile(r'(^|;)(?=[ "]*[=+@-])')
_MARKUP = re.compile(r"[\\`*~$|<>\[\]&]|(?<![^\W_])_|_(?![^\W_])")  # not a _ within a word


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
        writer.writerows({name: _csv_cell(row[name]) for name in row} for row in rows)
        return text.getvalue().rstrip()
    if suffix not in (".md", ".txt"):
        raise ValueError(f"results cannot be written as {suffix!r}: use .csv, .json, .md or .txt")
    cells = [columns, *([_markdown_cell(row.get(name, "")) for name in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def printable(text: str) -> str:
    """With escapes for the control characters and undecodable bytes that file names can hold."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _csv_cell(value: str | float) -> str | float:
    return _FORMULA.sub(r"\1'", printable(value)) if isinstance(value, str) else value


def _markdown_cell(value: str | float) -> str:
    return _MARKUP.sub(r"\\\g<0>", printable(value)) if isinstance(value, str) else f"{value:.3f}"
