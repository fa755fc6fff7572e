"""Images of mixed sizes, as few batches as they allow."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import as_batch, as_kernels
from .._stated import Stated
from ._deblur import PMPDeblur
from ._result import Deblurred


def deblur_each(
    layer_for: Callable[[Tensor], PMPDeblur],
    images: Sequence[Tensor],
    value_range: Any,
    **listed: Any,
) -> list[Deblurred]:
    """What each image would get alone. Those of one size, dtype and device are solved together.

    `listed` are the mask, the initial kernel and the noise: each one for all images, or a list.
    """
    alike, results = defaultdict(list), {}
    columns = [_each(listed[name], images, name) for name in ("mask", "noise", "initial_kernel")]
    for index, (image, mask, noise, kernel) in enumerate(zip(images, *columns)):
        batch = as_batch(image, "each item of blurred")
        stated = Stated.of(batch, layer_for(image).settings, mask, noise, value_range)
        kernel = None if kernel is None else as_kernels(kernel, batch, "initial_kernel")
        parts = batch.to(image.dtype), kernel, *stated
        shapes = (None if part is None else part.shape[1:] for part in parts)
        alike[image.dtype, image.device, *shapes].append((index, parts))
    for group in alike.values():
        batches, *others = zip(*(parts for _, parts in group))
        kernel, *facts = (None if each[0] is None else torch.cat(each) for each in others)
        batch, first = torch.cat(batches), 0
        joined = layer_for(batch).deblur(batch, initial_kernel=kernel, **Stated(*facts)._asdict())
        for (index, _), own in zip(group, batches):
            results[index] = _part(joined, slice(first, first := first + len(own)), images[index])
    return [results[index] for index in range(len(images))]


def _each(value: Any, images: Sequence[Tensor], name: str) -> Sequence[Any]:
    if not isinstance(value, list | tuple):
        return [value] * len(images)
    if len(value) != len(images):
        raise ValueError(f"{name} lists {len(value)} for {len(images)} images: give one for each")
    return value


def _part(joined: Deblurred, members: slice, like: Tensor) -> Deblurred:
    extras = {name: value[members] for name, value in vars(joined).items()}
    return Deblurred(joined.image[members].reshape(like.shape), joined.kernel[members], **extras)
