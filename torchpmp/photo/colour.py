"""What follows the deconvolution of luma: its colour, and the finishing network."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d

from ..functional._batches import for_frames
from ..functional._borders import convolve
from ..functional._fields import reduce_field
from ..functional._photometry import luma, merge_colour, split_colour, to_values
from ..functional._resampling import enlarge, reduce
from ..networks.finish import FinishFeatures
from ..solvers.deconvolution import DeconvolutionSolver, context_for, deconvolve_admm
from ..solvers.preprocessed import PreprocessedImage
from ..solvers.schedule import Weights
from ..steps._data_fidelity import mean_of_frames

_COLOUR_ERROR = 0.08
_DARK = 0.02  # light in which a colour can no longer be told


def with_colour(
    solver: DeconvolutionSolver,
    photo: PreprocessedImage,
    light: Tensor,
    sharp: Tensor,
    kernel: Tensor,
    visible: Tensor,
    steps: list[Weights],
    reduction: int,
    frames: int = 1,
) -> Tensor:
    """RGB values from the blurred `light` and its `sharp` luma. `visible` turns light to values."""
    lit = sharp.relu() + _DARK
    light, small_lit, visible = (reduce(x, reduction) for x in (light, lit, visible))
    (grey, chroma), kernel = split_colour(light), reduce_field(kernel, reduction)
    # A step of Richardson–Lucy gives colour the edges of luma, and each lamp its trail's colour.
    hue = convolve(chroma / (grey.relu() + _DARK), kernel.flip(-2, -1))
    hue = mean_of_frames(hue, photo.noise, frames)
    missing = (chroma - convolve(for_frames(hue * small_lit, frames), kernel)) * visible
    # A curve magnifies ringing in the dark, so there a large remainder is put down to clipping.
    curved = (photo.curve - 1).clamp(0, 1)
    missing = missing.lerp(_COLOUR_ERROR * (missing / _COLOUR_ERROR).tanh(), curved)
    detail = deconvolve_admm(
        solver, context_for(missing, kernel, photo.noise, frames=frames), steps
    )
    hue, detail = (enlarge(x, reduction, sharp.shape[-2:]) for x in (hue, detail))
    values = to_values(merge_colour(sharp, hue * lit), photo.curve[::frames])
    return values + merge_colour(torch.zeros_like(sharp), detail)


def finished(
    finish: nn.Module, photo: PreprocessedImage, restored: Tensor, residual: Tensor
) -> Tensor:
    """A network takes out the ripples that a slightly wrong kernel leaves."""
    # A colour beyond the gamut goes far below black, and the network would take that for ringing.
    restored = restored.relu()
    shown, blurred = (_luma_and_chroma(image) for image in (restored.clamp_max(1), photo.image))
    surplus = luma((restored - 1).relu()).tanh()
    inputs = FinishFeatures(shown, blurred - shown, 4 * residual.clamp(-0.25, 0.25), surplus)
    levels = (photo.curve - 1, (100 * photo.noise).log1p(), (100 * photo.coarse_noise).log1p())
    local = torch.cat((shown[:, :1] - 0.5, blurred[:, :1] - 0.5, photo.white), 1)
    local = avg_pool2d(local, 2, ceil_mode=True)
    context = torch.cat((local, torch.cat(levels, 1).expand_as(local)), 1)
    grey, chroma = finish(torch.cat(inputs, 1), context).split((1, 2), 1)
    if restored.shape[1] == 1:
        return (restored + grey).relu()
    # It may move the colour that is there, and adds none to grey.
    colour = (shown[:, 1:].abs() + blurred[:, 1:].abs()).sum(1, keepdim=True)
    return (restored + merge_colour(grey, chroma.clamp(-colour, colour))).relu()


def _luma_and_chroma(image: Tensor) -> Tensor:
    return torch.cat(split_colour(image.expand(-1, 3, -1, -1)), 1)
