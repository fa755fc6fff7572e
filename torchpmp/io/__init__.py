"""Image files, for the command and the trainer. Not public: the names here may change."""

from .folders import PairFiles, find_pairs, find_photos, holds_pairs
from .kernels import encode_kernel, read_kernel
from .photo import FORMATS, Photo, PhotoError, format_for
from .reading import read_photo
from .writing import encode_photo, to_rgb

__all__ = [
    "FORMATS",
    "PairFiles",
    "Photo",
    "PhotoError",
    "encode_kernel",
    "encode_photo",
    "find_pairs",
    "find_photos",
    "format_for",
    "holds_pairs",
    "read_kernel",
    "read_photo",
    "to_rgb",
]
