"""The benchmarks as they lie on disk."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import KernelSize
from ..io import Photo, find_photos, on_one_scale, pair_folders, read_photo, to_rgb
from ._protocols import Protocol, cropped, gain_and_shift

_KOHLER_SIZES = (*[41] * 7, 121, 125, 151, 75, 41)  # those that Wen et al. used
_LAI_SIZES = (31, 51, 55, 75)
# The published sums of squared error of true-kernel deconvolutions, by scene and kernel.
_LEVIN_REFERENCE = (
    (33.2452, 37.8673, 26.1407, 48.3362, 21.0029, 15.8103, 20.6043, 26.1233),
    (48.3678, 51.6701, 42.9596, 72.8446, 27.9074, 20.3612, 39.6822, 40.9937),
    (31.8456, 36.5485, 18.6523, 39.4669, 14.8198, 10.0371, 13.1905, 23.4166),
    (30.0886, 44.1580, 15.3129, 39.8219, 15.4713, 17.9402, 14.8388, 23.1270),
)


class Case(NamedTuple):
    name: str
    blurred_file: Path
    sharp_file: Path | None
    kernel_size: KernelSize
    protocol: Protocol
    kernel_file: Path | None = None
    reference_error: float | None = None

    def images(self) -> tuple[Tensor, Tensor]:
        """Blurred and sharp, each (1, C, H, W)."""
        assert self.sharp_file is not None
        photos = on_one_scale([_read(self.blurred_file, "y"), _read(self.sharp_file, "x")])
        blurred, sharp = (photo.pixels[None] for photo in photos)
        if blurred.shape[-2:] != sharp.shape[-2:]:
            raise ValueError(f"{self.blurred_file} and {self.sharp_file} differ in size")
        return blurred, sharp


def find_cases(name: str, folder: Path, pattern: str = "") -> tuple[list[Case], list[str]]:
    """The set's cases whose names match `pattern`, and warnings about what is missing."""
    cases, size, layout = DATASETS[name]
    found = list(cases(folder)) if folder.is_dir() else []
    whole = [case for case in found if case.sharp_file]
    if not whole:
        raise FileNotFoundError(f"no {name} cases in {folder}: expected {layout}")
    warnings = [
        f"{case.name} has no sharp image, and is left out" for case in found if not case.sharp_file
    ]
    if len(whole) < size:
        warnings.append(
            f"{folder} holds {len(whole)} of the {size} {name} cases, "
            "so the means are not comparable with published ones"
        )
    try:
        chosen = [case for case in whole if re.search(pattern, case.name)]
    except re.error as error:
        raise ValueError(f"{pattern!r} is not a regular expression: {error}") from error
    if not chosen:
        raise ValueError(f"no case matches {pattern!r}; the names are like {whole[0].name}")
    return chosen, warnings


def _levin(folder: Path) -> Iterator[Case]:
    files = {path.stem.lower(): path for path in folder.rglob("*") if path.suffix.lower() == ".mat"}
    for path, scene, kernel in _matching(files, r"im0([1-8])_(?:ker|flit)0([1-8])"):
        reference = _LEVIN_REFERENCE[(int(scene) - 1) % 4][int(kernel) - 1]
        yield Case(path.stem, path, path, 31, cropped(15, 5), reference_error=reference)


def _kohler(folder: Path) -> Iterator[Case]:
    files = _by_name(folder)
    for path, scene, kernel in _matching(files, r"blurry([1-4])_([1-9]|1[0-2])"):
        sharp = files.get(f"groundtruth{scene}") or files.get(f"groundtruth{scene}_1_1")
        yield Case(path.stem, path, sharp, _KOHLER_SIZES[int(kernel) - 1], gain_and_shift)


def _sun(folder: Path) -> Iterator[Case]:
    files = _by_name(folder)
    for path, scene, kernel in _matching(files, r"(\d+)_([1-8])_blurred"):
        sharp = files.get(f"img{scene}_groundtruth_img")
        truth = files.get(f"kernel{kernel}_groundtruth_kernel")
        yield Case(path.stem, path, sharp, 31, cropped(50, 10), truth)


def _lai(folder: Path) -> Iterator[Case]:
    files = _by_name(folder)
    for path, scene, kernel in _matching(files, r"(\w+)_kernel_0([1-4])"):
        size, truth = _LAI_SIZES[int(kernel) - 1], files.get(f"kernel_0{kernel}")
        yield Case(path.stem, path, files.get(scene), size, cropped(40, 20), truth)


def _pairs(folder: Path) -> Iterator[Case]:
    blurred, sharp, kernels = pair_folders(folder)
    for name, path in blurred.items():
        yield Case(name, path, sharp.get(name), "auto", cropped(15, 10), kernels.get(name))


def _by_name(folder: Path) -> dict[str, Path]:
    return {path.stem.lower(): path for path in find_photos(folder)}


def _matching(files: dict[str, Path], pattern: str) -> list[tuple[Path, str, str]]:
    """Each matching file with its scene and kernel, in their natural order."""
    matches = filter(None, map(partial(re.fullmatch, pattern), files))
    ordered = sorted(matches, key=lambda match: (match[1].zfill(4), int(match[2])))
    return [(files[match[0]], match[1], match[2]) for match in ordered]


def _read(path: Path, variable: str) -> Photo:
    if path.suffix.lower() != ".mat":
        photo = read_photo(path)
        return to_rgb(photo) if len(photo.pixels) == 4 else photo
    from scipy.io import loadmat

    try:
        return Photo(torch.from_numpy(loadmat(path)[variable]).float()[None].contiguous())
    except Exception as error:  # SciPy raises all sorts on a damaged file
        raise ValueError(f"{path}: damaged, or it lacks the image {variable!r}") from error


# Each set's reader, its number of cases, and how it lies on disk.
DATASETS = {
    "levin": (_levin, 32, "im01_ker01.mat and so on"),
    "kohler": (_kohler, 48, "Blurry1_1.png and so on, with GroundTruth1.png and so on"),
    "sun": (_sun, 640, "1_1_blurred.png and so on, with img1_groundtruth_img.png and so on"),
    "lai": (_lai, 100, "manmade_01_kernel_01.png and so on, with manmade_01.png and so on"),
    "pairs": (_pairs, 0, "folders blurred/ and sharp/ whose files have the same names"),
}
