"""Ringing removal (Pan et al., 2014)."""

import math
from itertools import product

import torch
from torch import Tensor

from ..functional import differences, image_step, threshold_gradients
from ..functional._borders import crop_like, extend_for_kernel, repeat_edges
from ..functional._image_step import ImageEquations
from .pyramid import MAX_PENALTY, growing

_SIGMA_SPACE, _SIGMA_RANGE = 3.0, 0.1


def remove_ringing(
    image: Tensor, blurred: Tensor, kernel: Tensor, weight: Tensor, base: float
) -> Tensor:
    """Subtract from `image` the smooth part of its difference from an L0 deconvolution.

    The L0 image has neither ringing nor detail, and the filter tells the two apart. `base` is
    the `weight` before learning, which fixes the steps.
    """
    cartoon = periodic = extend_for_kernel(blurred, kernel.shape[-2:])
    equations = ImageEquations.of(periodic, kernel)
    for beta in growing(2 * base, 2, MAX_PENALTY):
        gradients = threshold_gradients(differences(cartoon), weight / beta)
        cartoon = image_step(periodic, kernel, gradients, beta, equations=equations)
    return image - bilateral_filter(image - crop_like(cartoon, blurred))


def bilateral_filter(image: Tensor) -> Tensor:
    """One shift at a time: kornia's unfolds the window, which takes 169 images' memory."""
    radius = math.ceil(2 * _SIGMA_SPACE)
    height, width = image.shape[-2:]
    padded = repeat_edges(image, radius, radius, (height + 2 * radius, width + 2 * radius))
    total, mass = torch.zeros_like(image), torch.zeros_like(image[:, :1])
    for top, left in product(range(2 * radius + 1), repeat=2):
        neighbour = padded[..., top : top + height, left : left + width]
        distance = ((top - radius) ** 2 + (left - radius) ** 2) / _SIGMA_SPACE**2
        contrast = (neighbour - image).square().sum(1, keepdim=True) / _SIGMA_RANGE**2
        weight = (-0.5 * (distance + contrast)).exp()
        total, mass = total.addcmul(weight, neighbour), mass + weight
    return total / mass
