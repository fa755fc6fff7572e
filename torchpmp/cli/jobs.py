"""From the paths on the command line to one job a photo, with outputs that never collide."""

import os
from collections import Counter
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Literal, NamedTuple

from ..io import FORMATS, STREAM, format_for, survey
from .record import RECORD, recorded


class Job(NamedTuple):
    source: Path
    image: Path
    kernel: Path | None
    report: Path | None
    done: bool = False  # its source is a result already
    link: Path | None = None  # an output that exists behind a link, which may lead anywhere

    @property
    def in_place(self) -> bool:
        return self.source != STREAM and _identity(self.source) == _identity(self.image)

    @property
    def outputs(self) -> list[Path]:
        return [path for path in (self.kernel, self.report, self.image) if path and path != STREAM]


class Plan(NamedTuple):
    jobs: list[Job]
    others: dict[str, list[Path]]  # the folders' other files, by their outcome
    record_in: set[Path]  # folders whose results a repeat of the run would find among its inputs


def plan_jobs(
    inputs: list[Path], output: str, kernel: Path | None, report: Path | Literal[True] | None
) -> Plan:
    """One photo goes to the named files. Many go to folders, which mirror the inputs' layout.

    A `report` of True goes beside the output.
    """
    out = STREAM if output == "/dev/stdout" else path_or_stream(output)
    into_folder = out.is_dir() or output.endswith(("/", os.sep))
    single = len(inputs) == 1 and not inputs[0].is_dir() and not into_folder
    if out == STREAM and (not single or report is True):
        raise ValueError("standard output takes one photo; name a folder for many, or a --report")
    if report is True:
        report = out.with_name(f"{out.name}.report.png") if single else out
    if not single:
        return _plan_folder(inputs, out, kernel, report)
    job = Job(inputs[0], out, kernel, report)
    for path in job.outputs:
        if not (path is kernel and path.suffix.lower() == ".npy"):
            format_for(path)
    return Plan([job._replace(done=job.in_place and bool(recorded(inputs)))], {}, set())


def _plan_folder(inputs: list[Path], out: Path, kernel: Path | None, report: Path | None) -> Plan:
    if out.is_file() or (not out.exists() and out.suffix.lower() in FORMATS):
        raise ValueError(f"{out}: several photos need a folder for -o, not a file")
    folders = [path if path.is_dir() else path.parent for path in inputs if path.exists()]
    root = os.path.commonpath([os.path.abspath(folder) for folder in folders or [Path()]])
    targets = [path for path in (out, kernel, report) if path]
    sources, unsupported, ignored = _sources(inputs)
    jobs = []
    for source in sources:
        name = os.path.relpath(source, root) if os.path.lexists(source) else source.name
        name = "stdin" if source == STREAM else name
        image = out / (name if source.suffix.lower() in FORMATS else f"{name}.png")
        extras = kernel and kernel / f"{name}.kernel.png", report and report / f"{name}.report.png"
        job = Job(source, image, *extras)
        links = (path for path in job.outputs if _behind_link(path, targets))
        jobs.append(job._replace(link=next(links, None)))

    searched = [out] if any(job.in_place for job in jobs) else []
    searched += filter(Path.is_dir, inputs)
    mixed = [target for target in targets if _inside(target, searched)]
    results = recorded([source for source in sources if _inside(source, mixed)])
    # A result that is another photo's output is counted with that photo.
    outputs = [path for job in jobs if not job.link for path in job.outputs]
    writers = Counter(map(_real, outputs))
    jobs = [
        job._replace(done=job.source in results)
        for job in jobs
        if job.source not in results or writers[_real(job.source)] <= job.in_place
    ]
    others = {"not supported": unsupported, "ignored": [p for p in ignored if p.name != RECORD]}
    return Plan(jobs, others, {path.parent for path in outputs if _inside(path, mixed)})


def check_distinct(jobs: list[Job], protected: list[Path]) -> None:
    """No file is written twice, and no input is replaced, except by its own result."""
    jobs = [job for job in jobs if not (job.done or job.link)]
    readers = Counter(map(_identity, [*protected, *(job.source for job in jobs)]))
    owners: dict[object, Path] = {}
    for job in jobs:
        for output in job.outputs:
            place = _identity(output)
            if place in owners:
                raise ValueError(f"{output}: both {owners[place]} and {job.source} would write it")
            if readers[place] > (output is job.image and job.in_place):
                raise ValueError(f"{output}: is an input too; write to another place")
            owners[place] = job.source


def path_or_stream(text: str) -> Path:
    """`./-` names a file, though `Path` would shorten it to `-`."""
    return Path(text).absolute() if text != "-" and Path(text) == STREAM else Path(text)


def _sources(inputs: list[Path]) -> list[list[Path]]:
    """The photos, the unsupported pictures and the other files, each once."""
    sorts: list[dict[str, Path]] = [{}, {}, {}]
    for path in inputs:
        for known, found in zip(sorts, survey(path) if path.is_dir() else [[path]]):
            known |= {os.path.abspath(file): file for file in found}
    if not sorts[0]:
        aside = f", only {len(sorts[1])} in formats that are not supported" if sorts[1] else ""
        raise ValueError(f"no photos in {', '.join(map(str, inputs))}{aside}")
    return [list(known.values()) for known in sorts]


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `resolve` raises on a loop of links


def _inside(path: Path, folders: list[Path]) -> bool:
    return any(_real(path).is_relative_to(_real(folder)) for folder in folders)


def _behind_link(path: Path, folders: list[Path]) -> bool:
    """Whether `path` exists, with a link on the way to it from the folders that the user named."""
    way = takewhile(lambda step: step not in folders, [path, *path.parents])
    return os.path.exists(path) and any(map(os.path.islink, way))


def _identity(path: Path) -> object:
    """The same for all paths to one file. Hard links differ, as each is replaced alone."""
    with suppress(OSError):
        if (status := path.stat()).st_nlink == 1:
            return status.st_dev, status.st_ino
    return _real(path)
