"""Circular forward differences, their adjoint and their spectrum."""

import math

import torch
from torch import Tensor

from ._constants import per_shape
from ._linear import linear_map
from ._resampling import positions


def differences(image: Tensor) -> Tensor:
    """∇I: (..., H, W) gives (..., 2, H, W), horizontal then vertical, wrapping at the edges.

    >>> differences(torch.tensor([[1.0, 2.0, 4.0]]))[0]
    tensor([[ 1.,  2., -3.]])
    """
    if image.ndim < 2:
        raise ValueError(f"image must be (..., H, W), not {tuple(image.shape)}")
    if torch.compiler.is_compiling():  # a traced program cannot hold writes into slices
        return torch.stack((_onward(image, -1), _onward(image, -2)), -3)
    return linear_map(_differences, _adjoint, image)


def differences_adjoint(gradients: Tensor) -> Tensor:
    """∇ᵀG, the negative divergence: (..., 2, H, W) gives (..., H, W).

    >>> differences_adjoint(differences(torch.tensor([[0.0, 1.0, 0.0]])))
    tensor([[-1.,  2., -1.]])
    """
    if gradients.ndim < 3 or gradients.shape[-3] != 2:
        raise ValueError(f"gradients must be (..., 2, H, W), not {tuple(gradients.shape)}")
    if torch.compiler.is_compiling():
        horizontal, vertical = gradients.unbind(-3)
        return _backward(horizontal, -1) + _backward(vertical, -2)
    return linear_map(_adjoint, _differences, gradients)


def inner_differences(image: Tensor) -> Tensor:
    """∇I without the last row and column, where it wraps."""
    return differences(image)[..., :-1, :-1]


def at_differences(plane: Tensor) -> Tensor:
    """A (B, 1, H, W) plane, shaped to meet `inner_differences`."""
    return plane[:, None, :, :-1, :-1]


@per_shape
def differences_power(height: int, width: int, like: Tensor) -> Tensor:
    """The response |F(∇h)|² + |F(∇v)|² for images of this size."""
    rows, columns = (
        (positions(count, like) * (math.pi / period)).sin().square()
        for count, period in ((height, height), (width // 2 + 1, width))
    )
    return 4 * (rows[:, None] + columns)


def _onward(image: Tensor, axis: int) -> Tensor:
    """By slices, as a compiled `roll` is not vectorised."""
    length = image.shape[axis]
    inner = image.narrow(axis, 1, length - 1) - image.narrow(axis, 0, length - 1)
    return torch.cat((inner, image.narrow(axis, 0, 1) - image.narrow(axis, length - 1, 1)), axis)


def _backward(image: Tensor, axis: int) -> Tensor:
    length = image.shape[axis]
    inner = image.narrow(axis, 0, length - 1) - image.narrow(axis, 1, length - 1)
    return torch.cat((image.narrow(axis, length - 1, 1) - image.narrow(axis, 0, 1), inner), axis)


# Writing into slices takes half the passes over memory that `roll` does.


def _differences(image: Tensor) -> Tensor:
    gradients = image.new_empty(*image.shape[:-2], 2, *image.shape[-2:])
    horizontal, vertical = gradients.unbind(-3)
    torch.sub(image[..., 1:], image[..., :-1], out=horizontal[..., :-1])
    torch.sub(image[..., 0], image[..., -1], out=horizontal[..., -1])
    torch.sub(image[..., 1:, :], image[..., :-1, :], out=vertical[..., :-1, :])
    torch.sub(image[..., 0, :], image[..., -1, :], out=vertical[..., -1, :])
    return gradients


def _adjoint(gradients: Tensor) -> Tensor:
    horizontal, vertical = gradients.unbind(-3)
    image = horizontal.new_empty(horizontal.shape)
    torch.sub(horizontal[..., :-1], horizontal[..., 1:], out=image[..., 1:])
    torch.sub(horizontal[..., -1], horizontal[..., 0], out=image[..., 0])
    image[..., 1:, :].add_(vertical[..., :-1, :])
    image[..., 0, :].add_(vertical[..., -1, :])
    return image.sub_(vertical)
