"""PSNR, SSIM and error ratio. Each takes images in [0, 1] and gives one value an image."""

from torch import Tensor

from .._checks import as_batch
from ..functional import _alignment


def align(
    image: Tensor, truth: Tensor, border: int = 15, max_shift: int = 5
) -> tuple[Tensor, Tensor]:
    """Both images as (B, C, H, W) less `border`, with `image` moved to fit, in quarter pixels.

    A blind result may be shifted, so align it before you measure it.

    >>> import torch
    >>> truth = torch.rand(64, 64)
    >>> torch.equal(*align(truth.roll(3, 0), truth))
    True
    """
    return _alignment.align(*_batches(image, truth), border, max_shift)


def psnr(image: Tensor, truth: Tensor) -> Tensor:
    """Peak signal-to-noise ratio in dB.

    >>> import torch
    >>> psnr(torch.full((8, 8), 0.1), torch.zeros(8, 8)).round()
    tensor([20.])
    """
    return -10 * _squared_error(image, truth).log10()


def ssim(image: Tensor, truth: Tensor) -> Tensor:
    """Structural similarity (Wang et al., 2004), over the 11×11 windows that fit.

    >>> import torch
    >>> ssim(torch.eye(16), torch.eye(16)).round(decimals=3)
    tensor([1.])
    """
    from kornia.metrics import ssim as similarity_map  # slow to import

    return similarity_map(*_batches(image, truth), 11, eps=0, padding="valid").mean((1, 2, 3))


def error_ratio(image: Tensor, reference: Tensor, truth: Tensor) -> Tensor:
    """The squared error of `image` over that of `reference`, a true-kernel deconvolution.

    Above 2 or so the faults are plain to see (Levin et al., 2009).

    >>> import torch
    >>> error_ratio(torch.full((8, 8), 0.2), torch.full((8, 8), 0.1), torch.zeros(8, 8))
    tensor([4.])
    """
    return _squared_error(image, truth) / _squared_error(reference, truth)


def _squared_error(image: Tensor, truth: Tensor) -> Tensor:
    image, truth = _batches(image, truth)
    return (image - truth).square().mean((1, 2, 3))


def _batches(image: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    image, truth = as_batch(image, "image"), as_batch(truth, "truth")
    if image.shape != truth.shape:
        raise ValueError(f"image {tuple(image.shape)} and truth {tuple(truth.shape)} must match")
    return image, truth
