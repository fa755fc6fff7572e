"""First kernels. A run that fails does so early, and seldom in the same way from another start."""

from torch import Tensor

from ..._settings import Settings
from ...functional._resampling import gaussian_kernel
from ...solvers.pyramid import Level
from ..scoring.trial import SMALLEST_SIDE
from ..spectrum import parametric_kernel
from ..trails import trail_kernel
from .candidates import Candidates, together
from .views import Views


def starts(views: Views, level: Level, settings: Settings) -> Candidates:
    """The paper's pair of taps, then ever wider blobs."""
    size, like = level.kernel_size, views.photo.grey
    pair = like.new_zeros(size, size)
    pair[size // 2 - 1, size // 2 - 1 : size // 2 + 1].fill_(0.5)
    blobs = [gaussian_kernel(size * start / 3, size, like) for start in range(1, settings.starts)]
    return together([proposed(views, taps, level.scale) for taps in (pair, *blobs)])


def direct_proposals(views: Views, level: Level, settings: Settings) -> list[Candidates]:
    """Kernels that are read off the photo: a lamp's trail, and a line, disc or Gaussian."""
    photo, found = views.photo, []
    if settings.light_trails:
        trail = trail_kernel(photo, int(level.kernel_size / level.scale) | 1)
        found.append(proposed(views, trail, 1))
    factor = max(int(1 / level.scale + 0.01), 1)
    if settings.parametric_kernels and min(photo.grey.shape[-2:]) >= factor * SMALLEST_SIDE:
        small = photo.reduced(factor).between_curves()
        shape = parametric_kernel(small, int(level.kernel_size / level.scale / factor + 0.01) | 1)
        found.append(proposed(views, shape, 1 / factor))
    return found


def proposed(views: Views, kernel: Tensor, scale: float) -> Candidates:
    """One candidate in each view. `scale` is the kernel's taps to a pixel."""
    octave = views.octave[None]
    kernel = kernel.expand(*octave.shape, 1, -1, -1)
    return Candidates(octave, scale / octave, kernel, *[0 * octave] * 3)
