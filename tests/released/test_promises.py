"""What a release stored. Each folder here was written by that commit."""

import json
import pickle
import shutil
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.optim import optimizer

from tests.scenes import photo, save, shaken
from torchpmp import (
    Deconvolver,
    PMPDeblur,
    _weights,
    load_optimiser_state,
    load_weights,
    save_weights,
)
from torchpmp.cli import main
from torchpmp.training import image_loss
from torchpmp.training._optimisers import _FilterMuon

COMMITS = "b97bbe3", "9c1bdf0", "1cc4e66", "28092fc"
RELEASES = [Path(__file__).parent / commit for commit in COMMITS]
RUN = (
    "train photos -o run --preset fast --kernel-size 7 --crop-size 40 --steps 4 "
    "--validate-every 2 --validation-size 4 --learning-rate 1e-4 --device cpu"
)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def scenes():
    names = enumerate(["astronaut", "coffee", "chelsea"] * 2, 5)
    items = [shaken(160, 13, seed, 0.005, name) for seed, name in names]
    return [torch.cat(parts) for parts in zip(*items)][:2]


class WithoutOurCode(pickle.Unpickler):
    def find_class(self, module, name):
        ours = module.startswith("torchpmp")
        return type(name, (nn.Module,), {}) if ours else super().find_class(module, name)


def values(state):
    return Counter(value.detach().numpy().tobytes() for value in state.values())


def from_weights(path):
    layer = load_weights(path, learnable=True)
    assert _weights.read_weights(path)[1]["settings"].items() <= vars(layer.settings).items()
    return layer, safetensors.torch.load_file(path)


def from_state_dict(path):
    layer = PMPDeblur(15, learnable=True)
    layer.load_state_dict(torch.load(path))
    return layer, torch.load(path)


def from_pickle(path):
    layer = torch.load(path, weights_only=False)
    assert (layer.preset, layer.per_step, layer.settings.kernel_weight) == ("fast", False, 2.5)
    save_weights(layer, "again")
    assert values(load_weights("again").state_dict()) == values(layer.state_dict())
    reader = SimpleNamespace(Unpickler=WithoutOurCode, __name__="pickle")
    return layer, torch.load(path, pickle_module=reader, weights_only=False).state_dict()


def from_resume_state(path):
    layer = PMPDeblur(15, "fast", learnable=True)
    layer.load_state_dict(torch.load(path)["layer"])
    return layer, torch.load(path)["layer"]


LOADERS = {
    "weights.safetensors": from_weights,
    "state_dict.pt": from_state_dict,
    "layer.pt": from_pickle,
    "run.resume": from_resume_state,
}


@pytest.mark.parametrize("name", LOADERS)
def test_a_stored_layer_opens_whole_and_restores_as_well(
    release, name, scenes, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    layer, stored = LOADERS[name](release / name)
    assert len(stored) > 30
    assert not values(stored) - values(layer.state_dict())

    blurred, sharp = scenes
    psnr = -10 * image_loss(layer(blurred).clamp(0, 1), sharp).log10().mean()
    assert psnr > json.loads((release / "psnr.json").read_text())[name] - 0.3
    psnr.backward()
    for key, parameter in layer.named_parameters():
        new = not values({key: parameter}) & values(stored)
        idle = new or key == "fall_back.strength_bias"  # which learns only from a refusal
        assert idle or parameter.grad.any(), f"{key} is no longer in use"


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name)
def test_a_stored_result_opens_whole(release):
    image, kernel = result = torch.load(release / "result.pt", weights_only=False)
    assert image.shape == (1, 3, 32, 32)
    assert torch.equal(result.field[:, 0], kernel)
    assert result.confidence.shape == result.already_sharp.shape == (1,)


@pytest.mark.parametrize("part", ["finish.", "adaptation.", "scorer.", ".half_out.", "fall_back."])
def test_a_state_that_lacks_a_part_of_its_own_format_is_refused(part):
    states = [torch.load(release / "state_dict.pt") for release in RELEASES[1:]]
    for state in (*states, PMPDeblur().state_dict()):
        lacking = {key: value for key, value in state.items() if part not in key}
        if len(lacking) < len(state):
            with pytest.raises(RuntimeError, match=f"Missing key.*{part}"):
                PMPDeblur().load_state_dict(lacking)


def test_a_state_of_fast_is_refused_by_default():
    states = [torch.load(release / "run.resume")["layer"] for release in RELEASES[1:]]
    for state in (*states, PMPDeblur(preset="fast").state_dict()):
        with pytest.raises(RuntimeError, match=r"Missing key.*finish"):
            PMPDeblur().load_state_dict(state)


def test_a_part_of_an_old_state_leaves_the_rest_as_it_was(release):
    stored, layer = torch.load(release / "state_dict.pt"), PMPDeblur()
    part = {key: value for key, value in stored.items() if "schedule" in key}
    layer.load_state_dict(part, strict=False)
    assert not values(PMPDeblur().state_dict() | part) - values(layer.state_dict())


def test_an_edge_network_comes_with_its_state_and_can_be_left_out(tmp_path):
    layer, stored = PMPDeblur(), torch.load(RELEASES[-1] / "state_dict.pt")
    assert layer.estimator.edges.network is None
    layer.load_state_dict(stored)
    assert layer.settings.edge_network
    save_weights(layer, path := tmp_path / "again")
    for again in (load_weights(path), load_weights(path, into=PMPDeblur())):
        assert not values(stored) - values(again.state_dict())
    assert load_weights(path, edge_network=False).estimator.edges.network is None


def test_a_stages_state_opens_in_a_stage_that_stands_alone(release):
    stored, alone = torch.load(release / "state_dict.pt"), Deconvolver(pretrained=False)
    part = {k.partition(".")[2]: v for k, v in stored.items() if k.startswith("deconvolver.")}
    alone.load_state_dict(part)
    assert not values(part) - values(alone.state_dict())


def test_an_interrupted_run_goes_on_with_its_optimisers(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("astronaut", "camera", "coffee"):
        save(photo(96, name), tmp_path / f"photos/{name}.png")
    shutil.copy(release / "run.resume", tmp_path)
    moments = []
    for kind in (torch.optim.Adam, _FilterMuon):

        def step(self, original=kind.step):
            moments.extend(v.clone() for state in self.state.values() for v in state.values())
            return original(self)

        monkeypatch.setattr(kind, "step", step)

    assert main(RUN.split()) == 0
    assert "resuming after step 2" in capsys.readouterr().err
    for optimiser in torch.load(release / "run.resume")["optimisers"]:
        for stored in (value for state in optimiser["state"].values() for value in state.values()):
            assert any(torch.equal(stored.flatten(), moment.flatten()) for moment in moments)


def test_a_users_own_checkpoint_goes_on_with_its_optimiser_and_torch_is_left_alone(release):
    stored = {f"0.{key}": value for key, value in torch.load(release / "state_dict.pt").items()}
    learned = [v for key, v in stored.items() if "verdict" not in key and "scorer" not in key]
    then = [value.clone().requires_grad_() for value in learned]
    before = torch.optim.Adam(then, 0)
    sum((index + 1) * value.sum() for index, value in enumerate(then)).backward()
    before.step()

    model, plain = nn.Sequential(PMPDeblur(15, learnable=True)), torch.optim.Adam.load_state_dict
    optimiser = torch.optim.Adam(model.parameters())
    model.load_state_dict(stored)
    load_optimiser_state(optimiser, before.state_dict(), model, stored)
    (1e-6 * model(shaken(48, 7)[0]).mean()).backward()
    optimiser.step()
    old = [each for each in model.parameters() if optimiser.state[each]["step"] == 2]
    for parameter, was in zip(old, then, strict=True):
        assert torch.equal(was.flatten(), parameter.flatten())
        moment = optimiser.state[parameter]["exp_avg"].mean().item()
        assert moment == pytest.approx(0.09 * was.grad.mean().item(), abs=0.01)
    assert torch.optim.Adam.load_state_dict is plain
    assert not optimizer._global_optimizer_pre_hooks
