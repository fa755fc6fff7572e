import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.scenes import shaken
from torchpmp import PMPDeblur
from torchpmp.cli import main
from torchpmp.transforms import Deblur

QUICK = {"preset": "fast", "fall_back": False}


def cutout(channels=4):
    """A shaken picture whose alpha has an edge and a hole, with noise under the hole."""
    colours, alpha = shaken(48, 7)[0][0, : channels - 1], torch.ones(1, 48, 48)
    alpha[:, :20], alpha[:, 30:, 30:] = 0.5, 0
    colours = colours.where(alpha > 0, torch.rand_like(colours))
    return (255 * torch.cat((colours, alpha))).round().byte()


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("convert", [v2.Identity(), v2.ToImage(), v2.PILToTensor()])
def test_alpha_is_treated_as_the_command_does(tmp_path, monkeypatch, channels, convert):
    monkeypatch.chdir(tmp_path)
    before = cutout(channels)
    picture = v2.functional.to_pil_image(before)
    picture.save("a.png")
    line = "deblur a.png -o b.png --preset fast --kernel-size 7 --force --device cpu"
    assert main(line.split()) == 0
    with Image.open("b.png") as file:
        expected = v2.functional.pil_to_tensor(file)
    after = v2.ToImage()(Deblur(7, **QUICK)(convert(picture)))
    assert torch.equal(after[-1], before[-1])
    assert torch.equal(after[:, 30:, 30:], before[:, 30:, 30:])
    assert (after.int() - expected).abs().max() <= 1 < (after.int() - before).abs().max()


@pytest.mark.parametrize("dtype", [torch.float32, torch.uint16])
def test_a_layer_of_your_own_gets_the_colours_of_each_frame(dtype):
    frames = v2.functional.to_dtype(torch.stack((cutout(), cutout().flip(1))), dtype, scale=True)
    black = nn.Conv2d(3, 3, 1, bias=False)
    nn.init.zeros_(black.weight)
    after = Deblur(black)(tv_tensors.Video(frames[None]))[0].double()
    colours, alpha = frames.double().split(3, 1)
    torch.testing.assert_close(after, torch.cat((colours * (alpha == 0), alpha), 1))


def test_a_colour_that_stands_for_transparency_is_masked():
    pixels = cutout()[:3].permute(1, 2, 0).numpy()
    pixels[30:, 30:] = key = (255, 0, 255)
    picture = Image.fromarray(pixels)
    picture.info["transparency"] = key
    transform = Deblur(7, **QUICK)
    after = np.array(transform(picture))
    assert (after[30:, 30:] == key).all()
    assert np.array_equal(after, np.array(transform(picture.convert("RGBA")))[..., :3])


def test_bands_have_no_alpha():
    image, layer = cutout() / 255, PMPDeblur(7, bands=True, **QUICK)
    expected = layer(image)
    assert not torch.equal(expected[-1], image[-1])
    own = Deblur(nn.Sequential(layer), bands=True)
    for transform in (Deblur(7, bands=True, **QUICK), Deblur(layer), own):
        assert torch.equal(transform(image), expected)


def test_the_black_ink_of_cmyk_is_no_alpha():
    picture = Image.frombytes("CMYK", (48, 48), cutout().permute(1, 2, 0).numpy().tobytes())
    assert not np.array(Deblur(nn.Threshold(2, 0))(picture)).any()
