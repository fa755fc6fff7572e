"""The call with no options is one search over a whole batch."""

from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from scipy import ndimage
from skimage import data
from torch.utils._python_dispatch import TorchDispatchMode

import torchpmp
from tests.scenes import gain, photo, shaken
from torchpmp.photo.groups import group_size
from torchpmp.photo.search.candidates import Candidates
from torchpmp.photo.search.sizes import best_octaves


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.counts[operation.overloadpacket.__name__] += 1
        return operation(*args, **(kwargs or {}))


@pytest.fixture(scope="module")
def mixed():
    """A long shake, a sharp photo, and two short shakes."""
    a, b, c = (shaken(128, size, seed)[0] for size, seed in ((23, 5), (7, 5), (7, 6)))
    return torch.cat((b, photo(512)[..., 320:448, 64:192], a, c)).double()


def test_more_images_cost_no_more_operations_or_read_backs(mixed, device, monkeypatch):
    layer, totals, reads = torchpmp.PMPDeblur("auto", "fast", group_pixels=2**23).to(device), [], []
    tolist = torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda x: reads.append(len(x)) or tolist(x))
    for copies in (1, 2):
        with Operations() as operations:
            layer(mixed.float().repeat(copies, 1, 1, 1).to(device))
        totals.append(operations.counts.total())
        assert not operations.counts["_local_scalar_dense"]
    assert totals[1] < 1.01 * totals[0]
    assert reads == [4, 4, 8, 8]


@pytest.mark.parametrize("size", ["auto", 15])
def test_a_batch_that_is_split_for_memory_gives_the_same(mixed, device, size):
    whole, apart = (
        torchpmp.deblur(mixed.to(device), size, "fast", group_pixels=n) for n in (2**23, 1)
    )
    torch.testing.assert_close((*apart, vars(apart)), (*whole, vars(whole)))
    assert whole.confidence.any()
    assert size != "auto" or whole.already_sharp.tolist() == [False, True, False, False]


@pytest.mark.parametrize("captured", [False, True])
@pytest.mark.parametrize("free", [2**29, 3 * 2**30, 20 * 2**30])
def test_a_group_fits_beside_the_model_on_the_card(monkeypatch, free, captured):
    total = 24 * 2**30
    card = {
        "is_available": True,
        "is_current_stream_capturing": captured,
        "get_device_properties": SimpleNamespace(total_memory=total),
        "mem_get_info": (free // 4, total),
        "memory_reserved": total - free // 4,
        "memory_allocated": total - free,
    }
    for name, answer in card.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    crops = SimpleNamespace(is_cuda=True, device="cuda", shape=torch.Size((999, 3, 224, 224)))
    needed = 2870 * 224**2 * group_size(crops, torchpmp.Settings())
    assert free / 8 < needed < free / 2


def test_a_plainly_sharp_photo_leaves_before_any_deconvolution(device):
    layer, calls, sharp = torchpmp.PMPDeblur("auto").to(device), [], photo(512).to(device)
    layer.deconvolver.register_forward_hook(lambda *_: calls.append(1))
    result = layer.deblur(sharp)
    assert (calls, result.kernel.shape[-1], result.expected_gain.item()) == ([], 1, 0)
    assert torch.equal(result.image, sharp)


@pytest.mark.parametrize(
    ("gains", "octaves", "span"),
    [((0.8, 0.3, 0.9), [1, 4], 40), ((0.3, 0.2, 0.9), [1, 4], 10), ((0.9, 0.1, 0.8), [4, 2], 40)],
)
def test_a_coarser_octave_that_promises_nearly_as_much_widens_the_window(gains, octaves, span):
    octave, gain = torch.tensor([[4.0, 2, 1]]), torch.tensor([gains])
    kernels = torch.eye(5).expand(1, 3, 1, 5, 5) / 5
    table = Candidates(octave, 0.5 / octave, kernels, gain, gain, 0 * octave)
    finalists, found = best_octaves(table, 1)
    assert (finalists.octave.flatten().tolist(), found.item()) == (octaves, span)


def unshaken():
    soft = ndimage.gaussian_filter(torch.randn(256, 256, generator=torch.manual_seed(1)), (7, 3))
    return {
        "bricks": torch.from_numpy(data.brick()) / 255,
        "vapour": (0.5 + 0.15 * torch.from_numpy(soft / soft.std())).clamp(0, 1),
        "enlarged": torch.nn.functional.interpolate(photo(80), (256, 256), mode="bicubic"),
        "flat": torch.full((3, 96, 96), 0.4),
    }


@pytest.mark.parametrize("name", ["bricks", "vapour", "enlarged", "flat"])
def test_what_was_not_shaken_comes_back_as_it_was(device, name):
    image = unshaken()[name].mul(255).round().div(255).to(device)
    result = torchpmp.deblur(image)
    assert torch.equal(result.image, image)
    assert result.confidence == 0


def test_the_expected_gain_is_near_the_real_one(device):
    for size, noise in ((7, 0.03), (21, 0.003)):
        blurred, sharp, _ = shaken(192, size, noise=noise, name="camera", device=device)
        result = torchpmp.deblur(blurred)
        assert result.expected_gain.item() == pytest.approx(
            gain(result.image, blurred, sharp), abs=2.5
        )
