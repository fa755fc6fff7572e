"""What it takes to train the layer: synthetic blur, and losses that forgive a shift."""

from ._losses import image_loss, kernel_loss, sequence_loss
from ._pairs import PairedPhotos
from .simulation.photos import ShakenPhotos
from .simulation.shake import shake_kernels

__all__ = [
    "PairedPhotos",
    "ShakenPhotos",
    "image_loss",
    "kernel_loss",
    "sequence_loss",
    "shake_kernels",
]
