"""Files that are a row of segments or chunks, and new pixels among the parts of an old one."""

from enum import Enum, auto
from typing import Any, NamedTuple


class Role(Enum):
    PIXELS = auto()  # is replaced
    METADATA = auto()  # is carried over, and can go to other formats
    EXTRA = auto()  # is carried over
    TIED = auto()  # is true only of the old pixels


class Part(NamedTuple):
    name: str
    data: bytes  # with its header
    role: Role


def name_of(kind: bytes, noun: str) -> str:
    """Fit for a terminal, whatever the file holds."""
    return f"{repr(kind.strip())[2:-1]} {noun}"


def trailer(data: bytes) -> Part:
    """Whatever follows the end of the picture, such as a video. Zeros are only padding."""
    return Part("trailing bytes", data, Role.EXTRA if data.strip(b"\0") else Role.METADATA)


def inventory(parts: list[Part]) -> dict[str, Any]:
    """The fields of a `Photo` that name its parts."""
    return {
        "extras": tuple(part.name for part in parts if part.role is Role.EXTRA),
        "lost": tuple(part.name for part in parts if part.role is Role.TIED),
    }


def transplant(old: list[Part], new: list[Part]) -> bytes:
    """The old parts that stay valid, with the new pixels where the old ones ended."""
    end = max(index for index, part in enumerate(old) if part.role is Role.PIXELS)
    before, after = (
        [part for part in side if part.role in (Role.METADATA, Role.EXTRA)]
        for side in (old[:end], old[end:])
    )
    pixels = [part for part in new if part.role is Role.PIXELS]
    return b"".join(part.data for part in before + pixels + after)
