"""First kernels. A run that fails does so early, and seldom in the same way from another start."""

from torch import Tensor

from ..._settings import Settings
from ...functional._resampling import gaussian_kernel
from ...solvers.preprocessed import PreprocessedImage
from ...solvers.pyramid import Level
from ..scoring.trial import SMALLEST_SIDE
from ..spectrum import parametric_kernel
from ..trails import trail_kernel
from .candidates import Candidates, together
from .views import Views


def starts(views: Views, level: Level, settings: Settings) -> Candidates:
    """The paper's pair of taps, then ever narrower blobs, under each tone curve.

    A kernel adapts to a wrong curve and then hides it, so each curve has its own.
    """
    size, like = level.kernel_size, views.photo.grey
    pair = like.new_zeros(size, size)
    pair[size // 2 - 1, size // 2 - 1 : size // 2 + 1].fill_(0.5)
    blobs = [gaussian_kernel(size / start**2, size, like) for start in range(1, settings.starts)]
    curves = tone_curves(views.photo)
    return together([proposed(views, taps, level.scale, curves) for taps in (pair, *blobs)])


def direct_proposals(views: Views, level: Level, settings: Settings) -> list[Candidates]:
    """Kernels that are read off the photo: a lamp's trail, and a line, disc or Gaussian."""
    photo, found, curves = views.photo, [], tone_curves(views.photo)
    if settings.light_trails:
        trail = trail_kernel(photo, int(level.kernel_size / level.scale) | 1)
        found.append(proposed(views, trail, 1, curves))
    factor = max(int(1 / level.scale + 0.01), 1)
    small = photo.reduced(factor)._replace(tone_curve=curves[-1])
    if settings.parametric_kernels and min(small.grey.shape[-2:]) >= SMALLEST_SIDE:
        shape = parametric_kernel(small, int(level.kernel_size / level.scale / factor + 0.01) | 1)
        found.append(proposed(views, shape, 1 / factor, curves[-1]))
    return found


def proposed(views: Views, kernel: Tensor, scale: float, curve: Tensor | None) -> Candidates:
    """In each view, a candidate for each curve. `scale` is the kernel's taps to a pixel."""
    assert curve is not None
    curve = curve.reshape(-1, views.image.shape[0])
    image, octave = views.image.expand_as(curve), views.octave.expand_as(curve)
    kernel = kernel.expand(*curve.shape, 1, -1, -1)
    return Candidates(image, octave, scale / octave, curve, kernel, *[0 * octave] * 3)


def tone_curves(photo: PreprocessedImage) -> Tensor:
    """(curves, B, 1, 1, 1): those that each photo may have."""
    return photo.curves()
