"""The layer is made of ordinary modules, and hides nothing."""

import traceback
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import torchpmp
from tests.scenes import shaken
from torchpmp import PMPDeblur, functional


@pytest.fixture
def blurred(device):
    return shaken(128, 11, device=device)[0]


@pytest.mark.parametrize(("size", "learnable"), [(7, False), ("auto", False), (7, True)])
def test_equation_18_is_near_the_call(size, learnable, monkeypatch):
    layer, stacks = PMPDeblur(size, "fast", learnable), []
    package, image_step = str(Path(torchpmp.__file__).parent), functional.image_step

    def watched(*arguments, **keywords):
        frames = traceback.walk_stack(None)
        stacks.append([each for each, _ in frames if each.f_code.co_filename.startswith(package)])
        return image_step(*arguments, **keywords)

    monkeypatch.setattr(functional, "image_step", watched)
    layer(shaken(48, 7)[0])
    assert max(map(len, stacks)) + 1 <= 14


def test_a_hook_that_clones_the_kernel_changes_nothing(blurred):
    layer = PMPDeblur(11, "fast").to(blurred.device)
    batch = torch.cat([blurred, *(shaken(128, 5, seed)[0].to(blurred) for seed in (1, 2, 3))])
    expected, kernels = layer.deblur(batch), []
    layer.estimator.register_forward_hook(lambda *call: kernels.append(call[2]) or call[2].clone())
    found = layer.deblur(batch)
    torch.testing.assert_close((*found, vars(found)), (*expected, vars(expected)), atol=0, rtol=0)
    assert not vars(kernels[0])


class Black(nn.Module):
    def forward(self, blurred, _):
        return 0 * blurred


@pytest.mark.parametrize("how", ["stage", "hook", "step"])
def test_no_gain_is_promised_for_an_image_that_was_not_judged(blurred, how):
    layer = PMPDeblur(11, "fast").to(blurred.device)
    assert layer.deblur(blurred).expected_gain > 3
    if how == "stage":
        layer.deconvolver = Black()
    elif how == "hook":
        layer.deconvolver.register_forward_hook(lambda *call: 0 * call[2])
    else:
        layer.deconvolver.data_term = Black()
    assert layer.deblur(blurred).expected_gain.isnan()


def test_a_replica_leaves_the_original_alone():
    """As `DataParallel` makes them, which itself needs GPUs."""
    layer = PMPDeblur(7, "fast")
    replica = layer._replicate_for_data_parallel()
    for name, part in layer.named_children():
        setattr(replica, name, part._replicate_for_data_parallel())
    assert layer.estimator.scorer is layer.deconvolver.scorer is layer.scorer


def test_a_state_dict_holds_each_tensor_once():
    state = PMPDeblur().state_dict()
    assert safetensors.torch.load(safetensors.torch.save(state)).keys() == state.keys()
