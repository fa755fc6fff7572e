"""What a release offered and what it stored. Each folder here was written by that commit."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from tests.released.surface import surface
from tests.scenes import photo, save, shaken
from torchpmp import PMPDeblur, _weights, load_weights
from torchpmp._compat import renamed
from torchpmp.cli import main
from torchpmp.training import image_loss

RELEASES = [Path(__file__).parent / commit for commit in ("b97bbe3", "9c1bdf0", "1cc4e66")]
RUN = (
    "train photos -o run --preset fast --kernel-size 7 --crop-size 40 --steps 4 "
    "--validate-every 2 --validation-size 4 --learning-rate 1e-4 --device cpu"
)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def test_every_released_name_argument_and_flag_is_there(release):
    then, now = json.loads((release / "surface.json").read_text()), surface()
    for name, arguments in then["calls"].items():
        positional = [each for each in arguments if each[0] not in ".*"]
        assert now["calls"][name][: len(positional)] == positional, name
        assert set(arguments) <= set(now["calls"][name]), name
        assert all("=" in new for new in set(now["calls"][name]) - set(arguments)), name
    for command, flags in then["flags"].items():
        assert set(flags) <= set(now["flags"][command]), command
    assert then["paper"].items() <= now["paper"].items()


def from_weights(path):
    arrays, header = _weights.read_weights(path)
    layer = load_weights(path, learnable=True)
    assert header["settings"].items() <= vars(layer.settings).items()
    return layer, {name: torch.tensor(array) for name, array in arrays.items()}


def from_state_dict(path):
    layer = PMPDeblur(15, learnable=True)
    layer.load_state_dict(torch.load(path))
    return layer, torch.load(path)


def from_pickle(path):
    layer = torch.load(path, weights_only=False)
    assert (layer.preset, layer.per_step, layer.settings.kernel_weight) == ("fast", False, 2.5)
    assert all(value != 0 for value in layer.deconvolver.schedule.shared.parameters())
    PMPDeblur(15, "fast", per_step=False).load_state_dict(layer.state_dict())
    return layer, {k: v for k, v in layer.state_dict().items() if k != "fall_back.trust" or v}


def from_resume_state(path):
    layer = PMPDeblur(15, "fast", learnable=True)
    layer.load_state_dict(torch.load(path)["layer"])
    return layer, torch.load(path)["layer"]


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("weights.safetensors", from_weights),
        ("state_dict.pt", from_state_dict),
        ("layer.pt", from_pickle),
        ("run.resume", from_resume_state),
    ],
)
def test_a_stored_layer_opens_whole_and_restores_as_well(release, name, load):
    layer, stored = load(release / name)
    state = layer.state_dict()
    stored = {key if key in state else renamed(key, state): value for key, value in stored.items()}
    assert all(torch.equal(state[key].flatten(), value.flatten()) for key, value in stored.items())

    names = enumerate(["astronaut", "coffee", "chelsea"] * 2, 5)
    items = [shaken(160, 13, seed, 0.005, name) for seed, name in names]
    blurred, sharp, _ = (torch.cat(parts) for parts in zip(*items))
    psnr = -10 * image_loss(layer(blurred).clamp(0, 1), sharp).log10().mean()
    assert psnr > json.loads((release / "psnr.json").read_text())[name] - 0.3
    psnr.backward()
    for key, parameter in layer.named_parameters():
        idle = key not in stored or key == "fall_back.trust"  # which learns only from a refusal
        assert idle or parameter.grad.any(), f"{key} is no longer in use"


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name)
def test_a_stored_result_opens_whole(release):
    image, kernel = result = torch.load(release / "result.pt", weights_only=False)
    assert image.shape == (1, 3, 32, 32)
    assert torch.equal(result.field[:, 0], kernel)
    assert result.confidence.shape == result.already_sharp.shape == (1,)


def test_an_interrupted_run_goes_on_with_its_optimisers(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("astronaut", "camera", "coffee"):
        save(photo(96, name), tmp_path / f"photos/{name}.png")
    shutil.copy(release / "run.resume", tmp_path)
    moments = []
    for kind in (torch.optim.Adam, torch.optim.Muon):

        def step(self, original=kind.step):
            moments.extend(v.clone() for state in self.state.values() for v in state.values())
            return original(self)

        monkeypatch.setattr(kind, "step", step)

    assert main(RUN.split()) == 0
    assert "resuming after step 2" in capsys.readouterr().err
    for optimiser in torch.load(release / "run.resume")["optimisers"]:
        for stored in (value for state in optimiser["state"].values() for value in state.values()):
            assert any(torch.equal(stored.flatten(), moment.flatten()) for moment in moments)


def test_a_users_own_checkpoint_goes_on_with_its_optimiser(release):
    stored = torch.load(release / "state_dict.pt")
    then = [value.clone().requires_grad_() for key, value in stored.items() if "verdict" not in key]
    before = torch.optim.Adam(then, 0)
    sum((index + 1) * value.sum() for index, value in enumerate(then)).backward()
    before.step()

    layer = PMPDeblur(15, learnable=True)
    optimiser = torch.optim.Adam(layer.parameters())
    layer.load_state_dict(stored)
    optimiser.load_state_dict(before.state_dict())
    (1e-6 * layer(shaken(48, 7)[0]).mean()).backward()
    optimiser.step()
    own = dict(layer.named_parameters())
    names = [key if key in own else renamed(key, own) for key in stored if "verdict" not in key]
    for old, name in zip(then, names, strict=True):
        assert torch.equal(old.flatten(), own[name].flatten())
        moments = optimiser.state[own[name]]
        assert moments["step"] == 2
        assert moments["exp_avg"].mean().item() == pytest.approx(0.09 * old.grad.mean(), abs=0.01)
    assert optimiser.state[own["estimator.edges.network.last.weight"]]["step"] == 1


def test_former_names_reach_the_steps_that_hold_their_parts():
    layer, prior = PMPDeblur(7), torch.nn.ReLU()
    assert layer.estimator.network is layer.estimator.kernel_step.network
    assert layer.deconvolver.network is layer.deconvolver.gradient_prior.network
    layer.estimator.prior, layer.estimator.network = prior, None
    assert (layer.estimator.prior, layer.estimator.kernel_step.network) == (prior, None)
    assert layer(shaken(48, 7)[0]).isfinite().all()
