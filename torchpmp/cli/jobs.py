"""From the paths on the command line to one job a photo, with outputs that never collide."""

import os
from pathlib import Path
from typing import Literal, NamedTuple

from ..io import FORMATS, STREAM, format_for, survey
from .journal import NAME, Journal


class Job(NamedTuple):
    source: Path
    image: Path
    kernel: Path | None
    report: Path | None
    done: bool = False  # by an earlier run of this command, which was interrupted

    @property
    def in_place(self) -> bool:
        return self.source != STREAM and _real(self.source) == _real(self.image)

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.kernel, self.report, self.image) if path and path != STREAM]


class Plan(NamedTuple):
    """A job for each photo, and the folders' other files."""

    jobs: list[Job]
    unsupported: list[Path]
    ignored: list[Path]
    journal: Journal | None = None  # if the run replaces its own inputs


def plan_jobs(
    inputs: list[Path],
    output: str,
    kernel: Path | None,
    report: Path | Literal[True] | None,
    protected: list[Path],
) -> Plan:
    """One photo goes to the named files. Many go to folders, which mirror the inputs' layout.

    A `report` of True goes beside the output. No output may replace a `protected` file.
    """
    out = STREAM if output == "/dev/stdout" else path_or_stream(output)
    into_folder = out.is_dir() or output.endswith(("/", os.sep))
    single = len(inputs) == 1 and not inputs[0].is_dir() and not into_folder
    if out == STREAM and (not single or report is True):
        raise ValueError("standard output takes one photo; name a folder for many, or a --report")
    if report is True:
        report = out.with_name(f"{out.name}.report.png") if single else out
    if single:
        for path in (None if out == STREAM else out, kernel, report):
            if path and not (path is kernel and path.suffix.lower() == ".npy"):
                format_for(path)
        jobs = [Job(inputs[0], out, kernel, report)]
        _check_distinct(jobs, protected)
        return Plan(jobs, [], [])
    if out.is_file() or (not out.exists() and out.suffix.lower() in FORMATS):
        raise ValueError(f"{out}: several photos need a folder for -o, not a file")

    folders = [path if path.is_dir() else path.parent for path in inputs if path.exists()]
    root = os.path.commonpath([os.path.abspath(folder) for folder in folders or [Path()]])
    jobs, journal = [], Journal(out)
    sources, unsupported, ignored = _sources(
        inputs, [path for path in (out, kernel, report) if path]
    )
    for source in sources:
        name = os.path.relpath(source, root) if os.path.lexists(source) else source.name
        name = "stdin" if source == STREAM else name
        image = out / (name if source.suffix.lower() in FORMATS else f"{name}.png")
        extras = kernel and kernel / f"{name}.kernel.png", report and report / f"{name}.report.png"
        jobs.append(Job(source, image, *extras, done=journal.holds(image)))
    _check_distinct([job for job in jobs if not job.done], protected)
    in_place = journal.resumed or any(job.in_place for job in jobs)
    ignored = [path for path in ignored if path.name != NAME]
    return Plan(jobs, unsupported, ignored, journal if in_place else None)


def path_or_stream(text: str) -> Path:
    """`./-` names a file, though `Path` would shorten it to `-`."""
    return Path(text).absolute() if text != "-" and Path(text) == STREAM else Path(text)


def _sources(inputs: list[Path], outputs: list[Path]) -> list[list[Path]]:
    """The photos, the unsupported pictures and the other files, each once."""
    sorts: list[dict[str, Path]] = [{}, {}, {}]
    for path in inputs:
        # Results of an earlier run may lie inside a folder.
        inside = {_real(out) for out in outputs if _real(path) in _real(out).parents}
        for known, found in zip(sorts, survey(path) if path.is_dir() else [[path]]):
            new = (p for p in found if not inside & set(_real(p).parents))
            known |= {os.path.abspath(file): file for file in new}
    if not sorts[0]:
        aside = f", only {len(sorts[1])} in formats that are not supported" if sorts[1] else ""
        raise ValueError(f"no photos in {', '.join(map(str, inputs))}{aside}")
    return [list(known.values()) for known in sorts]


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `resolve` raises on a loop of links


def _check_distinct(jobs: list[Job], protected: list[Path]) -> None:
    owners: dict[Path, Path] = {}
    sources = {_real(job.source): job.source for job in jobs} | dict.fromkeys(map(_real, protected))
    for job in jobs:
        for output in job.outputs:
            place = _real(output)
            if place in owners:
                raise ValueError(f"{output}: both {owners[place]} and {job.source} would write it")
            if place in sources and (output, sources[place]) != (job.image, job.source):
                raise ValueError(f"{output}: is an input too; write to another place")
            owners[place] = job.source
