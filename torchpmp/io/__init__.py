"""Image files, for the command and the trainer. Not public: the names here may change."""

from .folders import find_photos
from .kernels import encode_kernel, read_kernel
from .photo import FORMATS, Photo, PhotoError, format_for
from .reading import read_photo
from .writing import encode_photo, to_rgb

__all__ = [
    "FORMATS",
    "Photo",
    "PhotoError",
    "encode_kernel",
    "encode_photo",
    "find_photos",
    "format_for",
    "read_kernel",
    "read_photo",
    "to_rgb",
]
