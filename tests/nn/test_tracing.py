"""The layer under torch.compile, torch.export and ONNX."""

import io

import pytest
import torch
import torch.fx.config

from tests.scenes import gain, shaken, shaken_batch
from tests.steps.test_replacing import STEPS

pytestmark = [
    pytest.mark.filterwarnings("ignore:The given buffer is not writable"),  # inside torch 2.9
    pytest.mark.filterwarnings("ignore:The .grad attribute"),  # from inside the compiler
]


@pytest.fixture(autouse=True)
def _fresh_compiler(monkeypatch):
    monkeypatch.setattr(torch.fx.config, "do_not_emit_stack_traces", True)  # they take long
    yield
    torch.compiler.reset()


@pytest.mark.parametrize("name", STEPS)
def test_each_step_is_one_graph(device, name, short_layer):
    layer, calls = short_layer(7, learnable=True).to(device), []
    step = layer.get_submodule(name)
    with step.register_forward_hook(lambda _, given, result: calls.append((given, result))):
        layer(shaken(48, 7, device=device)[0])
    given, expected = calls[-1]
    found = torch.compile(step, fullgraph=True, backend="eager")(*given)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_a_compiled_step_serves_all_sizes(device, short_layer):
    layer, graphs = short_layer(7, "fast", True, tone_curve=1).to(device), []
    small, large = (shaken_batch(2, side, 7, device=device)[0].double() for side in (48, 68))
    weights = layer.deconvolver.schedule.tv_weight
    expected = torch.autograd.grad(layer(small).square().sum(), weights)
    for step in (layer.deconvolver.data_term, layer.deconvolver.gradient_prior):
        step.compile(dynamic=True, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    torch.testing.assert_close(torch.autograd.grad(layer(small).square().sum(), weights), expected)
    count = len(graphs)
    layer(large).sum().backward()
    assert len(graphs) == count > 0


def test_an_exported_program_takes_any_batch_and_survives_saving(short_layer):
    blurred, buffer = shaken_batch(3, 32, 5)[0], io.BytesIO()
    layer = short_layer(5, "fast").eval()
    program = torch.export.export(
        layer, (blurred[:2],), dynamic_shapes=[{0: torch.export.Dim("B")}]
    )
    torch.export.save(program, buffer)
    buffer.seek(0)
    found = torch.export.load(buffer).module()(blurred)
    torch.testing.assert_close(found, layer(blurred), atol=1e-3, rtol=0)
    assert (found - blurred).abs().max() > 0.05


def test_onnxruntime_gives_the_same_image(short_layer):
    """`default` has every part of `fast`. `python -m tests.benchmark onnx` runs both in full."""
    blurred = shaken(48, 7)[0]
    layer = short_layer(7).eval()
    (found,) = torch.onnx.export(layer, (blurred,), dynamo=True, optimize=False)(blurred)
    assert gain(found, blurred, layer(blurred).clamp(0, 1)) > 20
