"""Blind image deblurring by patch-wise minimal pixels, as a differentiable PyTorch module."""

from . import functional, steps
from ._migrations import load_optimiser_state
from ._settings import Settings
from .api import blur, confidence, deblur, deblur_burst, deconvolve, estimate_kernel, prepare_kernel
from .nn import (
    BurstDeblur,
    Deblurred,
    DeblurredBurst,
    Deconvolver,
    KernelEstimator,
    PMPDeblur,
    WithKernel,
    load_weights,
    save_weights,
)

__version__ = "0.1.0"
__all__ = [
    "BurstDeblur",
    "Deblurred",
    "DeblurredBurst",
    "Deconvolver",
    "KernelEstimator",
    "PMPDeblur",
    "Settings",
    "WithKernel",
    "blur",
    "confidence",
    "deblur",
    "deblur_burst",
    "deconvolve",
    "estimate_kernel",
    "functional",
    "load_optimiser_state",
    "load_weights",
    "prepare_kernel",
    "save_weights",
    "steps",
]
