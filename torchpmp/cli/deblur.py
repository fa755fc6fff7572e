"""Restore shaken photos."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import distributed

from .._atomic import write_atomically
from ..evaluation._figures import report_figure
from ..io import (
    Photo,
    check_writable,
    encode_kernel,
    encode_photo,
    find_unsupported,
    format_for,
    read_field,
    read_mask,
    read_photo,
    to_rgb,
    toned,
)
from . import shared
from .jobs import Job, plan_jobs
from .progress import PhotoBar
from .solving import Result, Solver

_BATCH_PIXELS = {"cpu": 2**19, "cuda": 2**23}
_WAITING_PIXELS = 2**24
_RESTORED = 0.75  # of a photo; the rest is as a rule too bare to show a blur
_OUTCOMES = ("restored", "partly restored", "left unchanged", "skipped", "failed")

Batch = list[tuple[Job, Photo]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photos", nargs="+", type=Path, metavar="PHOTO", help="files or folders")
    add("-o", "--output", required=True, metavar="OUT", help="a file, or a folder for many")
    shared.add_layer_arguments(parser, "auto")
    add("--smoothness", type=float, metavar="X", help="below 1 is sharper, above 1 smoother (1)")
    add("--night", action="store_true", help="deconvolve by Richardson–Lucy; seldom needed")
    add("--force", action="store_true", help="deconvolve in full, however low the confidence")
    add("--kernel", type=Path, metavar="FILE", help="a known kernel or field: a picture or .npy")
    add("--mask", type=Path, metavar="FILE", help="a picture, white where the pixels count")
    add("--save-kernel", type=Path, metavar="PATH", help="a picture or .npy, or a folder for many")
    add(
        "--report",
        nargs="?",
        const=True,
        type=Path,
        metavar="PATH",
        help="a picture of before, after, kernels and a crop (beside the output)",
    )
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace existing files")
    existing.add_argument("--skip-existing", action="store_true", help="skip photos that are done")


def run(options: argparse.Namespace) -> int:
    overrides = {
        **({} if options.smoothness is None else {"smoothness": options.smoothness}),
        **({"deconvolution": "saturated"} if options.night else {}),
        **({"fall_back": False} if options.force or options.kernel else {}),
    }
    layer = shared.build_layer(options, **overrides)
    field = read_field(options.kernel) if options.kernel else None
    mask = read_mask(options.mask) if options.mask else None
    jobs = plan_jobs(options.photos, options.output, options.save_kernel, options.report)
    unsupported = [p for path in options.photos if path.is_dir() for p in find_unsupported(path)]

    with shared.processes(options.device) as process, torch.inference_mode():
        mine = jobs[process.rank :: process.world_size]
        with PhotoBar(layer, len(mine), hidden=process.rank > 0) as bar:
            worker = _Worker(Solver(layer.to(process.device), field, mask, process.device), bar)
            for batch in _batches(worker.read(mine, options), process.device):
                worker.restore(batch)
        counts = torch.tensor([worker.outcomes[name] for name in _OUTCOMES], device=process.device)
        # This also holds back a failure, on which torchrun would end the other processes.
        if process.world_size > 1:
            distributed.all_reduce(counts)
    totals = dict(zip(_OUTCOMES, counts.tolist()))
    kinds = " ".join(sorted({path.suffix.lower() for path in unsupported}))
    totals[f"not supported ({kinds})"] = len(unsupported)
    if process.rank == 0 and not (len(jobs) == 1 and totals["failed"]):
        print(", ".join(f"{count} {name}" for name, count in totals.items() if count), flush=True)
    return 1 if totals["failed"] else 0


class _Worker:
    """Does jobs, and counts how they end. One photo's failure never stops another."""

    def __init__(self, solver: Solver, bar: PhotoBar) -> None:
        self.solver, self.bar = solver, bar
        self.outcomes: Counter[str] = Counter()

    def read(self, jobs: list[Job], options: argparse.Namespace) -> Iterator[tuple[Job, Photo]]:
        for job in jobs:
            if options.skip_existing and job.image.is_file():
                self._end("skipped")
                continue
            try:
                photo = read_photo(job.source)
                check_writable(photo, job.image)
                # The image is written last, so extras alone are unfinished work.
                for path in job.outputs:
                    shared.check_output(path, options.overwrite or options.skip_existing)
            except shared.USER_ERRORS as error:
                self._fail(error)
            else:
                yield job, photo

    def restore(self, batch: Batch) -> None:
        self.bar.start(len(batch))
        try:
            results = self.solver.solve([photo for _, photo in batch])
        except shared.USER_ERRORS as error:
            for job, _ in batch:
                self._fail(ValueError(f"{job.source}: {str(error) or 'out of memory'}"))
            return
        for (job, photo), result in zip(batch, results):
            try:
                notes = _write(job, photo, result)
            except shared.USER_ERRORS as error:
                self._fail(error)
                continue
            outcome, reason = _outcome(result)
            for note in [*notes, *reason]:
                shared.say(f"{job.source}: {note}")
            self._end(outcome)

    def _fail(self, error: BaseException) -> None:
        shared.complain(error)
        self._end("failed")

    def _end(self, outcome: str) -> None:
        self.outcomes[outcome] += 1
        self.bar.finish_one()


def _outcome(result: Result) -> tuple[str, list[str]]:
    """How a photo ended, and why, unless all went well."""
    if result.confidence >= _RESTORED:
        return "restored", []
    if result.confidence > 0:
        outcome, why = "partly restored", f"only {result.confidence:.0%} of it shows this shake"
    else:
        why = "it is already sharp" if result.already_sharp else "no kernel was found for its blur"
        outcome = "left unchanged"
    return outcome, [f"{outcome}, as {why}; --force deconvolves it all the same"]


def _batches(photos: Iterable[tuple[Job, Photo]], device: torch.device) -> Iterator[Batch]:
    """Gather photos of one shape and one stated tone curve, and never hold many large ones."""

    def pixels(batch: Batch) -> int:
        return sum(photo.pixels[0].numel() for _, photo in batch)

    waiting: dict[object, Batch] = defaultdict(list)
    for job, photo in photos:
        waiting[photo.pixels.shape, toned(photo).gamma].append((job, photo))
        fullest = max(waiting, key=lambda kind: pixels(waiting[kind]))
        full = pixels(waiting[fullest]) >= _BATCH_PIXELS.get(device.type, _BATCH_PIXELS["cpu"])
        if full or sum(map(pixels, waiting.values())) >= _WAITING_PIXELS:
            yield waiting.pop(fullest)
    yield from waiting.values()


def _write(job: Job, photo: Photo, result: Result) -> list[str]:
    """Write a job's outputs, and return what the user should know of them."""
    restored, notes = replace(photo, pixels=result.image), list(photo.notes)
    # Encoding an unchanged JPEG again would only cost it quality.
    if result.confidence == 0 and format_for(job.image) == photo.format:
        data, notes = job.source.read_bytes(), []
    else:
        data = encode_photo(restored, job.image, notes)
    if job.kernel:
        write_atomically(job.kernel, encode_kernel(result.field, job.kernel))
    if job.report:
        before, after = (to_rgb(each).pixels.nan_to_num() for each in (photo, restored))
        shared.write_picture(job.report, report_figure(before, after, result.field))
    write_atomically(job.image, data)
    return notes
