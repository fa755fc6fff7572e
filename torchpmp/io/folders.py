"""Finding the photos in a folder."""

import os
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from .photo import FORMATS, HEADER_BYTES, STREAM, sniff

# Many are TIFF inside, but what a TIFF reader finds in them is a thumbnail.
RAW_SUFFIXES = {".dng", ".nef", ".nrw", ".cr2", ".cr3", ".crw", ".arw", ".pef", ".srw", ".3fr"}
RAW_SUFFIXES |= {".erf", ".iiq", ".raf", ".orf", ".rw2", ".rwl", ".x3f", ".mrw", ".sr2", ".raw"}
_OTHER_PICTURES = {".gif", ".jp2", ".j2k", ".jxr", ".exr", ".hdr", ".psd", ".tga", ".pcx", ".ico"}
_OTHER_PICTURES |= {".pbm", ".pgm", ".ppm", ".pnm", ".pfm", ".qoi", ".dds", ".dcm", ".fits"}


class Survey(NamedTuple):
    """Every file at any depth of a folder, sorted."""

    photos: list[Path]  # by name or by content; and folders that cannot be listed, to be reported
    unsupported: list[Path]  # pictures by their names, in formats that cannot be read
    ignored: list[Path]  # other files, hidden ones, and links that lead back up


def survey(folder: Path) -> Survey:
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder}: no such folder")
    found = Survey([], [], [])

    def visit(path: Path, above: set[Path]) -> None:
        for entry in sorted(path.iterdir()):
            entry = entry.absolute() if entry == STREAM else entry
            if entry.name.startswith(".") or (os.path.isdir(entry) and entry.resolve() in above):
                found.ignored.append(entry)
            elif os.path.isdir(entry):
                try:
                    visit(entry, {*above, entry.resolve()})
                except PermissionError:
                    found.photos.append(entry)
            elif _is_photo(entry):
                found.photos.append(entry)
            else:
                picture = entry.suffix.lower() in RAW_SUFFIXES | _OTHER_PICTURES
                (found.unsupported if picture else found.ignored).append(entry)

    visit(folder, {folder.resolve(), *folder.resolve().parents})
    return found


def find_photos(folder: Path) -> list[Path]:
    return [path for path in survey(folder).photos if os.path.isfile(path)]


def _is_photo(path: Path) -> bool:
    if os.path.exists(path) and not os.path.isfile(path):  # reading a pipe would never end
        return False
    if path.suffix.lower() in FORMATS.keys() | RAW_SUFFIXES:
        return path.suffix.lower() in FORMATS
    try:
        with path.open("rb") as file:
            return sniff(file.read(HEADER_BYTES)) is not None
    except OSError:
        return False


class PairFiles(NamedTuple):
    blurred: Path
    sharp: Path
    kernel: Path | None


def holds_pairs(folder: Path) -> bool:
    return (folder / "blurred").is_dir() and (folder / "sharp").is_dir()


def pair_folders(folder: Path) -> list[dict[str, Path]]:
    """The photos of `blurred/` by name, and under the same names their partners and kernels."""
    blurred, *others = (_by_stem(folder / part) for part in ("blurred", "sharp", "kernels"))
    found: list[dict[str, Path]] = [{}, {}, {}]
    for stem, namesakes in blurred.items():
        for path in namesakes:
            name = path.relative_to(folder / "blurred")
            key = (name if namesakes[1:] else name.with_suffix("")).as_posix()
            found[0][key] = path
            for partners, files in zip(found[1:], others):
                if stem in files:
                    partners[key] = _partner(path, namesakes, files[stem])
    return found


def _by_stem(root: Path) -> dict[str, list[Path]]:
    """The files under `root`, by their paths without extension or case."""
    groups = defaultdict(list)
    arrays = sorted(root.rglob("*.npy")) if root.name == "kernels" else []
    for path in [*find_photos(root), *arrays] if root.is_dir() else []:
        groups[str(path.relative_to(root).with_suffix("")).casefold()].append(path)
    return groups


def _partner(path: Path, namesakes: list[Path], candidates: list[Path]) -> Path:
    """The candidate that this file matches, and no other: by its stem, or else its whole name."""
    for key in (lambda file: file.stem.casefold(), lambda file: file.stem, lambda file: file.name):
        ours, theirs = (
            [x for x in side if key(x) == key(path)] for side in (namesakes, candidates)
        )
        if len(ours) == len(theirs) == 1:
            return theirs[0]
    others = ", ".join(str(each) for each in (*namesakes, *candidates) if each != path)
    raise ValueError(
        f"{path}: its partner is ambiguous among {others}; give each pair its own name"
    )


def find_pairs(folder: Path) -> list[PairFiles]:
    """Each blurred photo with its sharp one, and its kernel if there is one."""
    if not holds_pairs(folder):
        raise NotADirectoryError(f"{folder}: pairs need the folders blurred/ and sharp/ in it")
    blurred, sharp, kernels = pair_folders(folder)
    for name in sorted(blurred.keys() - sharp.keys()):
        raise ValueError(f"{blurred[name]}: has no partner in {folder / 'sharp'}; add or remove it")
    if not blurred:
        raise ValueError(f"no photos in {folder / 'blurred'}")
    return [PairFiles(path, sharp[name], kernels.get(name)) for name, path in blurred.items()]
