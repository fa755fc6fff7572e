"""Light trails: a small lamp draws the shake's path, and so is a picture of the kernel."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ..functional._fourier import correlate, fast_size, from_spectrum, to_spectrum
from ..functional._kernels import normalise
from ..functional._minima import dilate
from ..functional._pieces import label_pieces
from ..functional._resampling import offsets, positions, soften
from ..solvers.preprocessed import PreprocessedImage

_THICKEST = 3  # pixels to each side of a trail's path
_FAINTEST, _FAINTEST_SHARE = 0.025, 0.12  # of white, and of the brightest ridge nearby
_CANDIDATES = 12
_FEWEST_CELLS = 3


@torch.no_grad()
def trail_kernel(photo: PreprocessedImage, size: int) -> Tensor:
    """(B, 1, size, size): of the thin bright pieces that fit, the one most like the others.

    A clipped trail has the right path and the wrong weights, so this is only a start.
    """
    ridges = (photo.light - dilate(-dilate(-photo.light, _THICKEST), _THICKEST)) * photo.valid
    strong = ridges > (_FAINTEST_SHARE * dilate(ridges, _THICKEST)).clamp_min(_FAINTEST)
    ridges = pad(ridges * strong, (0, ridges.shape[-1] % 2, 0, ridges.shape[-2] % 2))
    cells = max_pool2d(ridges, 2)  # pieces are found at half size, for a quarter of the cost
    labels = label_pieces(cells > 0)
    pieces, usable, rows, columns = _brightest_pieces(labels, cells, size / 2)

    # Cut a window around each piece, and keep that piece alone in it.
    height, width = ridges.shape[-2:]
    steps = offsets(size, pieces)
    rows = (2 * rows[..., None, None] + steps[:, None]).clamp(0, height - 1)
    columns = (2 * columns[..., None, None] + steps).clamp(0, width - 1)
    owners = _pixels(labels, rows // 2 * (width // 2) + columns // 2)
    trails = _pixels(ridges, rows * width + columns) * (owners == pieces[..., None, None])
    trails = trails * usable[..., None, None]
    trail = _most_typical(trails)
    # The lamp's own width and the clipping have fattened it.
    smooth = soften(trail, 1.0)
    return normalise(trail * (smooth / dilate(smooth, 2).clamp_min(1e-6)) ** 3)


def _brightest_pieces(labels: Tensor, cells: Tensor, window: float) -> tuple[Tensor, ...]:
    """Each (B, candidates): the label, whether it can be a trail, and its middle."""
    labels, (height, width) = labels.flatten(1), cells.shape[-2:]

    def over_pieces(values: Tensor, how: str) -> Tensor:
        values = values.expand_as(cells).flatten(1)
        table = values.new_zeros(labels.shape[0], height * width + 1)
        return table.scatter_reduce(1, labels, values, how, include_self=False)

    rows, columns = positions(height, cells)[:, None], positions(width, cells)
    top, bottom, left, right = (
        over_pieces(places, how) for places in (rows, columns) for how in ("amin", "amax")
    )
    inside = (top > 0) & (left > 0) & (bottom < height - 1) & (right < width - 1)
    extent = torch.maximum(bottom - top, right - left) + 1
    usable = inside & (extent <= window) & (extent >= _FEWEST_CELLS)
    area = over_pieces(torch.ones_like(cells), "sum").clamp_min(1)
    merit = usable * over_pieces(cells, "sum") / area.sqrt()
    pieces = merit.topk(min(_CANDIDATES, merit.shape[1])).indices
    middles = ((a + b + 1).gather(1, pieces).long() // 2 for a, b in ((top, bottom), (left, right)))
    return pieces, usable.gather(1, pieces), *middles


def _pixels(image: Tensor, places: Tensor) -> Tensor:
    return image.flatten(1).gather(1, places.flatten(1)).view_as(places)


def _most_typical(trails: Tensor) -> Tensor:
    """Of (B, candidates, n, n), the one whose cosines with the rest, at any shift, are highest."""
    grid = (fast_size(3 * trails.shape[-1] // 2),) * 2
    spectra = to_spectrum(trails / (trails.norm(dim=(2, 3), keepdim=True) + 1e-6), grid)
    cosines = from_spectrum(correlate(spectra[:, :, None], spectra[:, None]), grid).amax((3, 4))
    best = (cosines.relu() ** 4).sum(2).argmax(1).view(-1, 1, 1, 1)
    return trails.gather(1, best.expand(-1, 1, *trails.shape[2:]))
