"""What an unfinished run has written among its own inputs, so that no photo is deblurred twice."""

import hashlib
import os
from pathlib import Path

NAME = ".torchpmp-unfinished"


class Journal:
    """A hidden file in the output folder, with the checksum of each file written there."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / NAME
        self.resumed = os.path.isfile(self.path)
        self.checksums = set(self.path.read_bytes().split()) if self.resumed else set()

    def holds(self, path: Path) -> bool:
        """Whether an earlier run wrote this file."""
        if not (self.checksums and os.path.isfile(path) and os.access(path, os.R_OK)):
            return False
        return _checksum(path.read_bytes()) in self.checksums

    def record(self, data: bytes) -> None:
        """Call this before writing `data`, so that no interrupt can fall between the two."""
        with self.path.open("ab") as file:
            file.write(b"\n" + _checksum(data))
            file.flush()
            os.fsync(file.fileno())

    def finish(self) -> None:
        self.path.unlink(missing_ok=True)


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()
