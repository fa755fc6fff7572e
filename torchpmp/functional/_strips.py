"""Work on a large image a part at a time, so that no temporary is as large as it."""

from collections.abc import Callable

from torch import Tensor

_PIXELS = 2**20


def in_strips(
    function: Callable[..., Tensor], *images: Tensor, axis: int = -2, overwrite: bool = False
) -> Tensor:
    """`function` of images, applied to strips of rows or, with `axis=1`, to each channel.

    With `overwrite`, the result may take the first image's memory.
    """
    if max(image.shape[-2:].numel() for image in images) <= _PIXELS:
        return function(*images)
    step = 1 if axis == 1 else max(_PIXELS // images[0].shape[-1], 1)
    result = None
    for index, parts in enumerate(zip(*(image.split(step, axis) for image in images))):
        part = function(*parts)
        if result is None:
            shape = list(part.shape)
            shape[axis] = images[0].shape[axis]
            result = images[0] if overwrite and not part.requires_grad else part.new_empty(shape)
        result.narrow(axis, index * step, part.shape[axis]).copy_(part)
    assert result is not None
    return result
