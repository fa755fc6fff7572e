"""Local minima of an image: over disjoint patches (PMP), or over sliding ones (dark channel)."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad


def patch_minima(image: Tensor, patch_size: int) -> Tensor:
    """The darkest value of each patch, over all channels: P(I), equation 2.

    (B, C, H, W) gives (B, 1, ⌈H / r⌉, ⌈W / r⌉). Patches at the far edges are smaller.

    >>> patch_minima(torch.arange(6.0).view(1, 1, 2, 3), 2)
    tensor([[[[0., 2.]]]])
    """
    places = locate_minima(image, patch_size)
    return image.flatten(1).gather(1, places.flatten(1)).view_as(places)


def patch_minima_adjoint(minima: Tensor, image: Tensor, patch_size: int) -> Tensor:
    """Put one value a patch where `image` has its minimum, and zeros elsewhere: Pᵀ, equation 4.

    >>> patch_minima_adjoint(torch.tensor([[[[7.0]]]]), torch.tensor([[[[1.0, 0.5]]]]), 2)
    tensor([[[[0., 7.]]]])
    """
    places = locate_minima(image, patch_size).flatten(1)
    return torch.zeros_like(image).flatten(1).scatter(1, places, minima.flatten(1)).view_as(image)


def patch_minima_mask(image: Tensor, patch_size: int) -> Tensor:
    """One at each patch's minimum and zero elsewhere: M, equation 4. Ties give a single one.

    >>> patch_minima_mask(torch.zeros(1, 1, 1, 4), 2)
    tensor([[[[1., 0., 1., 0.]]]])
    """
    places = locate_minima(image, patch_size).flatten(1)
    return torch.zeros_like(image).flatten(1).scatter(1, places, 1.0).view_as(image)


def dark_channel(image: Tensor, patch_size: int) -> Tensor:
    """The darkest value around each pixel, over all channels: D(I), equation 5.

    (B, C, H, W) gives (B, 1, H, W). The patch is centred, so an even size grows by one.

    >>> dark_channel(torch.tensor([[[[1.0, 2.0, 3.0, 4.0]]]]), 3)
    tensor([[[[1., 1., 2., 3.]]]])
    """
    _check(image, patch_size)
    return -dilate(-image.amin(1, keepdim=True), patch_size // 2)


def locate_minima(image: Tensor, patch_size: int) -> Tensor:
    """Each patch's minimum, as an index into `image.flatten(1)`."""
    _check(image, patch_size)
    depths, pixels = max_pool2d(-image.detach(), patch_size, ceil_mode=True, return_indices=True)
    if image.shape[1] == 1:
        return pixels
    channel = depths.argmax(1, keepdim=True)
    return pixels.gather(1, channel) + channel * image.shape[-2] * image.shape[-1]


def dilate(image: Tensor, radius: int) -> Tensor:
    """The largest value within `radius` rows and columns of each pixel."""
    size, largest = 2 * radius + 1, pad(image, (radius,) * 4, value=-torch.inf)
    for axis in (-2, -1):  # by doubling: on a CPU, pooling takes ten times as long
        covered = 1
        while covered < size:
            step = min(covered, size - covered)
            kept = largest.shape[axis] - step
            largest = largest.narrow(axis, 0, kept).maximum(largest.narrow(axis, step, kept))
            covered += step
    return largest


def _check(image: Tensor, patch_size: int) -> None:
    if image.ndim != 4:
        raise ValueError(f"image must be (B, C, H, W), not {tuple(image.shape)}: add the axes")
    if patch_size < 1:
        raise ValueError(f"patch_size must be at least 1, not {patch_size}")
