"""Measures of a restoration against the truth."""

from ._metrics import align, error_ratio, psnr, ssim

__all__ = ["align", "error_ratio", "psnr", "ssim"]
