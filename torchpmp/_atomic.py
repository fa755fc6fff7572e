"""Writing a file whole or not at all."""

import errno
import os
import secrets
import shutil
import stat
from contextlib import suppress
from pathlib import Path


def check_replaceable(path: Path) -> None:
    """A rename needs no permission from the file that it replaces, so ask here."""
    if path.exists() and not (path.stat().st_mode & stat.S_IWUSR and os.access(path, os.W_OK)):
        raise PermissionError(errno.EACCES, "is read-only; write to another place", str(path))


def write_atomically(path: str | Path, data: bytes) -> None:
    """Write beside `path`, then rename. An interrupt or a full disk leaves `path` as it was.

    The new file gets the old one's owner, permissions and extended attributes.
    """
    path = Path(path)
    check_replaceable(path)
    partial = path.with_name(f".torchpmp-{secrets.token_hex(6)}.part")
    try:
        with partial.open("xb") as file:
            if path.is_file():
                # Only root may give a file away, and Windows has no `chown`.
                with suppress(OSError, AttributeError):
                    os.chown(partial, -1, path.stat().st_gid)
                    os.chown(partial, path.stat().st_uid, -1)
                shutil.copystat(path, partial)  # first, so that the write sets the time
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)
