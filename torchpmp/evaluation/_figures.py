"""Pictures of results, each as a (3, H, W) tensor. They need no screen."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate, pad

from ..functional import patch_minima
from ..functional._kernels import fit_window
from ._tables import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANEL_PIXELS = 1000
_CROP, _CROP_STEP = 600, 150


def draw_panels(
    panels: dict[str, Tensor], columns: int = 4, inches: float = 3.2, title: str = ""
) -> Tensor:
    """Titled images in a grid."""
    rows = -(-len(panels) // columns)
    height, width = next(iter(panels.values())).shape[-2:]
    aspect = min(max(height / width, 0.4), 1.5)
    figure = _figure(inches * columns, (inches * aspect + 0.3) * rows)
    if title:
        figure.suptitle(title, wrap=True)
    for place, (name, image) in enumerate(panels.items(), 1):
        image = image.reshape(-1, *image.shape[-2:])
        step = -(-max(image.shape[1:]) // _PANEL_PIXELS)
        image = adaptive_avg_pool2d(image, (-(-image.shape[1] // step), -(-image.shape[2] // step)))
        axes = figure.add_subplot(rows, columns, place, title=name)
        axes.imshow(image.clamp(0, 1).expand(3, -1, -1).permute(1, 2, 0).numpy())
        axes.set_axis_off()
    return _render(figure)


def report_figure(
    blurred: Tensor, restored: Tensor, field: Tensor, mask: Tensor, title: str
) -> Tensor:
    """Before, after, the (rows, columns, h, w) kernels, the mask, and a crop at full size."""
    patch_size = max(sum(blurred.shape[1:]) // 80, 1)
    panels = {
        "Before": blurred,
        "After": restored,
        f"Kernels of {field.shape[-1]}×{field.shape[-2]}": _field_over(blurred, field),
        "Patch minima before": patch_minima(blurred[None], patch_size),
        "Patch minima after": patch_minima(restored[None], patch_size),
        f"Mask: {(~mask).count_nonzero():,} pixels left out, in red": torch.cat(
            (blurred[:1].where(mask, 1), blurred[1:].where(mask, 0))
        ),
    }
    overview = draw_panels(panels, columns=3, inches=6, title=title)
    height, width = (min(side, _CROP) for side in blurred.shape[1:])
    change = (restored - blurred).abs().mean(0, keepdim=True)
    change = avg_pool2d(change, (height, width), _CROP_STEP)[0]
    top, left = (_CROP_STEP * at for at in divmod(int(change.argmax()), change.shape[1]))
    crops = [image[:, top : top + height, left : left + width] for image in (blurred, restored)]
    strip = torch.cat([pad(crop.clamp(0, 1), (8,) * 4, value=1) for crop in crops], 2)
    return torch.cat((overview, pad(strip, (0, overview.shape[2] - strip.shape[2]), value=1)), 1)


def _field_over(photo: Tensor, field: Tensor) -> Tensor:
    """A dim copy of the photo, with each cell's kernel enlarged in its place."""
    rows, columns, *_ = field.shape
    shape = [max(round(side * _PANEL_PIXELS / max(photo.shape[1:])), 1) for side in photo.shape[1:]]
    height, width = max(shape[0] // rows, 1), max(shape[1] // columns, 1)
    side, size = min(height, width), max(field.shape[-2:])
    taps = fit_window(field / field.amax((2, 3), keepdim=True), size, size)
    cells = fit_window(interpolate(taps, side, mode="nearest-exact"), height, width)
    mosaic = cells.transpose(1, 2).flatten(2).flatten(0, 1)
    return (0.35 * adaptive_avg_pool2d(photo, (rows * height, columns * width))).maximum(mosaic)


def error_ratio_figure(ratios: list[float]) -> Tensor:
    figure = _figure(5, 3.5)
    axes = figure.add_subplot(xlabel="Error ratio", ylabel="Share of cases at or below it")
    axes.ecdf(ratios)
    axes.set_xlim(min(*ratios, 1), 5)
    axes.grid()
    return _render(figure)


def histogram_figure(rows: list[Row]) -> Tensor:
    figure = _figure(5, 3.5)
    axes = figure.add_subplot(xlabel="Patch minimum", ylabel="Share of patches")
    for name in ("sharp", "blurred"):
        axes.stairs([row[name] for row in rows], [0, *(row["below"] for row in rows)], label=name)
    axes.legend()
    return _render(figure)


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    return Figure((width, height), dpi=100, layout="constrained")


def _render(figure: "Figure") -> Tensor:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return torch.from_numpy(np.array(canvas.buffer_rgba()))[..., :3].permute(2, 0, 1) / 255
