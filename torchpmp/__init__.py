"""Blind image deblurring by patch-wise minimal pixels, as a differentiable PyTorch module."""

from . import functional, steps
from ._settings import Settings
from .api import blur, confidence, deblur, deconvolve, estimate_kernel, prepare_kernel
from .nn import (
    DarkChannelPrior,
    Deblurred,
    Deconvolver,
    KernelEstimator,
    PatchMinimaPrior,
    PMPDeblur,
    WithKernel,
    load_weights,
    save_weights,
)

__version__ = "0.1.0"
__all__ = [
    "DarkChannelPrior",
    "Deblurred",
    "Deconvolver",
    "KernelEstimator",
    "PMPDeblur",
    "PatchMinimaPrior",
    "Settings",
    "WithKernel",
    "blur",
    "confidence",
    "deblur",
    "deconvolve",
    "estimate_kernel",
    "functional",
    "load_weights",
    "prepare_kernel",
    "save_weights",
    "steps",
]
