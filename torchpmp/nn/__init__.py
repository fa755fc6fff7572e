"""The method as `nn.Module`s, which check input, hold settings and parameters, and delegate."""

from .._compat import DarkChannelPrior, PatchMinimaPrior
from ._deblur import Deblurred, PMPDeblur, WithKernel
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator
from ._storage import load_weights, save_weights

__all__ = [
    "DarkChannelPrior",
    "Deblurred",
    "Deconvolver",
    "KernelEstimator",
    "PMPDeblur",
    "PatchMinimaPrior",
    "WithKernel",
    "load_weights",
    "save_weights",
]
