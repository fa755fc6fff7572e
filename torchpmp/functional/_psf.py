"""From a point spread function as people have it to a kernel. This reads values back."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ._kernels import centre_of_mass, extent, fit_window
from ._minima import dilate
from ._pieces import piece_masses

_SMALLEST_MEASURED = 15  # a smaller array has no room for a background
_VISIBLE, _TAIL = 0.02, 1e-4  # of the peak; of the mass
_ROOMY = 63


def prepared_psf(psf: Tensor) -> tuple[Tensor, list[str]]:
    """An (h, w) PSF as an odd-sized kernel of sum one, and what was done to it.

    A clean one is only scaled, and padded to an odd size with its origin at n // 2.
    """
    if not psf.isfinite().all():
        raise ValueError("a kernel must be finite: fill in its gaps")
    taps, notes = psf[None, None], list[str]()
    level, noise = _background(psf)
    if level or noise:
        taps = _above_background(taps - level, noise)
        notes.append(f"a background of {level:.4g} ± {noise:.2g} is taken away")
    if taps.max() <= 0 or taps.min() < -1e-3 * taps.max():
        raise ValueError("a kernel must be not negative, and not all zero: clip it, or check it")
    taps = taps.relu()
    if _wraps(taps):
        taps = taps.roll([side // 2 for side in psf.shape], (-2, -1))
        notes.append("its origin is moved from the corner to the centre")
    if level or noise:
        taps = _one_spot(taps)
    taps = fit_window(taps / taps.sum(), psf.shape[0] | 1, psf.shape[1] | 1)
    down, right = (round(float(offset)) for offset in centre_of_mass(taps))
    if (down or right) and (level or noise or not _spans_the_centre(taps)):
        reach = max(abs(down), abs(right))
        taps = pad(taps, (reach,) * 4).roll((-down, -right), (-2, -1))
        notes.append(f"it is centred, from {down} pixels down and {right} right")
    size = int(extent(taps, _TAIL)) + 2
    if size < max(taps.shape[-2:]) and (notes or max(psf.shape) > max(_ROOMY, 4 * size)):
        taps = fit_window(taps, *(min(size, side) for side in taps.shape[-2:]))
        notes.append(f"it is cropped to {taps.shape[-1]}×{taps.shape[-2]}")
    return (taps / taps.sum())[0, 0], notes


def _background(psf: Tensor) -> tuple[float, float]:
    """The level and the noise around the spot, or zeros if it lies on nothing."""
    if min(psf.shape) < _SMALLEST_MEASURED:
        return 0, 0
    outer = torch.ones_like(psf, dtype=torch.bool)
    rows, columns = (side // 6 for side in psf.shape)
    outer[rows:-rows, columns:-columns] = False
    ordered = psf[outer].sort().values
    level, upper = (float(ordered[int(share * len(ordered))]) for share in (0.5, 0.84))
    steps = psf.diff()[outer[:, 1:]].abs().sort().values
    # A kernel's own tails fall smoothly, where noise jumps from pixel to pixel.
    sloped = upper - level > 1.5 * float(steps[int(0.68 * len(steps))])
    height, depth = float(psf.max()) - level, level - float(psf.min())
    if depth > 3 * height and psf[~outer].mean() < level and depth > 6 * (upper - level):
        raise ValueError("the kernel is dark on light: invert it")
    if sloped or height <= 0 or max(abs(level), upper - level) < 1e-5 * height:
        return 0, 0
    return level, upper - level


def _above_background(taps: Tensor, noise: float) -> Tensor:
    """What stands clear of the noise, with the faint rim around it."""
    clear = avg_pool2d(taps, 3, 1, 1) > 2 * noise
    if not clear.any():
        raise ValueError("no spot stands out from the kernel's noise: average more beads")
    return taps.relu() * dilate(clear.to(taps), 1)


def _one_spot(taps: Tensor) -> Tensor:
    masses = piece_masses(taps, dilate(taps, 2) > 0)
    others = masses[masses < masses.max()]
    if len(others) and others.max() > 0.2 * masses.max():
        raise ValueError("the kernel shows several separate spots: crop it to one")
    return taps * (masses == masses.max())


def _visible_box(taps: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the last row and column that show."""
    places = (taps[0, 0] > _VISIBLE * taps.max()).nonzero()
    return places.amin(0), places.amax(0)


def _wraps(taps: Tensor) -> bool:
    """Whether it lies around the first pixel, as FFT code keeps it."""
    sides = taps.new_tensor(taps.shape[-2:])
    first, last = _visible_box(taps)
    low, high = _visible_box(taps.roll([side // 2 for side in taps.shape[-2:]], (-2, -1)))
    split = (first == 0).all() & (last == sides - 1).any()
    return bool(split & ((high - low < 0.8 * (sides - 1)) | (sides == 1)).all())


def _spans_the_centre(taps: Tensor) -> bool:
    first, last = _visible_box(taps)
    centre = first.new_tensor(taps.shape[-2:]) // 2
    return bool(((first <= centre + 1) & (last >= centre - 1)).all())
