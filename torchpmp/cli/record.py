"""The checksums of results that lie among photos, so that no result is taken for a photo.

They are in a hidden file in each such folder. It only grows, and says nothing of names or runs,
so it stays true whatever is interrupted, repeated or copied back.
"""

import os
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

RECORD = ".torchpmp-results"
_OLD_RECORD = ".torchpmp-unfinished"  # in the same format, for all folders below its own


def recorded(paths: list[Path]) -> set[Path]:
    """Those of the files whose content is a result."""
    records = {path.absolute().with_name(RECORD) for path in paths}
    records |= {folder / _OLD_RECORD for path in records for folder in path.parents}
    known = {line for path in filter(os.path.isfile, records) for line in path.read_bytes().split()}
    readable = [path for path in paths if os.path.isfile(path) and os.access(path, os.R_OK)]
    return {path for path in readable if known and _checksum(path.read_bytes()) in known}


def record(path: Path, data: bytes, folders: set[Path]) -> None:
    """Add `data` to the record beside `path`, if there is one. Each of `folders` gets one.

    Call this before writing `data`, so that an interrupt between the two does no harm.
    """
    for folder in list(folders):
        with suppress(OSError):  # it may be read-only, or not made yet
            (folder / RECORD).touch()
            folders.remove(folder)
    if path.parent in folders or path.with_name(RECORD).exists():
        with path.with_name(RECORD).open("ab") as file:
            file.write(b"\n" + _checksum(data))
            file.flush()
            os.fsync(file.fileno())


def _checksum(data: bytes) -> bytes:
    return sha256(data).hexdigest().encode()
