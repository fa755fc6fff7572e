"""The light that the solver leaves out: that of highlights, and that of single photons."""

from torch import Tensor

from ..functional._borders import convolve, crop_like, pad_to
from ..functional._fourier import (
    apply_spectrum,
    as_factor,
    conjugate,
    fast_shape,
    kernel_to_spectrum,
    power,
)
from ..functional._photometry import counting, luma
from ..functional._resampling import enlarge, reduce
from ..solvers.preprocessed import PreprocessedImage
from .ranges import BRIGHTEST

_WIENER = 3e-4  # a highlight is far above the noise
_TINY = 1e-3  # of white: well above the rounding of an FFT
_BLOCK = 16


def without_highlights(image: Tensor) -> Tensor:
    """Cut off above any picture's values. Solved with the rest, they would ring through it."""
    return image.clamp_max(BRIGHTEST)


def with_all_light(restored: Tensor, photo: PreprocessedImage, kernel: Tensor) -> Tensor:
    """Add the light of `photo` that `restored` does not explain. In a picture that is none."""
    missing = (luma(photo.image) - convolve(luma(restored), kernel)) * photo.valid
    surplus = (photo.image - BRIGHTEST).relu()
    highlights = _gathered(missing.relu().minimum(luma(surplus)), surplus, kernel)
    # The solver trusts a pixel less the worse it fits, and the errors of few photons are skewed.
    lost = counting(photo.noise) * (photo.curve == 1) * reduce(missing * (1 - photo.white), _BLOCK)
    lost = enlarge(lost, _BLOCK, restored.shape[-2:]).maximum(-restored.relu())
    return restored + highlights + lost


def _gathered(grey: Tensor, colours: Tensor, kernel: Tensor) -> Tensor:
    """Blurred highlights on black, made sharp, in the hue of `colours`.

    A Wiener filter gathers them. A step of Richardson–Lucy drops its ringing, and keeps their sum.
    """
    shape = fast_shape(grey, [side // 2 for side in kernel.shape[-2:]])
    transfer, blurred = kernel_to_spectrum(kernel, shape), pad_to(grey, shape)
    adjoint = conjugate(transfer)
    light = apply_spectrum(blurred, adjoint / as_factor(power(transfer) + _WIENER)).relu() + 0.01
    ratio = blurred / (apply_spectrum(light, transfer).relu() + _TINY)
    light = crop_like(light * apply_spectrum(ratio, adjoint).relu(), grey)
    if colours.shape[1] == 1:
        return light
    hue = crop_like(apply_spectrum(pad_to(colours, shape), adjoint), grey).relu() + _TINY
    return hue * (light / luma(hue))
