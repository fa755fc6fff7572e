"""Make one sharp photo from several shaken frames."""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

from .._atomic import write_atomically
from ..evaluation._figures import draw_panels
from ..io import Photo, check_writable, encode_photo, find_photos, read_photo, to_rgb, toned
from ..nn._burst import MOST_FRAMES, deblur_frames
from . import shared

_DROPPED = 0.1  # of a frame


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("frames", nargs="+", type=Path, metavar="FRAME", help="files of one size, or their folder")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="a file")
    shared.add_layer_arguments(parser, "auto")
    add("--reference", type=int, metavar="N", help="whose view to take, from 0 (the sharpest)")
    add("--smoothness", type=float, metavar="X", help="below 1 is sharper, above 1 smoother (1)")
    add(
        "--report", nargs="?", const=True, type=Path, metavar="PATH", help="a picture of the result"
    )
    add("--overwrite", action="store_true", help="replace existing files, but never a frame")


def run(options: argparse.Namespace) -> int:
    paths = [path for each in options.frames for path in _files(each)]
    if len(paths) > MOST_FRAMES:
        raise ValueError(f"a burst takes 1 to {MOST_FRAMES} frames, not {len(paths)}")
    output, report = options.output, options.report
    report = output.with_name(f"{output.name}.report.png") if report is True else report
    for path in filter(None, (output, report)):
        inputs = filter(None, (*paths, options.weights))
        if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
            raise ValueError(f"{path}: is an input too; write to another place")
        shared.check_output(path, options.overwrite)
    if report and report.resolve() == output.resolve():
        raise ValueError(f"{output}: the report would replace it; name another")

    layer = shared.build_layer(options, **_stated(options, first := read_photo(paths[0])))
    check_writable(first, output)
    device, layout = shared.choose_device(options.device), "{l_bar}{bar}| [{elapsed}<{remaining}]"
    frames, mask = (each.to(device) for each in _read(paths, first))
    with (
        tqdm(total=1.0, disable=None, leave=False, bar_format=layout) as bar,
        torch.inference_mode(),
    ):
        found = deblur_frames(
            layer.to(device),
            frames,
            mask,
            reference=options.reference,
            progress=lambda share: bar.update(share - bar.n),
        )
    del frames, mask

    photo, notes = read_photo(paths[int(found.reference)]), list[str]()
    pixels = toned(photo).back(found.image.cpu() * (first.peak / photo.peak))
    restored = replace(photo, pixels=pixels.where(photo.pixels.isfinite(), photo.pixels))
    data = encode_photo(restored, output, notes)
    if report:
        before, after = (to_rgb(each).pixels.nan_to_num() for each in (photo, restored))
        panels = {f"Frame {int(found.reference)}, the reference": before, "Result": after}
        for index, (kernel, share) in enumerate(zip(found.kernel.cpu(), found.share.tolist())):
            panels[f"Kernel {index}: {share:.0%} of the frame counted"] = kernel / kernel.max()
        shared.write_picture(report, draw_panels(panels, inches=5))
    write_atomically(output, data)

    dropped = [path for path, share in zip(paths, found.share.tolist()) if share < _DROPPED]
    for path in dropped:
        shared.say(f"{path}: dropped, as it shows another scene or its kernel was not found")
    for note in notes:
        shared.say(f"{output}: {note}")
    how = "restored" if found.confidence > 0 else "averaged, as no blur was found to undo,"
    used = f"{len(paths) - len(dropped)} of {len(paths)} frames"
    shared.tell(f"{how} from {used}, in the view of {paths[int(found.reference)]}")
    return 0


def _files(path: Path) -> list[Path]:
    return find_photos(path) if path.is_dir() else [path]


def _stated(options: argparse.Namespace, photo: Photo) -> dict[str, object]:
    """What the options state, and what the file does where they do not."""
    of_file = {"tone_curve": toned(photo).gamma, "bands": photo.bands > 0}
    stated = {k: v for k, v in of_file.items() if v and k not in dict(options.settings)}
    return stated | ({} if options.smoothness is None else {"smoothness": options.smoothness})


def _read(paths: list[Path], first: Photo) -> tuple[Tensor, Tensor]:
    """The frames on the first one's scale, and their masks. Only one file is held at a time."""
    frames = torch.empty(len(paths), *first.pixels.shape)
    mask = torch.ones(len(paths), 1, *first.pixels.shape[1:], dtype=torch.bool)
    for path, frame, counted in zip(paths, frames, mask):
        photo = read_photo(path)
        if photo.pixels.shape != frame.shape:
            own, other = ("×".join(map(str, x.shape[::-1])) for x in (photo.pixels, frame))
            raise ValueError(f"{path}: is {own}, but {paths[0]} is {other}; frames need one size")
        for note in photo.notes:
            shared.say(f"{path}: {note}")
        frame.copy_(toned(photo).pixels).mul_(photo.peak / first.peak)
        if photo.alpha is not None:
            counted.copy_(torch.from_numpy(photo.alpha > 0))
    return frames, mask
