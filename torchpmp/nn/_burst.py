"""Several shaken frames of one scene to one sharp image."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import as_batch, full_precision
from .._stated import Stated
from ..functional._batches import fold, unfold
from ..functional._fields import join_fields
from ..photo.burst.frames import Frames, described, joined, sharpest
from ..photo.burst.tiling import Fused, fuse
from ..photo.groups import slices
from ..photo.preprocessing import preprocess
from ..photo.search.kernels import Blur
from ..photo.search.views import widest_window
from ..solvers.preprocessed import picked
from ._deblur import PMPDeblur, is_ours, reaching_all
from ._layer import is_being_compiled

MOST_FRAMES = 64
_SMALLEST_SIDE = 32  # to be registered
_LEAST_WINDOW = 17  # in which a frame that passed for sharp alone can still show its shake


class DeblurredBurst(NamedTuple):
    """The shapes are those of one burst. A batch of them adds a first axis to each.

    Attributes:
        image: (C, H, W), in the view and at the exposure of the reference.
        kernel: (T, 1, n, n): each frame's, at the image's centre.
        reference: The index of that frame.
        share: (T,): how much of each frame counted. Near zero, it was dropped.
        confidence: How far the frames were deconvolved, and not merely averaged.
    """

    image: Tensor
    kernel: Tensor
    reference: Tensor
    share: Tensor
    confidence: Tensor


class BurstDeblur(PMPDeblur):
    """(B, T, C, H, W) frames to (B, C, H, W) images, with the arguments and state of `PMPDeblur`.

    >>> BurstDeblur(7, "fast")(torch.rand(1, 2, 3, 40, 40)).shape
    torch.Size([1, 3, 40, 40])
    """

    def deblur(self, frames: Tensor, mask: Tensor | None = None, **keywords: Any) -> DeblurredBurst:  # type: ignore[override]
        """The images, with their kernels. The keywords are those of `deblur_burst`."""
        return deblur_frames(self, frames, mask, **keywords)


def deblur_frames(
    layer: PMPDeblur,
    frames: Tensor | Sequence[Tensor],
    mask: Tensor | None = None,
    *,
    reference: int | None = None,
    progress: Callable[[float], object] = lambda share: None,
    **facts: Any,
) -> DeblurredBurst:
    """Estimate each frame's kernel alone, choose the reference, and fuse."""
    if is_being_compiled():
        eager = torch.compiler.disable(deblur_frames)
        return eager(layer, frames, mask, reference=reference, progress=progress, **facts)
    given = as_burst(frames)
    bursts = given if given.ndim == 5 else given[None]
    batch, count = as_batch(fold(bursts), "each frame"), bursts.shape[1]
    _check(layer, bursts, reference)
    stated = Stated.of(batch, layer.settings, _for_each_frame(mask, bursts), **facts)
    if count == 1 or batch.shape[0] == 0:
        alone = PMPDeblur.deblur(layer, batch, **stated._asdict())
        kernel, share = (
            unfold(x, count) for x in (alone.kernel, torch.ones_like(alone.confidence))
        )
        found = [Fused(alone.image, kernel, share, alone.confidence)]
        chosen = [share[:, 0].long() * 0]
    else:
        with full_precision(batch):
            found, chosen = _in_groups(layer, unfold(batch, count), stated, reference, progress)
    images, kernels, shares, confidences = zip(*found)
    image = reaching_all(images[0] if len(images) == 1 else torch.cat(images), layer)
    parts = (
        image,
        torch.cat(join_fields(kernels, (1, 1))),
        torch.cat(shares),
        torch.cat(confidences),
    )
    image, kernel, share, confidence = (part.to(given.dtype) for part in parts)
    result = DeblurredBurst(image, kernel, torch.cat(chosen), share, confidence)
    return result if given.ndim == 5 else DeblurredBurst(*(part[0] for part in result))


def as_burst(frames: Tensor | Sequence[Tensor]) -> Tensor:
    """A list of (C, H, W) frames is stacked."""
    if isinstance(frames, list | tuple):
        shapes = {tuple(as_batch(frame, "each frame").shape[-3:]) for frame in frames}
        if len(shapes) > 1:
            raise ValueError(f"frames must have one size, not {sorted(shapes)}: crop them alike")
        frames = torch.stack(list(frames)) if frames else torch.zeros(0, 1, 1, 1)
    if not isinstance(frames, Tensor):
        raise TypeError(
            f"frames must be a tensor, not {type(frames).__name__}: use torch.as_tensor"
        )
    if frames.ndim not in (4, 5):
        raise ValueError(
            f"frames must be (T, C, H, W) or (B, T, C, H, W), not {tuple(frames.shape)}"
        )
    if not 1 <= frames.shape[-4] <= MOST_FRAMES:
        raise ValueError(f"a burst takes 1 to {MOST_FRAMES} frames, not {frames.shape[-4]}")
    return frames


def _in_groups(
    layer: Any,
    bursts: Tensor,
    stated: Stated,
    reference: int | None,
    progress: Callable[[float], object],
) -> tuple[list[Fused], list[Tensor]]:
    """Under "auto" a burst is solved alone, so that its window does not depend on the others."""
    (total, count, _, height, width), found, chosen = bursts.shape, [], []
    groups = slices(bursts[:, :1, 0, :1].expand(-1, -1, count * height, width), layer.settings)
    groups = [slice(n, n + 1) for n in range(total)] if layer.any_size() else groups
    for done, members in enumerate(groups):

        def advance(share: float, done: int = done) -> None:
            progress((done + share) / len(groups))

        burst = bursts[members]
        own = Stated(*(x if x is None else fold(unfold(x, count)[members]) for x in stated))
        frames, factor, valid = _each_alone(layer, burst, own, lambda share: advance(share / 2))
        first = sharpest(frames)
        first = first if reference is None else torch.full_like(first, reference % count)
        given = burst, valid, frames, factor, first, layer.estimator, layer.deconvolver
        found.append(fuse(*given, lambda share: advance(0.5 + share / 2)))
        chosen.append(first)
    return found, chosen


def _each_alone(
    layer: Any, burst: Tensor, stated: Stated, progress: Callable[[float], object]
) -> tuple[Frames, int, Tensor]:
    """What is found of each frame, its previews' reduction, and the pixels that count."""
    batch, groups, masks = fold(burst), [], []
    all_members = slices(batch, layer.settings)
    for members in all_members:
        own, found = Stated(*(picked(fact, members) for fact in stated)), list[Blur]()
        photo = preprocess(batch[members], layer.settings, own)
        with torch.no_grad() if layer.settings.detach_kernel else nullcontext():
            kernel = layer.estimator(photo.source, preprocessed=photo, report=found.append)
        photo = photo._replace(tone_curve=found[0].tone_curve)
        groups.append(described(photo, kernel, layer.scorer, layer.settings, not layer.any_size()))
        masks.append(photo.valid > 0)
        least = min(_LEAST_WINDOW, widest_window(photo)) if layer.any_size() else 1
        del photo  # of a large frame, its planes are most of the memory
        progress(len(groups) / len(all_members))
    return *joined(groups, burst.shape[1], least), unfold(torch.cat(masks), burst.shape[1])


def _for_each_frame(mask: Tensor | None, bursts: Tensor) -> Tensor | None:
    if not isinstance(mask, Tensor) or mask.ndim < 4:
        return mask
    shared = mask.ndim == 4 and len(mask) == bursts.shape[1]  # by all bursts
    mask = mask.expand(bursts.shape[0], *mask.shape) if shared else mask
    return fold(mask) if mask.ndim == 5 else mask


def _check(layer: PMPDeblur, bursts: Tensor, reference: object) -> None:
    count, shape = bursts.shape[1], bursts.shape[-2:]
    is_index = isinstance(reference, Integral) and not isinstance(reference, bool)
    if reference is not None and not (is_index and reference in range(-count, count)):
        raise ValueError(f"reference must be a frame's index, 0 to {count - 1}, not {reference!r}")
    if count > 1 and min(shape) < _SMALLEST_SIDE:
        raise ValueError(
            f"frames of {shape[0]}×{shape[1]} are too small to register: "
            f"each side needs {_SMALLEST_SIDE} pixels"
        )
    if not (is_ours(layer.estimator) and is_ours(layer.deconvolver)):
        raise TypeError("a stage of your own cannot take a burst: replace its steps instead")
    if layer.settings.deconvolution == "saturated":
        raise ValueError("deconvolution='saturated' cannot take a burst: use 'admm' or 'tv'")
