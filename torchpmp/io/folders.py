"""Finding the photos in a folder."""

from pathlib import Path

from .photo import FORMATS, sniff

# These are TIFF inside, but what a TIFF reader finds in them is a thumbnail.
RAW_SUFFIXES = {".dng", ".nef", ".nrw", ".cr2", ".arw", ".pef", ".srw", ".3fr", ".erf", ".iiq"}


def find_photos(folder: Path) -> list[Path]:
    """Files at any depth that are photos by name or by content, sorted. Hidden ones are left."""
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder}: no such folder")
    return sorted(
        path
        for path in folder.rglob("*")
        if path.is_file()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and (path.suffix.lower() in FORMATS or _looks_like_photo(path))
    )


def _looks_like_photo(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix.lower() not in RAW_SUFFIXES and sniff(file.read(32)) is not None
    except OSError:
        return False
