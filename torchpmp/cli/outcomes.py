"""How a file ended, in words and as JSON."""

import json
import math
from collections.abc import Sequence
from pathlib import Path

from ..functional._kernels import extent
from .solving import Result

OUTCOMES = ("restored", "partly restored", "left unchanged", "skipped", "failed")
_RESTORED = 0.75  # of the change


def outcome_of(result: Result) -> tuple[str, list[str]]:
    """How a photo ended, and why, unless all went well."""
    if result.refusal:
        return "left unchanged", [f"left unchanged, as {result.refusal}"]
    if result.confidence >= _RESTORED:
        return "restored", []
    if result.confidence > 0:
        share = math.ceil(100 * result.confidence)
        outcome, why = "partly restored", f"only {share}% of the change is likely to help"
    else:
        why = "it is already sharp" if result.already_sharp else "no kernel was found for its blur"
        outcome = "left unchanged"
    return outcome, [f"{outcome}, as {why}; --force deconvolves it all the same"]


def json_line(
    source: Path,
    outcome: str,
    output: Path | None = None,
    notes: Sequence[str] = (),
    result: Result | None = None,
    seconds: float = math.nan,
) -> str:
    """Every line has the same keys, with null for what does not apply."""

    def rounded(value: float) -> float | None:
        return round(value, 3) if math.isfinite(value) else None

    facts = {
        "file": str(source),
        "output": None if output is None or outcome == "failed" else str(output),
        "outcome": outcome,
        "confidence": result and rounded(result.confidence),
        "expected_gain": result and rounded(result.expected_gain),
        "kernel_size": result and int(extent(result.field[None])),
        "field_cells": result and list(result.field.shape[:2]),
        "tone_curve": result and rounded(result.tone_curve),
        "noise": result and _short(result.noise),
        "value_range": result and [list(map(_short, end)) for end in result.value_range],
        "unit": result and _short(result.unit),
        "mask": result and _short(result.mask.count_nonzero().item() / result.mask.numel()),
        "notes": list(notes),
        "seconds": rounded(seconds),
    }
    return json.dumps(facts)


def facts_in_words(result: Result) -> str:
    """What was stated or found of the data, in the file's own values."""
    ends = (f"{a * result.unit:.5g} to {b * result.unit:.5g}" for a, b in zip(*result.value_range))
    return (
        f"Tone curve {result.tone_curve:.3g}; noise {result.noise * result.unit:.3g}; "
        f"range {', '.join(dict.fromkeys(ends))}"
    )


def _short(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None
