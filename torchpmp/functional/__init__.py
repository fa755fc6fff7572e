"""The method's operations: batched, differentiable, and for any image size.

Images are (B, C, H, W), kernels (B, 1, h, w), and image gradients (B, C, 2, H, W), horizontal
first. Equation numbers are the paper's.
"""

from ._borders import extend_periodic
from ._closed_form import image_step, kernel_step
from ._differences import differences, differences_adjoint
from ._fields import blur_adjoint
from ._fourier import kernel_to_transfer, transfer_to_kernel
from ._minima import dark_channel, patch_minima, patch_minima_adjoint, patch_minima_mask
from ._thresholds import hard_threshold, soft_threshold

__all__ = [
    "blur_adjoint",
    "dark_channel",
    "differences",
    "differences_adjoint",
    "extend_periodic",
    "hard_threshold",
    "image_step",
    "kernel_step",
    "kernel_to_transfer",
    "patch_minima",
    "patch_minima_adjoint",
    "patch_minima_mask",
    "soft_threshold",
    "transfer_to_kernel",
]
