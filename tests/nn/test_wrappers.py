"""Parts inside other modules, and results inside other libraries."""

import gc
import pickle
import weakref

import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.utils._pytree import tree_map

import torchpmp
from tests.scenes import gain, shaken
from torchpmp import PMPDeblur, api
from torchpmp.photo.scoring.network import Scorer


class TwoArguments(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, blurred, kernel):
        return self.inner(blurred, kernel)


@pytest.fixture
def masked(device):
    blurred, sharp, _ = shaken(128, 11, device=device)
    mask = torch.ones(128, 128, device=device)
    mask[90:, 80:] = 0
    return blurred.where(mask > 0, torch.rand_like(blurred)), mask, blurred, sharp


@pytest.mark.filterwarnings("ignore:The .grad attribute")
@pytest.mark.parametrize("wrap", [torch.compile, checkpoint_wrapper])
@pytest.mark.parametrize("part", ["estimator", "deconvolver"])
def test_a_wrapped_part_changes_nothing(masked, wrap, part):
    layer = PMPDeblur("auto", "fast").to(masked[0].device)
    expected = layer(*masked[:2])
    setattr(layer, part, wrap(getattr(layer, part)))
    assert torch.equal(layer(*masked[:2]), expected)


def test_a_part_that_takes_no_mask_is_spared_what_lies_under_it(masked):
    junk, mask, blurred, sharp = masked
    layer = PMPDeblur(11, "fast").to(junk.device)
    usual = gain(layer(junk, mask).where(mask > 0, blurred), blurred, sharp)
    layer.deconvolver = TwoArguments(layer.deconvolver)
    assert gain(layer(junk, mask).where(mask > 0, blurred), blurred, sharp) > 0.7 * usual > 2


def test_a_result_keeps_all_its_fields():
    result = torchpmp.deblur(shaken(48, 7)[0], 7, "fast")
    assert vars(result).keys() >= {"confidence", "already_sharp", "field", "expected_gain"}
    assert list(result._asdict()) == list(result._fields) == ["image", "kernel"]
    copies = result._replace(image=2 * result.image), pickle.loads(pickle.dumps(result))
    for other in (*copies, tree_map(torch.clone, result)):
        assert (type(other), len(other)) == (torchpmp.Deblurred, 2)
        torch.testing.assert_close(vars(other), vars(result))
    assert tree_map(torch.Tensor.double, result).field.dtype == torch.float64


def test_a_layer_holds_one_scorer():
    for layer in (PMPDeblur(), pickle.loads(pickle.dumps(PMPDeblur()))):
        assert sum(isinstance(module, Scorer) for module in layer.modules()) == 1


def test_a_stated_range_does_not_build_a_layer_at_each_call(monkeypatch):
    blurred, built, new_layer = shaken(48, 7)[0], [], api._new_layer
    api._kept_layer.cache_clear()
    monkeypatch.setattr(api, "_new_layer", lambda *given: built.append(1) or new_layer(*given))
    for _ in range(2):
        torchpmp.estimate_kernel(blurred, 7, "fast", value_range=(0, 1.01))
    assert len(built) == 1


@pytest.mark.parametrize("captured", [False, True])
def test_weights_that_a_graph_has_captured_are_never_freed(monkeypatch, captured):
    monkeypatch.setattr(api, "is_being_captured", lambda _: captured)
    monkeypatch.setattr(api, "_captured_layers", set())
    layer = weakref.ref(api._layer(torch.ones(9, 9), "fast", None, kernel_size=3))
    api._kept_layer.cache_clear()
    gc.collect()
    assert (layer() is not None) == captured


def test_the_functions_keep_their_layer_until_its_file_changes(tmp_path, monkeypatch):
    blurred, built, new_layer = shaken(48, 7)[0], [], api._new_layer
    api._kept_layer.cache_clear()
    monkeypatch.setattr(api, "_new_layer", lambda *given: built.append(1) or new_layer(*given))
    torchpmp.save_weights(PMPDeblur(7, "fast"), path := tmp_path / "w")
    with torch.inference_mode():
        first = torchpmp.deblur(blurred, 7, weights=path).image
    again = torchpmp.deblur(blurred.requires_grad_(), 7, weights=path).image
    again.sum().backward()
    assert len(built) == 1
    torchpmp.save_weights(PMPDeblur(7, "fast", smoothness=9), path)
    assert not torch.allclose(torchpmp.deblur(blurred, 7, weights=path).image, first, atol=1e-2)
