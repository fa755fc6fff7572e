"""From the paths on the command line to one job a photo, with outputs that never collide."""

import os
from pathlib import Path
from typing import Literal, NamedTuple

from ..io import FORMATS, find_photos, find_unsupported, format_for


class Job(NamedTuple):
    source: Path
    image: Path
    kernel: Path | None
    report: Path | None

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.kernel, self.report, self.image) if path]


def plan_jobs(
    inputs: list[Path], output: str, kernel: Path | None, report: Path | Literal[True] | None
) -> list[Job]:
    """One photo goes to the named files. Many go to folders, which mirror the inputs' layout.

    A `report` of True goes beside the output.
    """
    out = Path(output)
    into_folder = out.is_dir() or output.endswith(("/", os.sep))
    single = len(inputs) == 1 and not inputs[0].is_dir() and not into_folder
    if report is True:
        report = out.with_name(f"{out.name}.report.png") if single else out
    if single:
        for path in (out, kernel, report):
            if path and not (path is kernel and path.suffix.lower() == ".npy"):
                format_for(path)
        return _distinct([Job(inputs[0], out, kernel, report)])
    if out.is_file() or (not out.exists() and out.suffix.lower() in FORMATS):
        raise ValueError(f"{out}: several photos need a folder for -o, not a file")

    folders = [path if path.is_dir() else path.parent for path in inputs if path.exists()]
    root = os.path.commonpath([os.path.abspath(folder) for folder in folders or [Path()]])
    jobs = []
    for source in _sources(inputs, [path for path in (out, kernel, report) if path]):
        name = os.path.relpath(source, root) if source.exists() else source.name
        image = out / (name if source.suffix.lower() in FORMATS else f"{name}.png")
        extras = kernel and kernel / f"{name}.kernel.png", report and report / f"{name}.report.png"
        jobs.append(Job(source, image, *extras))
    return _distinct(jobs)


def _sources(inputs: list[Path], outputs: list[Path]) -> list[Path]:
    sources: dict[str, Path] = {}
    for path in inputs:
        found = [path]
        if path.is_dir():  # results of an earlier run may lie inside it
            inside = [out.resolve() for out in outputs if path.resolve() in out.resolve().parents]
            found = [p for p in find_photos(path) if not set(inside) & set(p.resolve().parents)]
        sources |= {os.path.abspath(photo): photo for photo in found}
    if not sources:
        others = sum(len(find_unsupported(path)) for path in inputs)
        aside = f", only {others} in formats that are not supported" if others else ""
        raise ValueError(f"no photos in {', '.join(map(str, inputs))}{aside}")
    return list(sources.values())


def _distinct(jobs: list[Job]) -> list[Job]:
    owners: dict[Path, Path] = {}
    sources = {job.source.resolve(): job.source for job in jobs}
    for job in jobs:
        for output in job.outputs:
            place = output.resolve()
            if place in owners:
                raise ValueError(f"{output}: both {owners[place]} and {job.source} would write it")
            if place in sources and (output, sources[place]) != (job.image, job.source):
                raise ValueError(f"{output}: is an input too; write to another place")
            owners[place] = job.source
    return jobs
