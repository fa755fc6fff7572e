"""The steps of the method. Each is a module that is called as `step(value, context)`.

To replace one, assign a module of your own to its place in a layer. The batch axis may hold
several candidates of each image, or tiles of it.
"""

from ._blurred_gradients import BlurredGradients
from ._context import Context
from ._data_fidelity import DataFidelity
from ._deconvolution import DataTerm, NonNegative, TotalVariation
from ._kernel import EdgeSelection, KernelCleanUp
from ._kernel_step import KernelStep
from ._latent import DarkChannel, Identity, ImageStep, L0Gradients, LatentPrior, PatchMinima

__all__ = [
    "BlurredGradients",
    "Context",
    "DarkChannel",
    "DataFidelity",
    "DataTerm",
    "EdgeSelection",
    "Identity",
    "ImageStep",
    "KernelCleanUp",
    "KernelStep",
    "L0Gradients",
    "LatentPrior",
    "NonNegative",
    "PatchMinima",
    "TotalVariation",
]
