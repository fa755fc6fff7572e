"""Image files, for the command and the trainer. Not public: the names here may change."""

from .curves import toned
from .folders import PairFiles, find_pairs, find_photos, holds_pairs, pair_folders, survey
from .kernels import check_field, encode_kernel, read_field, read_kernel, read_mask
from .photo import FORMATS, STREAM, Photo, PhotoError, format_for, on_one_scale
from .reading import read_photo
from .writing import check_writable, encode_photo, to_rgb

__all__ = [
    "FORMATS",
    "STREAM",
    "PairFiles",
    "Photo",
    "PhotoError",
    "check_field",
    "check_writable",
    "encode_kernel",
    "encode_photo",
    "find_pairs",
    "find_photos",
    "format_for",
    "holds_pairs",
    "on_one_scale",
    "pair_folders",
    "read_field",
    "read_kernel",
    "read_mask",
    "read_photo",
    "survey",
    "to_rgb",
    "toned",
]
