"""EXIF: turning pixels upright, and keeping the tags that still apply."""

import warnings
from contextlib import suppress

import numpy as np
from PIL import Image
from PIL.ExifTags import IFD, Base

_DESCRIPTIVE = (
    Base.DocumentName,
    Base.ImageDescription,
    Base.Make,
    Base.Model,
    Base.Software,
    Base.DateTime,
    Base.Artist,
    Base.HostComputer,
    Base.Copyright,
    Base.Rating,
    Base.RatingPercent,
    Base.XResolution,
    Base.YResolution,
    Base.ResolutionUnit,
    Base.XPTitle,
    Base.XPComment,
    Base.XPAuthor,
    Base.XPKeywords,
    Base.XPSubject,
)
# The stored size may have turned, and the pointer would lead nowhere.
_OUTDATED = (Base.ExifImageWidth, Base.ExifImageHeight, IFD.Interop)


def upright(samples: np.ndarray, orientation: object) -> np.ndarray:
    """(H, W, C) samples as a viewer would show them."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    return samples[::-1] if orientation in (3, 4, 7, 8) else samples


def lasting_tags(exif: Image.Exif) -> Image.Exif:
    """The tags about the shot, without those about how its pixels were stored."""
    kept = Image.Exif()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kept.update({tag: exif[tag] for tag in _DESCRIPTIVE if _writable({tag: exif.get(tag)})})
        for group in (IFD.Exif, IFD.GPSInfo):
            with suppress(Exception):  # broken EXIF is common, and no reason to refuse a photo
                tags = exif.get_ifd(group).items()
                good = {t: v for t, v in tags if t not in _OUTDATED and _writable({group: {t: v}})}
                if good:
                    kept[group] = good
    return kept


def _writable(tags: dict[int, object]) -> bool:
    trial = Image.Exif()
    trial.update(tags)
    with suppress(Exception):
        return None not in tags.values() and bool(trial.tobytes())
    return False
