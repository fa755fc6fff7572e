"""Restore shaken photos."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, distributed
from tqdm import tqdm

from .._atomic import write_atomically
from ..evaluation._figures import report_figure
from ..io import Photo, encode_kernel, encode_photo, format_for, read_kernel, read_photo, to_rgb
from ..nn import PMPDeblur
from . import shared
from .jobs import Job, plan_jobs

_BATCH_PIXELS = {"cpu": 2**19, "cuda": 2**23}
_WAITING_PIXELS = 2**24
_OUTCOMES = ("restored", "partly restored", "left unchanged", "skipped", "failed")

Batch = list[tuple[Job, Photo]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("photos", nargs="+", type=Path, metavar="PHOTO", help="files or folders")
    add("-o", "--output", required=True, metavar="OUT", help="a file, or a folder for many")
    shared.add_layer_arguments(parser, "auto")
    add("--smoothness", type=float, metavar="X", help="below 1 is sharper, above 1 smoother (1)")
    add("--night", action="store_true", help="deconvolve for clipped lights in the dark")
    add("--force", action="store_true", help="deconvolve in full, however low the confidence")
    add("--kernel", type=Path, metavar="FILE", help="use this known kernel: a picture or .npy")
    add("--save-kernel", type=Path, metavar="PATH", help="a picture or .npy, or a folder for many")
    add(
        "--report",
        nargs="?",
        const=True,
        type=Path,
        metavar="PATH",
        help="a picture of before, after, kernel and patch minima (beside the output)",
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
    kernel = read_kernel(options.kernel) if options.kernel else None
    jobs = plan_jobs(options.photos, options.output, options.save_kernel, options.report)

    with shared.processes(options.device) as process, torch.inference_mode():
        mine = jobs[process.rank :: process.world_size]
        hidden = True if process.rank else None  # None shows the bar on a terminal only
        with tqdm(total=len(mine), unit="photo", disable=hidden, leave=False) as bar:
            worker = _Worker(layer.to(process.device), kernel, process.device, bar)
            for batch in _batches(worker.read(mine, options), process.device):
                worker.restore(batch)
        counts = torch.tensor([worker.outcomes[name] for name in _OUTCOMES], device=process.device)
        # This also holds back a failure, on which torchrun would end the other processes.
        if process.world_size > 1:
            distributed.all_reduce(counts)
    totals = dict(zip(_OUTCOMES, counts.tolist()))
    if process.rank == 0 and not (len(jobs) == 1 and totals["failed"]):
        print(", ".join(f"{count} {name}" for name, count in totals.items() if count), flush=True)
    return 1 if totals["failed"] else 0


class _Worker:
    """Does jobs, and counts how they end. One photo's failure never stops another."""

    def __init__(
        self, layer: PMPDeblur, kernel: Tensor | None, device: torch.device, bar: tqdm
    ) -> None:
        self.layer, self.kernel, self.device, self.bar = layer, kernel, device, bar
        self.outcomes: Counter[str] = Counter()

    def read(self, jobs: list[Job], options: argparse.Namespace) -> Iterator[tuple[Job, Photo]]:
        for job in jobs:
            if options.skip_existing and job.image.is_file():
                self._end("skipped")
                continue
            try:
                photo = read_photo(job.source)
                # The image is written last, so extras alone are unfinished work.
                for path in job.outputs:
                    shared.check_output(path, options.overwrite or options.skip_existing)
            except shared.USER_ERRORS as error:
                self._fail(error)
            else:
                yield job, photo

    def restore(self, batch: Batch) -> None:
        try:
            results = self._solve([photo.pixels for _, photo in batch])
        except shared.USER_ERRORS as error:
            for job, _ in batch:
                self._fail(ValueError(f"{job.source}: {error}"))
            return
        for (job, photo), (image, kernel, trust) in zip(batch, results):
            try:
                _write(job, photo, image, kernel, unchanged=trust == 0)
            except shared.USER_ERRORS as error:
                self._fail(error)
                continue
            outcome = (
                "left unchanged" if trust == 0 else "partly restored" if trust < 0.9 else "restored"
            )
            if outcome != "restored":
                shared.say(
                    f"{job.source}: {outcome}, as it is sharp or no single shake explains its blur "
                    f"(confidence {trust:.2f}); --force deconvolves it all the same"
                )
            self._end(outcome)

    def _solve(self, pixels: list[Tensor]) -> list[tuple[Tensor, Tensor, float]]:
        blurred = (torch.stack(pixels) if pixels[1:] else pixels[0][None]).to(self.device)
        if self.kernel is None:
            images, kernels = result = self.layer.deblur(blurred)
            trust = result.confidence
            assert trust is not None
        else:
            kernels = self.kernel.to(self.device).expand(len(blurred), -1, -1, -1)
            images, trust = self.layer.deconvolver(blurred, kernels), torch.ones(len(blurred))
        return list(zip(images.cpu(), kernels.cpu(), trust.tolist()))

    def _fail(self, error: BaseException) -> None:
        shared.complain(error)
        self._end("failed")

    def _end(self, outcome: str) -> None:
        self.outcomes[outcome] += 1
        self.bar.update()


def _batches(photos: Iterable[tuple[Job, Photo]], device: torch.device) -> Iterator[Batch]:
    """Gather photos of one shape, and never hold many large ones."""

    def pixels(batch: Batch) -> int:
        return sum(photo.pixels[0].numel() for _, photo in batch)

    waiting: dict[torch.Size, Batch] = defaultdict(list)
    for job, photo in photos:
        waiting[photo.pixels.shape].append((job, photo))
        fullest = max(waiting, key=lambda shape: pixels(waiting[shape]))
        full = pixels(waiting[fullest]) >= _BATCH_PIXELS.get(device.type, _BATCH_PIXELS["cpu"])
        if full or sum(map(pixels, waiting.values())) >= _WAITING_PIXELS:
            yield waiting.pop(fullest)
    yield from waiting.values()


def _write(job: Job, photo: Photo, image: Tensor, kernel: Tensor, unchanged: bool) -> None:
    result = replace(photo, pixels=image)
    # Encoding an unchanged JPEG again would only cost it quality.
    same = unchanged and format_for(job.image) == photo.format
    data = job.source.read_bytes() if same else encode_photo(result, job.image)
    if job.kernel:
        write_atomically(job.kernel, encode_kernel(kernel, job.kernel))
    if job.report:
        figure = report_figure(to_rgb(photo).pixels, to_rgb(result).pixels, kernel)
        shared.write_picture(job.report, figure)
    write_atomically(job.image, data)
