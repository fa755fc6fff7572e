"""Aligning a blind result, which may be shifted, with the truth."""

import torch
from torch import Tensor

from ._fourier import correlate, fast_shape, from_spectrum, to_spectrum
from ._resampling import positions

_SUBPIXELS = 4


def align(image: Tensor, truth: Tensor, border: int, reach: int) -> tuple[Tensor, Tensor]:
    """Crop `border` pixels from both, after moving `image` by up to `reach`, in quarter pixels.

    The shift is chosen for each image, by squared error, and is a constant to autograd.
    """
    if image.shape != truth.shape:
        raise ValueError(f"shapes {tuple(image.shape)} and {tuple(truth.shape)} must be equal")
    if not 0 <= reach < border < min(truth.shape[-2:]) / 2:
        raise ValueError(
            f"a shift of {reach} and a border of {border} do not fit an image of "
            f"{truth.shape[-2]}×{truth.shape[-1]}: reduce them, and keep the shift the smaller"
        )
    target = truth[..., border:-border, border:-border]
    height, width = target.shape[-2:]
    margin = border - reach
    fixed, goal = image.detach(), target.detach()
    top, left = _best_whole_shift(fixed[..., margin:-margin, margin:-margin], goal, 2 * reach + 1)

    # Interpolation is linear, so the errors at nine whole shifts give those at all quarters.
    quarters = positions(9, image) / 4 - 1
    tops, lefts = ((at[:, None] + quarters).clamp(0, 2 * reach) + margin for at in (top, left))
    strips = (_sample(fixed, y, height, -2) for y in tops[:, ::4].unbind(1))
    misses = [
        _sample(rows, x, width, -1) - goal for rows in strips for x in lefts[:, ::4].unbind(1)
    ]
    wholes = torch.stack(misses, 1).flatten(2)
    shares = (1 - (quarters[:, None] - quarters[::4]).abs()).relu()
    shares = torch.kron(shares, shares)
    best = ((shares @ (wholes @ wholes.mT)) * shares).sum(2).argmin(1, keepdim=True)
    rows = _sample(image, tops.gather(1, best // 9)[:, 0], height, -2)
    return _sample(rows, lefts.gather(1, best % 9)[:, 0], width, -1), target


def _best_whole_shift(window: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
    level = target.mean((2, 3), keepdim=True)  # without it the sums below cancel to rounding
    window, target = window - level, target - level
    shape = fast_shape(window, (0, 0))
    energy, match = (
        correlate(to_spectrum(first, shape), to_spectrum(second, shape))
        for first, second in ((window.square(), torch.ones_like(target)), (window, target))
    )
    errors = from_spectrum(energy - 2 * match, shape)[..., :count, :count].sum(1)
    best = errors.flatten(1).argmin(1)
    return best // count, best % count


def _sample(image: Tensor, start: Tensor, length: int, axis: int) -> Tensor:
    """`length` pixels along `axis` from each image's own `start`, interpolated linearly."""
    index = start.long()[:, None] + torch.arange(length + 1, device=image.device)
    index = index[:, None, :, None] if axis == -2 else index[:, None, None, :]
    shape = list(image.shape)
    shape[axis] = length + 1
    pixels = image.gather(axis, index.expand(shape))
    fraction = start.frac().view(-1, 1, 1, 1)
    return pixels.narrow(axis, 0, length).lerp(pixels.narrow(axis, 1, length), fraction)


def best_shift(found: Tensor, true: Tensor) -> tuple[Tensor, Tensor]:
    """The move that lays one kernel on another, in a window of even size with room for it.

    It is the peak of their correlation, interpolated by padding its spectrum.
    """
    side = found.shape[-1]
    match = correlate(to_spectrum(found), to_spectrum(true))
    low, high = match[..., : side // 2, :-2], match[..., side // 2 + 1 :, :-2]
    fine = _SUBPIXELS * side
    gap = low.new_zeros(*low.shape[:2], fine - side + 1, low.shape[-1])
    peak = from_spectrum(torch.cat((low, gap, high), -2), (fine, fine)).flatten(1).argmax(1)
    down, right = ((at + fine // 2) % fine - fine // 2 for at in (peak // fine, peak % fine))
    return down.view(-1, 1, 1, 1) / _SUBPIXELS, right.view(-1, 1, 1, 1) / _SUBPIXELS
