"""Restore shaken photos."""

import argparse
import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import filterfalse
from pathlib import Path
from typing import Any

import torch
from torch import distributed

from .._atomic import write_atomically
from ..evaluation._figures import report_figure
from ..io import (
    STREAM,
    Photo,
    check_field,
    check_writable,
    encode_kernel,
    encode_photo,
    format_for,
    read_field,
    read_mask,
    read_photo,
    to_rgb,
)
from . import shared
from .jobs import Job, check_distinct, path_or_stream, plan_jobs
from .outcomes import OUTCOMES, facts_in_words, json_line, outcome_of
from .progress import PhotoBar
from .record import RECORD, record
from .solving import Result, Solver, kind

_BATCH_PIXELS = {"cpu": 2**19, "cuda": 2**23}
_WAITING_PIXELS = 2**24

Batch = list[tuple[Job, Photo]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "photos",
        nargs="+",
        type=path_or_stream,
        metavar="PHOTO",
        help="files, folders, or - for a pipe",
    )
    add("-o", "--output", required=True, metavar="OUT", help="a file, a folder for many, or -")
    shared.add_layer_arguments(parser, "auto")
    add("--smoothness", type=float, metavar="X", help="below 1 is sharper, above 1 smoother (1)")
    add("--night", action="store_true", help="deconvolve by Richardson–Lucy; seldom needed")
    add("--force", action="store_true", help="deconvolve in full, however low the confidence")
    add("--kernel", type=Path, metavar="FILE", help="a kernel, PSF or field: a picture or .npy")
    add("--mask", type=Path, metavar="FILE", help="a picture, white where the pixels count")
    add("--save-kernel", type=Path, metavar="PATH", help="a picture or .npy, or a folder for many")
    add(
        "--report",
        nargs="?",
        const=True,
        type=Path,
        metavar="PATH",
        help="a picture of before, after, kernels, mask and a crop (beside the output)",
    )
    add("--json", action="store_true", help="print a line of JSON for each file")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace existing files")
    existing.add_argument("--skip-existing", action="store_true", help="keep existing files")


def run(options: argparse.Namespace) -> int:
    overrides = {
        **({} if options.smoothness is None else {"smoothness": options.smoothness}),
        **({"deconvolution": "saturated"} if options.night else {}),
        **({"fall_back": False} if options.force or options.kernel else {}),
    }
    layer = shared.build_layer(options, **overrides)
    notes: list[str] = []
    field = read_field(options.kernel, notes) if options.kernel else None
    mask = read_mask(options.mask) if options.mask else None
    plan = plan_jobs(options.photos, options.output, options.save_kernel, options.report)
    jobs = plan.jobs
    check_distinct(jobs, [path for path in (options.kernel, options.mask, options.weights) if path])
    originals = [job.image for job in jobs if job.in_place and job.image.exists()]
    if originals and not (options.overwrite or options.skip_existing):
        raise FileExistsError(
            f"{originals[0]}: the original would be replaced; "
            "write to another place, or pass --overwrite"
        )
    piped = any(job.image == STREAM for job in jobs)
    if piped and (options.json or sys.stdout.isatty()):
        raise ValueError("-o - needs standard output for itself: redirect it, and leave out --json")

    with shared.processes(options.device) as process, torch.inference_mode():
        mine = jobs[process.rank :: process.world_size]
        if notes and process.rank == 0:
            shared.say(f"{options.kernel}: {'; '.join(notes)}")
        with PhotoBar(layer, len(mine), hidden=process.rank > 0) as bar:
            solver = Solver(layer.to(process.device), field, mask, process.device)
            worker = _Worker(solver, bar, options, plan.record_in, outcomes=[])
            for batch in _batches(worker.read(mine), process.device):
                worker.restore(batch)
        counts = torch.tensor(list(map(worker.outcomes.count, OUTCOMES)), device=process.device)
        # This also holds back a failure, on which torchrun would end the other processes.
        if process.world_size > 1:
            distributed.all_reduce(counts)
    totals = dict(zip(OUTCOMES, counts.tolist()))
    if process.rank == 0:
        if done := sum(job.done for job in jobs):
            shared.say(f"torchpmp: {done} skipped as restored already, which {RECORD} records")
        for outcome, paths in plan.others.items():
            kinds = " ".join(sorted({path.suffix.lower() or "no extension" for path in paths}))
            totals[f"{outcome} ({kinds})"] = len(paths)
            for path in paths if options.json else ():
                print(json_line(path, outcome))
        summary = ", ".join(f"{count} {name}" for name, count in totals.items() if count)
        if not (sum(totals.values()) == 1 and totals["failed"]):
            (shared.say if piped or options.json else shared.tell)(summary)
    return 1 if totals["failed"] else 0


@dataclass
class _Worker:
    """Does jobs, and counts how they end. One photo's failure never stops another."""

    solver: Solver
    bar: PhotoBar
    options: argparse.Namespace
    record_in: set[Path]
    outcomes: list[str]

    def read(self, jobs: list[Job]) -> Iterator[tuple[Job, Photo]]:
        for job in jobs:
            if job.done or self._keeps(job.image):
                self._end(job, "skipped")
                continue
            try:
                if job.link:
                    raise ValueError(f"{job.link}: is behind a link, and stays; give another -o")
                photo = read_photo(job.source)
                check_writable(photo, job.image, in_place=_replaces_original(job, photo))
                if self.solver.field is not None:
                    check_field(self.solver.field, self.options.kernel, photo)
                for path in filterfalse(self._keeps, job.outputs):
                    shared.check_output(path, self.options.overwrite or self.options.skip_existing)
            except shared.USER_ERRORS as error:
                self._fail(job, error)
            else:
                yield job, photo

    def restore(self, batch: Batch) -> None:
        self.bar.start(len(batch))
        start = time.perf_counter()
        try:
            results = self.solver.solve([photo for _, photo in batch])
        except shared.USER_ERRORS as error:
            for job, _ in batch:
                self._fail(job, ValueError(f"{job.source}: {str(error) or 'out of memory'}"))
            return
        seconds = (time.perf_counter() - start) / len(batch)
        for (job, photo), result in zip(batch, results):
            try:
                with shared.memory_errors():
                    notes = self._write(job, photo, result)
            except shared.USER_ERRORS as error:
                self._fail(job, error)
                continue
            outcome, reason = outcome_of(result)
            for note in [*notes, *reason]:
                shared.say(f"{job.source}: {note}")
            self._end(job, outcome, [*notes, *reason], result, seconds)

    def _write(self, job: Job, photo: Photo, result: Result) -> list[str]:
        """Write a job's outputs, the image last, and return what the user should know of them."""
        if (result.image.isfinite() != photo.pixels.isfinite()).any():
            raise ValueError(f"{job.source}: the result is not finite; try other settings")
        restored, notes = replace(photo, pixels=result.image), list(photo.notes)
        in_place = _replaces_original(job, photo)
        # Encoding an unchanged JPEG again would only cost it quality.
        if result.confidence == 0 and (in_place or format_for(job.image, photo) == photo.format):
            data = photo.stored
        else:
            data = encode_photo(restored, job.image, notes, in_place=in_place)
        extras = {}
        if job.kernel:
            extras[job.kernel] = encode_kernel(result.field, job.kernel)
        if job.report:
            before, after = (to_rgb(each).pixels.nan_to_num() for each in (photo, restored))
            figure = Photo(
                report_figure(before, after, result.field, result.mask, facts_in_words(result))
            )
            extras[job.report] = encode_photo(figure, job.report)
        for path, extra in extras.items():
            if self._keeps(path):
                notes.append(f"{path} exists already, and is kept as it was")
            else:
                self._store(path, extra)
        if not (in_place and data is photo.stored):
            self._store(job.image, data)
        return notes

    def _keeps(self, path: Path) -> bool:
        exists = path != STREAM and os.path.isfile(path) and os.path.getsize(path) > 0
        return exists and self.options.skip_existing

    def _store(self, path: Path, data: bytes) -> None:
        if path == STREAM:
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        else:
            record(path, data, self.record_in)
            write_atomically(path, data)

    def _fail(self, job: Job, error: BaseException) -> None:
        shared.complain(error)
        self._end(job, "failed", [str(error)])

    def _end(self, job: Job, outcome: str, *details: Any) -> None:
        self.outcomes.append(outcome)
        self.bar.finish_one()
        if self.options.json:
            print(json_line(job.source, outcome, job.image, *details), flush=True)


def _replaces_original(job: Job, photo: Photo) -> bool:
    if job.source != STREAM and job.source.is_file():
        return job.in_place
    # Where a pipe comes from shows only in what it brought.
    return job.image != STREAM and job.image.is_file() and job.image.read_bytes() == photo.stored


def _batches(photos: Iterable[tuple[Job, Photo]], device: torch.device) -> Iterator[Batch]:
    """Gather photos of one kind, and never hold many large ones."""

    def pixels(batch: Batch) -> int:
        return sum(photo.pixels[0].numel() for _, photo in batch)

    waiting: dict[object, Batch] = defaultdict(list)
    for job, photo in photos:
        waiting[kind(photo)].append((job, photo))
        fullest = max(waiting, key=lambda key: pixels(waiting[key]))
        full = pixels(waiting[fullest]) >= _BATCH_PIXELS.get(device.type, _BATCH_PIXELS["cpu"])
        if full or sum(map(pixels, waiting.values())) >= _WAITING_PIXELS:
            yield waiting.pop(fullest)
    yield from waiting.values()
