"""From photos as their files hold them to the layer, and back."""

import math
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import as_field
from .._stated import Stated
from ..functional._validity import is_mosaic
from ..io import Photo, toned
from ..nn import PMPDeblur
from ..photo.preprocessing import preprocess
from ..photo.scoring.assessment import with_tone_curve
from .shared import memory_errors

_MOSAIC = "it is a sensor's colour mosaic; demosaic it first"
_TENSORS = "image", "field", "mask"


class Result(NamedTuple):
    image: Tensor
    field: Tensor  # (rows, columns, h, w)
    tone_curve: float
    noise: float
    value_range: list[list[float]]  # each channel's black, and then each one's white
    mask: Tensor  # (H, W)
    confidence: float = 1
    already_sharp: bool = False
    expected_gain: float = math.nan
    refusal: str | None = None  # why it was not even tried
    unit: float = 1  # the file's value that the noise and the range have as 1


def kind(photo: Photo) -> object:
    """What the photos of one batch have in common."""
    return photo.pixels.shape, photo.bands, toned(photo).gamma


class Solver:
    """A layer, with perhaps a known field of kernels and a mask for all photos."""

    def __init__(
        self, layer: PMPDeblur, field: Tensor | None, mask: Tensor | None, device: torch.device
    ) -> None:
        self.layer, self.field, self.mask, self.device = layer, field, mask, device
        self.layers = {layer.settings: layer}

    def solve(self, photos: list[Photo]) -> list[Result]:
        """Photos of one `kind`. If memory runs out, half at a time."""
        with suppress(MemoryError), memory_errors():
            return self._solve(photos)
        if len(photos) == 1:
            raise MemoryError("out of memory; try --preset fast, or --device cpu")
        half = len(photos) // 2
        return self.solve(photos[:half]) + self.solve(photos[half:])

    def _solve(self, photos: list[Photo]) -> list[Result]:
        tones = [toned(photo) for photo in photos]
        layer = self._layer_for(tones[0].gamma, photos[0].bands > 0)
        blurred = (
            torch.stack([each.pixels for each in tones]) if tones[1:] else tones[0].pixels[None]
        )
        blurred = blurred.to(self.device)
        mask = torch.stack(list(map(self._counted, photos))).to(self.device)

        if self.field is None:
            deblurred = layer.deblur(blurred, mask)
            found = {"image": deblurred.image, **vars(deblurred)}
        else:
            field = as_field(self.field.to(self.device), blurred)
            given = preprocess(blurred, layer.settings, Stated.of(blurred, layer.settings, mask))
            given = with_tone_curve(layer.scorer, given, field, layer.settings)
            images = layer.deconvolver(blurred, field, preprocessed=given)
            found = {"image": images, "tone_curve": given.curve.flatten(), **given.facts()}
            found["field"] = self.field.expand(len(photos), -1, -1, -1, -1)
        found["mask"] = found["mask"][:, 0]
        columns = [
            each.cpu() if name in _TENSORS else each.tolist() for name, each in found.items()
        ]
        results = [Result(**dict(zip(found, row))) for row in zip(*columns)]
        results = [
            result._replace(confidence=0, refusal=_MOSAIC) if mosaic else result
            for result, mosaic in zip(results, is_mosaic(blurred).flatten().tolist())
        ]
        return [
            # In a file, NaN marks where there is no data.
            result._replace(
                image=tone.back(result.image).where(photo.pixels.isfinite(), photo.pixels),
                unit=photo.unit,
            )
            for result, tone, photo in zip(results, tones, photos)
        ]

    def _layer_for(self, tone_curve: float | None, bands: bool) -> PMPDeblur:
        """The layer, or a copy of it with what a file states. What the user stated comes first."""
        settings = replace(self.layer.settings, bands=self.layer.settings.bands or bands)
        if tone_curve and settings.tone_curve == "auto":
            settings = replace(settings, tone_curve=tone_curve)
        if settings not in self.layers:
            self.layers[settings] = deepcopy(self.layer)
            self.layers[settings].settings = settings
        return self.layers[settings]

    def _counted(self, photo: Photo) -> Tensor:
        shape = photo.pixels.shape[1:]
        if self.mask is not None and self.mask.shape != shape:
            height, width = self.mask.shape
            raise ValueError(f"is {shape[1]}×{shape[0]}, but the mask {width}×{height}; match them")
        counted = torch.ones(shape, dtype=torch.bool) if self.mask is None else self.mask
        return counted if photo.alpha is None else counted & torch.from_numpy(photo.alpha > 0)
