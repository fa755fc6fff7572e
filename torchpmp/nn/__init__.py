"""The method as `nn.Module`s, which check input, hold settings and parameters, and delegate."""

from ._burst import BurstDeblur, DeblurredBurst
from ._deblur import Deblurred, PMPDeblur, WithKernel
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator
from ._storage import load_weights, save_weights

__all__ = [
    "BurstDeblur",
    "Deblurred",
    "DeblurredBurst",
    "Deconvolver",
    "KernelEstimator",
    "PMPDeblur",
    "WithKernel",
    "load_weights",
    "save_weights",
]
