import gc
import os

import pytest
import torch

from torchpmp import PMPDeblur
from torchpmp.photo import camera_path
from torchpmp.photo.scoring import trial
from torchpmp.solvers import estimation

# Without this, cuBLAS refuses to run in deterministic mode.
os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
torch.set_num_threads(1)
gc.set_threshold(100_000)  # importing and tracing make millions of objects that stay


def pytest_collection_modifyitems(items):
    """The traces take longest, and must not be left for last."""
    items.sort(key=lambda item: item.path.name != "test_tracing.py")


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["paper", "default", "fast"])
def preset(request):
    return request.param


@pytest.fixture
def short_layer(monkeypatch):
    """Makes layers with every part of their preset, but short loops.

    In a trace, or on tensors without values, each operation takes a hundred times as long.
    """
    monkeypatch.setattr(trial, "_STEPS", 2)
    monkeypatch.setattr(estimation, "_TV_STEPS", 2)
    monkeypatch.setattr(camera_path, "_ROUNDS", 1)
    monkeypatch.setattr(camera_path, "_STEPS", 2)

    def make(size, preset="default", learnable=False, **settings):
        loops = {"alternations": 1, "penalty_steps": 1, "kernel_steps": 2, "deconvolution_steps": 2}
        loops |= {} if preset == "paper" else {"refinements": 1}
        layer = PMPDeblur(size, preset, learnable, **loops | settings)
        layer.estimator.kernel_step.refining_steps = 2
        return layer

    return make


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
