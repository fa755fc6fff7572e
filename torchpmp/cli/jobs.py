"""From the paths on the command line to one job a photo, with outputs that never collide."""

import os
from pathlib import Path
from typing import Literal, NamedTuple

from ..io import FORMATS, STREAM, format_for, survey


class Job(NamedTuple):
    source: Path
    image: Path
    kernel: Path | None
    report: Path | None

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.kernel, self.report, self.image) if path and path != STREAM]


class Plan(NamedTuple):
    """A job for each photo, and the folders' other files."""

    jobs: list[Job]
    unsupported: list[Path]
    ignored: list[Path]


def plan_jobs(
    inputs: list[Path], output: str, kernel: Path | None, report: Path | Literal[True] | None
) -> Plan:
    """One photo goes to the named files. Many go to folders, which mirror the inputs' layout.

    A `report` of True goes beside the output.
    """
    out = STREAM if output == "/dev/stdout" else Path(output)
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
        return Plan(_distinct([Job(inputs[0], out, kernel, report)]), [], [])
    if out.is_file() or (not out.exists() and out.suffix.lower() in FORMATS):
        raise ValueError(f"{out}: several photos need a folder for -o, not a file")

    folders = [path if path.is_dir() else path.parent for path in inputs if path.exists()]
    root = os.path.commonpath([os.path.abspath(folder) for folder in folders or [Path()]])
    jobs = []
    sources, *others = _sources(inputs, [path for path in (out, kernel, report) if path])
    for source in sources:
        name = os.path.relpath(source, root) if os.path.lexists(source) else source.name
        name = "stdin" if source == STREAM else name
        image = out / (name if source.suffix.lower() in FORMATS else f"{name}.png")
        extras = kernel and kernel / f"{name}.kernel.png", report and report / f"{name}.report.png"
        jobs.append(Job(source, image, *extras))
    return Plan(_distinct(jobs), *others)


def _sources(inputs: list[Path], outputs: list[Path]) -> list[list[Path]]:
    """The photos, the unsupported pictures and the other files, each once."""
    sorts: list[dict[str, Path]] = [{}, {}, {}]
    for path in inputs:
        # Results of an earlier run may lie inside a folder.
        inside = {out.resolve() for out in outputs if path.resolve() in out.resolve().parents}
        for known, found in zip(sorts, survey(path) if path.is_dir() else [[path]]):
            new = (p for p in found if not inside & set(Path(os.path.realpath(p)).parents))
            known |= {os.path.abspath(file): file for file in new}
    if not sorts[0]:
        aside = f", only {len(sorts[1])} in formats that are not supported" if sorts[1] else ""
        raise ValueError(f"no photos in {', '.join(map(str, inputs))}{aside}")
    return [list(known.values()) for known in sorts]


def _distinct(jobs: list[Job]) -> list[Job]:
    owners: dict[Path, Path] = {}
    sources = {Path(os.path.realpath(job.source)): job.source for job in jobs}
    for job in jobs:
        for output in job.outputs:
            place = output.resolve()
            if place in owners:
                raise ValueError(f"{output}: both {owners[place]} and {job.source} would write it")
            if place in sources and (output, sources[place]) != (job.image, job.source):
                raise ValueError(f"{output}: is an input too; write to another place")
            owners[place] = job.source
    return jobs
