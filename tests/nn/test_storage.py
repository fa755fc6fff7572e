import pytest
import safetensors.torch
import torch
from torch import nn

import torchpmp
from tests.scenes import shaken
from torchpmp import PMPDeblur, _weights, load_weights, save_weights


@pytest.mark.parametrize("per_step", [True, False])
def test_weights_bring_their_settings_back(device, tmp_path, preset, per_step):
    layer = PMPDeblur(7, preset, True, per_step=per_step, prior=None, alternations=2).to(device)
    for name, parameter in layer.named_parameters():
        if "schedule" in name:
            nn.init.normal_(parameter, std=0.3)
    save_weights(layer, tmp_path / "w")
    blurred = shaken(48, 7, device=device)[0]
    torch.testing.assert_close(
        torchpmp.deblur(blurred, 7, weights=tmp_path / "w").image, layer.eval()(blurred)
    )
    assert load_weights(tmp_path / "w", learnable=True).settings == layer.settings


def test_an_own_prior_is_never_lost_in_silence(tmp_path):
    layer = PMPDeblur(7, prior=nn.Conv2d(1, 1, 1))
    save_weights(layer, tmp_path / "w")
    with pytest.raises(ValueError, match="pass the prior"):
        load_weights(tmp_path / "w")
    loaded = load_weights(tmp_path / "w", prior=nn.Conv2d(1, 1, 1))
    assert loaded.estimator.pixel_prior.prior.weight == layer.estimator.pixel_prior.prior.weight


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-1] + bytes([data[-1] ^ 1]),
        lambda data: safetensors.torch.save({"x": torch.ones(2)}),
        lambda data: b"\x80\x02cos\nsystem\n.",
    ],
)
def test_damaged_and_foreign_files_are_named(tmp_path, spoil):
    path = tmp_path / "mine.safetensors"
    save_weights(PMPDeblur(), path)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=r"mine\.safetensors: damaged"):
        load_weights(path)


def test_a_file_that_lacks_a_part_is_refused_whatever_the_options(tmp_path):
    save_weights(PMPDeblur(), tmp_path / "w")
    arrays, header = _weights.read_weights(tmp_path / "w")
    arrays = {name: array for name, array in arrays.items() if "finish" not in name}
    (tmp_path / "w").write_bytes(_weights.encode_weights(arrays, header))
    for options in ({}, {"kernel_size": 9}):
        with pytest.raises(ValueError, match=r"finish.* does not fit"):
            load_weights(tmp_path / "w", **options)


def test_an_assigned_stage_comes_back_from_a_file(tmp_path):
    layer = PMPDeblur(7, "fast")
    layer.deconvolver = torchpmp.Deconvolver("fast", pretrained=False)
    save_weights(layer, tmp_path / "w")
    torch.testing.assert_close(load_weights(tmp_path / "w").state_dict(), layer.state_dict())


def test_a_newer_format_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_weights, "FORMAT_VERSION", 99)
        save_weights(PMPDeblur(), tmp_path / "w")
    with pytest.raises(ValueError, match="upgrade"):
        load_weights(tmp_path / "w")
