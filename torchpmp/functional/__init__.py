"""The method's operations: batched, differentiable, and for any image size.

Images are (B, C, H, W), kernels (B, 1, h, w), and image gradients (B, C, 2, H, W), horizontal
first. Equation numbers are the paper's.
"""

from ._borders import extend_periodic
from ._differences import differences, differences_adjoint
from ._fields import blur_adjoint
from ._fourier import kernel_to_transfer, transfer_to_kernel
from ._image_step import image_step
from ._kernel_step import kernel_step
from ._kernels import clean_up_kernel
from ._minima import dark_channel, patch_minima, patch_minima_adjoint, patch_minima_mask
from ._priors import threshold_dark_channel, threshold_patch_minima
from ._proximal import fit_data, shrink_gradients
from ._thresholds import hard_threshold, soft_threshold, threshold_gradients

__all__ = [
    "blur_adjoint",
    "clean_up_kernel",
    "dark_channel",
    "differences",
    "differences_adjoint",
    "extend_periodic",
    "fit_data",
    "hard_threshold",
    "image_step",
    "kernel_step",
    "kernel_to_transfer",
    "patch_minima",
    "patch_minima_adjoint",
    "patch_minima_mask",
    "shrink_gradients",
    "soft_threshold",
    "threshold_dark_channel",
    "threshold_gradients",
    "threshold_patch_minima",
    "transfer_to_kernel",
]
