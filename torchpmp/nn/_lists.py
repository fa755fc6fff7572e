"""Images of mixed sizes, as few batches as they allow."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import as_batch, as_kernels, as_mask
from ._deblur import PMPDeblur
from ._result import Deblurred


def deblur_each(
    layer_for: Callable[[Tensor], PMPDeblur], images: Sequence[Tensor], masks: Any, kernels: Any
) -> list[Deblurred]:
    """What each image would get alone. Those of one size, dtype and device are solved together."""
    alike, results = defaultdict(list), {}
    items = zip(images, _each(masks, images, "mask"), _each(kernels, images, "initial_kernel"))
    for index, (image, mask, kernel) in enumerate(items):
        batch = as_batch(image, "each item of blurred").to(image.dtype)
        kernel = None if kernel is None else as_kernels(kernel, batch, "initial_kernel")
        parts = batch, as_mask(mask, batch), kernel
        shapes = (None if part is None else part.shape[1:] for part in parts)
        alike[image.dtype, image.device, *shapes].append((index, parts))
    for group in alike.values():
        columns = zip(*(parts for _, parts in group))
        batch = torch.cat(next(columns))
        mask, kernel = (None if each[0] is None else torch.cat(each) for each in columns)
        joined, first = layer_for(batch).deblur(batch, mask, initial_kernel=kernel), 0
        for index, (own, _, _) in group:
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
