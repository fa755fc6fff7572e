"""The weights format: safetensors, with a version, a description and a checksum as metadata."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 4
Arrays = dict[str, np.ndarray]


def encode_weights(arrays: Arrays, description: dict[str, Any]) -> bytes:
    """The bytes of a weights file."""
    from safetensors.numpy import save

    header = {**description, "version": FORMAT_VERSION, "checksum": _checksum(arrays)}
    return save(arrays, {"torchpmp": json.dumps(header)})


def read_weights(path: str | Path) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and description in a weights file. Nothing is unpickled."""
    from safetensors import SafetensorError
    from safetensors.numpy import load

    remedy = "use a file that `torchpmp train` or `torchpmp.save_weights` wrote"
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such weights file; {remedy}")
    try:
        data = Path(path).read_bytes()  # safetensors cannot open a name that is not UTF-8
        arrays, table = load(data), json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        header = json.loads(table["__metadata__"]["torchpmp"])
        version, checksum = int(header["version"]), header.pop("checksum", None)
    except (SafetensorError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path}: damaged, or not torchpmp weights; {remedy}") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path}: format version {version} is too new; upgrade torchpmp")
    if checksum != _checksum(arrays):
        raise ValueError(f"{path}: damaged, as its checksum is wrong; restore it from a copy")
    return arrays, header


def _checksum(arrays: Arrays) -> int:
    return zlib.crc32(b"".join(name.encode() + arrays[name].tobytes() for name in sorted(arrays)))
