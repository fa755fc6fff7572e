"""A batch of photos as the solvers take it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..functional._batches import fold, repeated
from ..functional._borders import extend_periodic, pad_to
from ..functional._minima import dilate
from ..functional._photometry import (
    CAMERA_GAMMA,
    clipped,
    noise_at_two_scales,
    noise_in_luma,
    to_light,
)
from ..functional._resampling import reduce
from ..functional._strips import in_strips
from ..steps._data_fidelity import joint_noise

CURVES = 1, CAMERA_GAMMA
_BETWEEN = 1.4  # about their geometric mean
_MAX_HIGHLIGHT_SHARE = 0.15
_PLANES = 5  # the first fields, which have a value for each pixel

Members = slice | list[int]  # some of a batch, by rising indices


class PreprocessedImage(NamedTuple):
    """A batch of blurred photos. Every field has the batch as its first axis."""

    image: Tensor  # from 0 to 1, with a smooth guess where nothing was seen
    grey: Tensor  # luma of the stored values
    valid: Tensor  # one at the pixels that count
    light: Tensor  # luma in linear light, if the values have a tone curve
    white: Tensor  # one where luma is only a lower bound
    noise: Tensor  # (B, 1, 1, 1), as are those below
    coarse_noise: Tensor  # the noise at half size, which denoising and JPEG leave
    black: Tensor  # the values that `image` has as 0,
    span: Tensor  # and from there to those that it has as 1, perhaps for each channel
    noise_features: Tensor  # (B, 3, 1, 1): the two noises and JPEG's blocks, as the file had them
    tone_curve: Tensor | None = None  # its gamma, once it is known
    channel_noise: Tensor | None = None  # (B, C, 1, 1) or one for all, if the noise was stated
    steepest_curve: Tensor | None = None  # (B, 1, 1, 1): one where the values can only be linear
    source: Any = None  # the batch that all this was worked out from

    @property
    def curve(self) -> Tensor:
        """The tone curve, where it must be known."""
        assert self.tone_curve is not None
        return self.tone_curve

    def linear(self) -> Tensor:
        """Luma in linear light, under the known tone curve."""
        return self.grey.where(self.curve == 1, self.light)

    def highlights(self) -> Tensor:
        """One around clipped lights. White that fills an image is paper or sky instead."""
        white = clipped(self.grey)
        return dilate(white, 2) * (white.mean((1, 2, 3), keepdim=True) < _MAX_HIGHLIGHT_SHARE)

    def denormalise(self, restored: Tensor, batch: Tensor) -> Tensor:
        """A restoration of `image` in the range of `batch`, with what did not count as it was.

        This may overwrite `restored`.
        """

        def in_range(restored: Tensor, batch: Tensor, valid: Tensor) -> Tensor:
            return torch.addcmul(self.black, self.span, restored).where(
                replace_mask(batch, valid), batch
            )

        return in_strips(in_range, restored, batch, self.valid, overwrite=True)

    def facts(self) -> dict[str, Tensor]:
        """What was stated or found of the data, as a result shows it."""
        ends = torch.stack(torch.broadcast_tensors(self.black, self.black + self.span), 1)
        return {
            "mask": self.valid > 0,
            "noise": (self.noise / noise_in_luma(1 / self.span, self.image)).flatten(),
            "value_range": ends[..., 0, 0].repeat(1, 1, self.image.shape[1] // ends.shape[2]),
        }

    def filled_source(self) -> Tensor:
        """The batch in its own range, with the smooth guess where nothing counts."""
        return self.source.where(self.valid > 0, self.black + self.span * self.image)

    def colourless(self) -> "PreprocessedImage":
        return self._replace(image=self.grey, source=None)

    def bands(self) -> "PreprocessedImage":
        """Each channel as a grey photo with its own noise: a batch of B · C."""
        count, grey = self.image.shape[1], fold(self.image)[:, None]
        each = self.colourless().each(lambda part: part.repeat_interleave(count, 0))
        if self.channel_noise is None:
            noise, coarse_noise = noise_at_two_scales(grey, each.valid)
        else:
            noise = coarse_noise = fold(self.channel_noise.expand(-1, count, -1, -1))[:, None]
        return each._replace(
            image=grey, grey=grey, white=clipped(grey), noise=noise, coarse_noise=coarse_noise
        )

    def under_curves(self, *curves: float) -> "PreprocessedImage":
        """The whole batch once for each tone curve, as far as an image can have it."""
        each = torch.cat([self._possible(curve) for curve in curves])
        return self.each(lambda part: repeated(part, len(curves)))._replace(tone_curve=each)

    def with_each_curve(self) -> "PreprocessedImage":
        """The batch under each tone curve that it may have."""
        return self.under_curves(*CURVES) if self.tone_curve is None else self

    def between_curves(self) -> "PreprocessedImage":
        """Unless its own is known, under a tone curve to which a kernel of either can be fitted."""
        if self.tone_curve is not None:
            return self
        curve = self._possible(_BETWEEN)
        return self._replace(light=to_light(self.grey, curve), tone_curve=curve)

    def _possible(self, gamma: float) -> Tensor:
        """For each image this curve, or the steepest that it can have."""
        curve = torch.full_like(self.noise, gamma)
        return curve if self.steepest_curve is None else curve.minimum(self.steepest_curve)

    def reduced(self, factor: int) -> "PreprocessedImage":
        """As if the sensor's pixels were `factor` times as wide."""
        if factor == 1:
            return self
        small = self.each_plane(lambda plane: reduce(plane, factor))
        return small._replace(
            noise=self.coarse_noise / factor, coarse_noise=self.coarse_noise / factor
        )

    def each(self, change: Callable[[Tensor], Tensor]) -> "PreprocessedImage":
        change = _once(change)
        return PreprocessedImage(*(None if part is None else change(part) for part in self[:-1]))  # type: ignore[arg-type]

    def each_plane(self, change: Callable[[Tensor], Tensor]) -> "PreprocessedImage":
        """Change the fields that have a value for each pixel."""
        change = _once(change)
        return self._replace(
            source=None, **{name: change(getattr(self, name)) for name in self._fields[:_PLANES]}
        )

    def pick(self, members: Members) -> "PreprocessedImage":
        return self.each(lambda part: picked(part, members))

    def first_frames(self, frames: int) -> "PreprocessedImage":
        """The first of each image's `frames`, with the noise that is left in their mean."""
        if frames == 1:
            return self
        noise, coarse = (joint_noise(each, frames) for each in (self.noise, self.coarse_noise))
        return self.pick(slice(None, None, frames))._replace(noise=noise, coarse_noise=coarse)

    def padded(self, shape: Sequence[int]) -> "PreprocessedImage":
        """Extended to `shape` with pixels that do not count."""
        if self.grey.shape[-2:] == tuple(shape):
            return self
        grey, light = extend_periodic(torch.cat((self.grey, self.light), 1), shape).split(1, 1)
        valid, white = (pad_to(plane, shape) for plane in (self.valid, self.white))
        return self._replace(image=grey, grey=grey, light=light, valid=valid, white=white)

    def windows(self, top: Tensor, left: Tensor, shape: tuple[int, int]) -> "PreprocessedImage":
        """Windows of `shape` at (B, n) corners, as a batch of B · n."""
        rows = top[..., None] + torch.arange(shape[0], device=top.device)
        columns = left[..., None] + torch.arange(shape[1], device=top.device)
        pixels = (rows[..., None] * self.grey.shape[-1] + columns[..., None, :]).flatten(1)[:, None]

        def cut(plane: Tensor) -> Tensor:
            taken = plane.flatten(2).gather(2, pixels.expand(-1, plane.shape[1], -1))
            return fold(taken.unflatten(2, (-1, *shape)).transpose(1, 2))

        def per_window(part: Tensor) -> Tensor:
            return fold(part[:, None].expand(-1, top.shape[1], -1, -1, -1))

        constants = [None if part is None else per_window(part) for part in self[_PLANES:-1]]
        return PreprocessedImage(*map(_once(cut), self[:_PLANES]), *constants)  # type: ignore[arg-type]


def replace_mask(batch: Tensor, valid: Tensor) -> Tensor:
    """True where a restoration replaces `batch`: at valid pixels, and at those with no value."""
    return (valid > 0) | ~batch.isfinite()


def picked(batch: Any, members: Members) -> Any:
    """Some of a batch, if there is one. A run of neighbours is not copied."""
    if isinstance(members, list) and members[-1] - members[0] == len(members) - 1:
        members = slice(members[0], members[-1] + 1)
    return None if batch is None else batch[members]


def joined(photos: Sequence[PreprocessedImage]) -> PreprocessedImage:
    if len(photos) == 1:
        return photos[0]
    parts = (None if each[0] is None else torch.cat(each) for each in zip(*photos))
    return PreprocessedImage(*parts)  # type: ignore[arg-type]


def _once(change: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A colourless photo holds one tensor twice in a row, and should go on doing so."""
    last: list[Tensor] = []

    def remembering(part: Tensor) -> Tensor:
        if not last or last[0] is not part:
            last[:] = part, change(part)
        return last[1]

    return remembering
