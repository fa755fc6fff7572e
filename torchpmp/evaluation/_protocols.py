"""How each benchmark brings a result and the truth into register, in luma."""

from collections.abc import Callable

from torch import Tensor

from ..functional._fourier import correlate, from_spectrum, to_spectrum
from ..functional._photometry import luma
from ._metrics import align

Protocol = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def cropped(border: int, max_shift: int) -> Protocol:
    """Drop a border, and take the best shift in quarter pixels."""
    return lambda image, truth: align(luma(image), luma(truth), border, max_shift)


def gain_and_shift(image: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Fit one gain and any whole-pixel shift. What the shift uncovers is black in both."""
    image, truth = luma(image) * (image * truth).sum() / image.square().sum(), luma(truth)
    height, width = truth.shape[-2:]
    match = from_spectrum(correlate(to_spectrum(truth), to_spectrum(image)), (height, width))
    for axis, peak, length in zip((-2, -1), divmod(int(match.argmax()), width), (height, width)):
        shift = peak if peak < length - length // 2 else peak - length
        image = image.roll(shift, axis)
        for picture in (image, truth):
            picture.narrow(axis, min(shift, 0), abs(shift)).zero_()
    return image, truth
