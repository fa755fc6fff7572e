"""The cache of what depends only on sizes."""

import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchpmp.functional import _constants


def counted():
    made = []

    @_constants.per_shape
    def ones(length, like):
        made.append(length)
        return like.new_ones(length)

    return ones, made


def test_a_constant_is_made_once_for_each_size_and_dtype():
    ones, made = counted()
    likes = torch.zeros(1), torch.zeros(2), torch.zeros(1).double()
    assert [ones(3, like).dtype for like in likes] == [like.dtype for like in likes]
    assert made == [3, 3]


def test_one_from_inference_or_a_trace_does_no_harm_later():
    (ones, _), values = counted(), torch.rand(3, requires_grad=True)
    with FakeTensorMode():
        ones(3, torch.zeros(1))
    with torch.inference_mode():
        ones(3, torch.zeros(1))
    (ones(3, values) * values).sum().backward()
    assert values.grad.tolist() == [1, 1, 1]


def test_the_cache_is_bounded():
    ones, _ = counted()
    for length in range(2**20, 2**20 + 20):
        ones(length, torch.zeros(1))
    assert sum(kept.nbytes for kept, _ in _constants._kept.values()) <= 2**25
