"""Every step can be wrapped, replaced, trained and stored."""

import copy
import pickle
from dataclasses import replace

import pytest
import torch
from torch import nn

import torchpmp
from tests.scenes import gain, shaken, shaken_batch
from torchpmp import PMPDeblur, load_weights, save_weights, steps
from torchpmp.training import kernel_loss

ESTIMATOR = ("pixel_prior", "gradient_prior", "image_step", "edges", "kernel_step", "kernel_prior")
STEPS = [f"estimator.{name}" for name in ESTIMATOR]
STEPS += [f"deconvolver.{name}" for name in ("data_term", "gradient_prior", "pixel_prior")]
SHORT = {"alternations": 2, "penalty_steps": 3}


class Wrapper(nn.Module):
    def __init__(self, step):
        super().__init__()
        self.step, self.bend = step, nn.Parameter(torch.zeros(()))

    def forward(self, value, context):
        assert isinstance(context, steps.Context)
        result = self.step(value, context)
        return result + self.bend * result.square()


def wrap(layer, name):
    layer.set_submodule(name, wrapper := Wrapper(layer.get_submodule(name)))
    return wrapper


@pytest.fixture
def blurred(device):
    return shaken(48, 7, device=device)[0]


def test_wrappers_change_nothing_and_get_gradients(blurred, preset):
    layer = PMPDeblur(7, preset, **SHORT).eval()
    expected, wrappers = layer(blurred), {name: wrap(layer, name) for name in STEPS}
    image = layer.to(blurred.device)(blurred)
    torch.testing.assert_close(image, expected, atol=1e-6, rtol=0)
    image.square().sum().backward()
    for name, wrapper in wrappers.items():
        assert 0 < wrapper.bend.grad.abs() < torch.inf, name


def test_the_context_says_where_a_step_is(blurred):
    layer, seen = PMPDeblur(15, "paper", inner_steps=1, **SHORT), []
    layer.estimator.image_step.register_forward_pre_hook(lambda _, given: seen.append(given[1]))
    layer(blurred)
    places = [(each.level, each.alternation, each.step) for each in seen]
    assert places == [(n, a, s) for n in (3, 2, 1, 0) for a in range(2) for s in range(3)]
    betas = [each.beta.item() / each.mu.item() for each in seen[:3]]
    assert betas == pytest.approx([2, 4, 8])
    assert seen[-1].mask.shape == seen[-1].blurred.shape
    assert seen[-1].mask.sum() == 48 * 48


@pytest.mark.parametrize("name", ["image_step", "kernel_step", "fit_data"])
def test_the_public_function_gives_the_result(blurred, name, monkeypatch):
    layer, function = PMPDeblur(7, "fast", tone_curve=1), getattr(torchpmp.functional, name)
    kernel = layer.estimator(blurred)
    image = layer.deconvolver(blurred, kernel)
    monkeypatch.setattr(torchpmp.functional, name, lambda *a, **k: function(*a, **k).flip(-1))
    assert not torch.allclose(layer.estimator(blurred), kernel, atol=1e-3)
    assert torch.equal(layer.deconvolver(blurred, kernel), image) == (name != "fit_data")


def test_assigned_settings_keep_own_parts_and_the_mode(blurred):
    layer, network = PMPDeblur(7, "fast").eval(), nn.Conv2d(12, 1, 1)
    layer.estimator.kernel_step.network = network
    inner = wrap(layer, "estimator.kernel_step").step
    layer.eval().settings = replace(layer.settings, kernel_steps=5, finishing_network=True)
    assert (inner.network, inner.steps) == (network, 5)
    assert not any(module.training for module in layer.modules())
    assert layer.deconvolver.finish is not None


@pytest.mark.parametrize("change", ["wrapper", "network", "argument", "base value"])
def test_a_changed_layer_is_stored_whole_or_asked_for(blurred, tmp_path, change):
    def build():
        layer = PMPDeblur(7, "fast")
        if change == "wrapper":
            nn.init.uniform_(wrap(layer, "deconvolver.data_term").bend, 0, 0.1)
        elif change == "network":
            layer.estimator.kernel_step.network = nn.Conv2d(12, 1, 1)
        elif change == "argument":
            layer.estimator.kernel_step.steps = 1
        else:
            layer.deconvolver.schedule.base["tv_weight"] = 0.01
        return layer.to(blurred.device)

    layer = build()
    save_weights(layer, tmp_path / "w")
    with pytest.raises(ValueError, match="into="):
        load_weights(tmp_path / "w")
    copies = copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))
    expected = layer(blurred)
    for other in (load_weights(tmp_path / "w", into=build()), *copies):
        assert torch.equal(other(blurred), expected)


def test_a_state_dict_fixes_the_output(blurred):
    layer = PMPDeblur(7, "fast")
    with torch.device("meta"):
        empty = PMPDeblur(7, "fast")
    for tensor in empty.to_empty(device=blurred.device).state_dict().values():
        tensor.fill_(torch.nan)
    empty.load_state_dict(layer.state_dict())
    assert torch.equal(empty(blurred), layer(blurred))


def test_one_gain_moves_one_step():
    options = {"per_step": "all", "alternations": 2, "penalty_steps": 4, "inner_steps": 1}
    estimator = torchpmp.KernelEstimator(15, "paper", True, **options)
    before = estimator.unrolled()
    for gains in estimator.schedule.each_step.each_step.parameters():
        nn.init.constant_(gains[1, 0, 2], 2.5)
    for name in ("mu", "beta", "lambda"):
        assert (estimator.unrolled()[name] != before[name]).nonzero().tolist() == [[5, 1]]
    larger = torchpmp.KernelEstimator(31, "paper", **options)
    larger.load_state_dict(estimator.state_dict())
    ratios = larger.unrolled()["beta"] / larger.unrolled()["mu"][:, :1]
    assert ratios[-3, 1] > 1.5 * ratios[-1, 1]


@pytest.mark.parametrize("size", [17, "auto"])
def test_an_initial_kernel_is_where_the_estimate_starts(device, preset, size):
    blurred, sharp, true = shaken_batch(2, 128, 17, device=device)
    options = {"alternations": 1, "refinements": 0}
    right, wrong = (
        torchpmp.deblur(blurred, size, preset, initial_kernel=start, **options)
        for start in (true, true.flip(0))
    )
    assert (kernel_loss(right.kernel, true) < 0.5 * kernel_loss(wrong.kernel, true)).all()
    assert gain(right.image, blurred, sharp) > 3
