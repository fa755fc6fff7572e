import copy
import pickle

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchpmp
from tests.scenes import gain, shaken
from torchpmp import PMPDeblur
from torchpmp.networks.layers import Conv2d, ConvTranspose2d


@pytest.fixture
def blurred(device):
    return shaken(48, 7, device=device)[0]


@pytest.fixture(scope="module")
def absent_device():
    """A device whose tensors hold no values. Older torch needs a driver even to fake CUDA."""
    try:
        with FakeTensorMode():
            torch.empty(1, device="cuda")[0]
    except RuntimeError:
        return "meta"
    return "cuda"


def test_copies_give_the_same_result(blurred):
    layer = PMPDeblur(7, "fast", True).to(blurred.device)
    nn.init.constant_(layer.deconvolver.schedule.tv_weight, 2)
    frozen = PMPDeblur(7, "fast")
    assert not list(frozen.parameters())
    frozen.load_state_dict(layer.state_dict())
    expected = layer(blurred)
    assert (expected - blurred).abs().max() > 0.05
    for other in (frozen, copy.deepcopy(layer).eval(), pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(other(blurred), expected)


def test_parameters_suit_any_kernel_and_image_size(device):
    large = PMPDeblur(31, "fast", True, alternations=5).to(device)
    large.load_state_dict(PMPDeblur(7, "fast", True).state_dict())
    blurred, sharp, _ = shaken(192, 15, device=device)
    assert gain(large(blurred), blurred, sharp) > 3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_dtype_comes_back(blurred, dtype):
    image, kernel = PMPDeblur(7, "fast").double().deblur(blurred.to(dtype))
    assert image.dtype == kernel.dtype == dtype
    if dtype != torch.float64:
        assert torch.equal(image, PMPDeblur(7, "fast")(blurred.to(dtype).float()).to(dtype))


def test_modes_and_layouts_change_nothing(blurred, preset):
    layer = PMPDeblur(7, preset)
    expected = layer(blurred)
    with torch.autocast(blurred.device.type, torch.bfloat16):
        torch.testing.assert_close(layer(blurred), expected)
    with torch.inference_mode():
        torch.testing.assert_close(layer(blurred), expected)
    for other in (
        blurred.contiguous(memory_format=torch.channels_last),
        blurred.mT.contiguous().mT,
    ):
        torch.testing.assert_close(layer(other), expected)


def test_deterministic_mode(blurred, preset):
    layer = PMPDeblur(7, preset, True).to(blurred.device)
    blurred.requires_grad_()
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (torch.autograd.grad(layer(blurred).square().sum(), blurred) for _ in "12")
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first[0], second[0])


def test_global_random_state_is_left_alone(blurred):
    state = torch.get_rng_state()
    PMPDeblur(7, pretrained=False)(blurred)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"field_cells": 2},
        {"region_size": 32, "deconvolution": "saturated", "smoothness": 25},
        {"prior": "dark_channel", "latent_solver": "half_quadratic"},
    ],
)
def test_nothing_is_read_back_from_the_device(preset, settings, absent_device, short_layer):
    with FakeTensorMode(), torch.no_grad():
        layer = short_layer(7, preset, **(settings or {"alternations": 2, "penalty_steps": 2}))
        image, kernel = layer.deblur(torch.rand(2, 3, 64, 60, device=absent_device))
    assert image.device.type == kernel.device.type == absent_device
    assert image.shape == (2, 3, 64, 60)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # from inside the compiler
def test_a_model_that_holds_the_layer_compiles(blurred):
    model = nn.Sequential(nn.ReLU(), PMPDeblur(7, "fast", True), nn.Tanh()).to(blurred.device)
    torch.testing.assert_close(torch.compile(model)(blurred), model(blurred))


def test_repr_shows_what_was_changed():
    text = repr(PMPDeblur(15, "fast", smoothness=2))
    assert "kernel_size=15, preset='fast', learnable=False, smoothness=2" in text


def test_own_prior_and_deconvolver(blurred):
    class Scaled(nn.Module):
        def forward(self, image, kernel):
            return image * kernel.amax((2, 3), keepdim=True)

    prior = nn.Conv2d(1, 1, 1)
    nn.init.ones_(prior.weight)
    layer = PMPDeblur(7, "fast", prior=prior, deconvolver=Scaled(), fall_back=False)
    image, kernel = layer.to(blurred.device).deblur(blurred)
    torch.testing.assert_close(image, blurred * kernel.max())
    image.sum().backward()
    assert prior.weight.grad.abs() > 0


@pytest.mark.parametrize("prior", ["pmp", "dark_channel", None])
@pytest.mark.parametrize("solver", ["thresholding", "half_quadratic"])
def test_every_prior_and_solver_restores_and_differentiates(device, prior, solver):
    blurred, sharp, _ = shaken(128, 11, device=device)
    layer = PMPDeblur(11, "fast", prior=prior, latent_solver=solver, backprop_alternations=1)
    image = layer(blurred.requires_grad_())
    assert gain(image, blurred, sharp) > 2
    assert torch.autograd.grad(image.sum(), blurred)[0].isfinite().all()


def test_levels_lead_up_to_the_kernel(blurred, preset):
    estimator = torchpmp.KernelEstimator(15, preset)
    scales, kernels, latents = zip(*estimator.levels(blurred))
    assert list(scales) == sorted(set(scales))
    assert [x.shape[-1] for x in latents] == pytest.approx([48 * x for x in scales], abs=1)
    assert torch.equal(kernels[-1], estimator(blurred))


def test_the_estimator_is_called_as_a_module(blurred):
    class Known(nn.Module):
        def forward(self, image):
            return image.new_ones(len(image), 1, 1, 3) / 3

    layer = PMPDeblur(7, "fast").to(blurred.device)
    expected = layer.estimator(blurred.flip(-1)).mT
    layer.estimator.register_forward_pre_hook(lambda _, given: given[0].flip(-1))
    layer.estimator.register_forward_hook(lambda *call: call[-1].mT)
    assert torch.equal(layer.deblur(blurred).kernel, expected)
    layer.estimator = Known()
    assert layer.deblur(blurred).kernel.shape == (1, 1, 1, 3)


def test_one_pass_gives_image_kernel_and_confidence(device):
    blurred, sharp, _ = shaken(128, 11, name="coffee", device=device)
    batch = torch.cat((blurred, sharp))
    _, kernel = result = torchpmp.deblur(batch, 11)
    assert result.confidence.round().tolist() == [1, 0]
    assert torch.equal(result.confidence, torchpmp.confidence(batch, kernel))
    assert torch.equal(pickle.loads(pickle.dumps(result)).confidence, result.confidence)


class Record(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.from_host, self.convolutions = [], []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if any(x.device.type == "cpu" and x.ndim for x in given) or "lift_fresh" in str(operation):
            self.from_host.append(operation)
        if "convolution.default" in str(operation):
            self.convolutions.append((str(operation), args[-1]))
        return operation(*args, **(kwargs or {}))


def test_a_moved_layer_copies_nothing_from_the_host(preset, short_layer):
    """On "meta", since a backward pass on fake CUDA tensors needs a driver."""
    layer = short_layer(7, preset, True, field_cells=2).to("meta")
    blurred = torch.empty(2, 3, 64, 60, device="meta", requires_grad=True)
    with Record() as record:
        layer(blurred).sum().backward()
    assert not record.from_host
    assert blurred.grad.shape == blurred.shape


def test_the_layer_builds_and_runs_under_another_default_device(absent_device, short_layer):
    with FakeTensorMode(), torch.device(absent_device), torch.no_grad(), Record() as record:
        layer = short_layer(5, pretrained=False)
        assert layer(torch.rand(1, 3, 40, 40)).device.type == absent_device
    assert {value.device.type for value in layer.state_dict().values()} == {absent_device}
    assert absent_device != "cuda" or set(record.convolutions) == {
        ("aten._convolution.default", False)
    }


@pytest.mark.parametrize(
    ("kind", "usual"), [(Conv2d, torch.conv2d), (ConvTranspose2d, torch.conv_transpose2d)]
)
def test_scaled_convolutions_are_torchs_own(device, kind, usual):
    layer, features = kind(4, 4, 3, stride=2, padding=1, gain=1).to(device), torch.rand(1, 4, 9, 9)
    layer.reset_parameters()
    expected = usual(features.double(), layer.weight.cpu().double() / 32, None, 2, 1)
    torch.testing.assert_close(layer(features.to(device)).cpu(), expected.float())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="a CUDA graph needs a GPU")
@torch.no_grad()
def test_a_cuda_graph_captures_a_call_with_a_given_size():
    layer, (first, second) = (
        PMPDeblur(11).cuda(),
        (shaken(seed=s, device="cuda")[0] for s in (5, 6)),
    )
    with torch.cuda.stream(torch.cuda.Stream()):
        expected = layer(second)  # also makes the FFT plans, which a capture may not
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        image = layer(first)
    first.copy_(second)
    graph.replay()
    torch.testing.assert_close(image, expected, atol=1e-2, rtol=0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="a CUDA graph needs a GPU")
def test_a_cuda_graph_captures_a_training_step():
    layer = PMPDeblur(11, "fast", True, checkpoint=False).cuda()
    first, second = (shaken(seed=s, device="cuda")[0] for s in (5, 6))
    weights = layer.deconvolver.schedule.tv_weight
    (expected,) = torch.autograd.grad(layer(second).square().sum(), weights)
    torch.cuda.make_graphed_callables(layer, (first,))(second).square().sum().backward()
    torch.testing.assert_close(weights.grad, expected, atol=0, rtol=0.1)
