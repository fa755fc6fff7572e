"""Operators as dense matrices, built with NumPy and SciPy alone."""

import numpy as np
from scipy import ndimage


def matrix_of(operator, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([np.ravel(operator(unit)) for unit in units], 1)


def circular_matrix(kernel, shape):
    return matrix_of(lambda x: ndimage.convolve(x, kernel, mode="wrap"), shape)


def difference_matrix(shape):
    return matrix_of(lambda x: [np.roll(x, -1, 1) - x, np.roll(x, -1, 0) - x], shape)
