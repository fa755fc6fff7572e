"""The layer with torch.func, export, DistributedDataParallel, torchvision and deepinv."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchpmp
from tests.scenes import gain, shaken, shaken_batch
from torchpmp import Deconvolver, PMPDeblur, WithKernel, functional, load_weights, save_weights
from torchpmp.training import image_loss, kernel_loss
from torchpmp.transforms import Deblur

KERNEL = torch.eye(3, dtype=torch.float64)[None, None] / 3
OPERATIONS = {
    "differences": functional.differences,
    "adjoint": lambda x: functional.differences_adjoint(torch.stack((x, x.square()), 2)),
    "patch_minima": lambda x: functional.patch_minima(x, 3),
    "minima_adjoint": lambda x: functional.patch_minima_adjoint(x[:, :1, :4, :4], x, 3),
    "minima_mask": lambda x: x * functional.patch_minima_mask(x, 3),
    "dark_channel": lambda x: functional.dark_channel(x, 3),
    "hard_threshold": lambda x: functional.hard_threshold(x, x.mean()),
    "soft_threshold": lambda x: functional.soft_threshold(x, x.mean()),
    "extend_periodic": lambda x: functional.extend_periodic(x, (16, 15)),
    "image_step": lambda x: functional.image_step(x, KERNEL, functional.differences(x), 0.1),
    "kernel_step": lambda x: functional.kernel_step(*[functional.differences(x)] * 2, 3, 2.0),
    "blur": lambda x: torchpmp.blur(x, KERNEL),
    "blur_by_kernel": lambda x: torchpmp.blur(torch.eye(8).double(), x[0, 0, :3, :3]),
    "deconvolve": lambda x: torchpmp.deconvolve(x, KERNEL),
    "deconvolve_by_kernel": lambda x: torchpmp.deconvolve(
        torch.eye(9).double(), x[0, 0, :3, :3] / 4
    ),
    "deconvolve_paper": lambda x: torchpmp.deconvolve(x, KERNEL, "paper"),
}


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_operations_map_and_differentiate_under_torch_func(operation):
    images = torch.rand(2, 1, 3, 12, 12, dtype=torch.float64)
    torch.testing.assert_close(
        torch.vmap(operation)(images), torch.stack(list(map(operation, images)))
    )

    def few(image):
        return operation(image).flatten()[:2]

    expected = torch.autograd.functional.jacobian(few, images[0])
    torch.testing.assert_close(torch.func.jacrev(few)(images[0]), expected)


def test_torch_func_agrees_with_autograd_through_the_whole_layer(preset):
    blurred = shaken(32, 5)[0].double().requires_grad_()
    layer = PMPDeblur(5, preset, True, alternations=2, penalty_steps=2).double()
    parameters = dict(layer.named_parameters())

    def loss(parameters, image):
        return torch.func.functional_call(layer, parameters, image).square().mean()

    expected = torch.autograd.grad(loss(parameters, blurred), [*parameters.values(), blurred])
    for transform in (torch.func.grad, torch.func.jacrev):
        by_name, of_image = transform(loss, (0, 1))(parameters, blurred)
        torch.testing.assert_close((*by_name.values(), of_image), expected)


@pytest.mark.parametrize(
    ("settings", "search"),
    [({"detach_kernel": True}, False), ({"backprop_alternations": 1}, False), ({}, True)],
)
def test_distributed_steps_on_image_and_kernel(tmp_path, settings, search):
    blurred, sharp, true = shaken(48, 7)
    distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        layer, synced = PMPDeblur(7, "fast", True, **settings), []
        model = DistributedDataParallel(WithKernel(layer), find_unused_parameters=search)
        done = torch.futures.Future()

        def hook(_, bucket):
            synced.append(bucket.buffer().numel())
            future = type(done)()
            future.set_result(bucket.buffer())
            return future

        model.register_comm_hook(None, hook)
        for _ in range(2):
            image, kernel = result = model(blurred)
            assert result.confidence.shape == (1,)
            (image_loss(image, sharp) + kernel_loss(kernel, true)).sum().backward()
        assert sum(synced) == 2 * sum(parameter.numel() for parameter in layer.parameters())
    finally:
        distributed.destroy_process_group()


ESTIMATORS_NETWORKS = ("estimator.kernel_step",)


@pytest.mark.parametrize(
    ("learnable", "expected"),
    [
        ("deconvolver.schedule", {"deconvolver.schedule", "deconvolver.adaptation"}),
        ("networks", {*ESTIMATORS_NETWORKS, "deconvolver.gradient_prior", "deconvolver.finish"}),
        (
            ["estimator"],
            {*ESTIMATORS_NETWORKS, "estimator.schedule", "estimator.refinement_schedule"},
        ),
    ],
)
def test_one_argument_says_what_learns(learnable, expected):
    layer = PMPDeblur(7, learnable=learnable)
    owners = {".".join(name.split(".")[:2]) for name, _ in layer.named_parameters()}
    assert owners - {"fall_back.strength_bias"} == expected
    with pytest.raises(ValueError, match="learnable must be"):
        PMPDeblur(7, learnable="network")


def test_a_learned_schedule_reads_in_the_papers_terms():
    estimator = torchpmp.KernelEstimator(9, "paper", "schedule", alternations=2, penalty_steps=3)
    plain = estimator.unrolled()
    assert plain["mu"].tolist() == pytest.approx([4e-3 / 1.1**step for step in range(4)])
    assert plain["beta"][0].tolist() == pytest.approx([8e-3, 16e-3, 32e-3])
    nn.init.constant_(estimator.schedule.kernel_weight[0, 0], 0.1)
    assert estimator.unrolled()["gamma"].tolist() == pytest.approx([2, 2, 2, 2.2103], rel=1e-3)


def test_assigned_settings_take_effect_and_keep_what_was_learned():
    blurred = shaken(48, 7)[0]
    layer = PMPDeblur(7, "fast", True)
    before, first = (
        layer.settings,
        nn.init.normal_(layer.deconvolver.gradient_prior.network.first.weight),
    )
    changes = {"smoothness": 5, "alternations": 2, "network_steps": 0, "ringing_weight": 1e-3}
    layer.settings = replace(before, **changes)
    torch.testing.assert_close(layer(blurred), PMPDeblur(7, "fast", **changes)(blurred))
    layer.settings = before
    assert layer.deconvolver.gradient_prior.network.first.weight is first


def test_parts_with_their_own_settings_come_back_from_a_file(tmp_path):
    blurred = shaken(48, 7)[0]
    layer = PMPDeblur(7, deconvolver=Deconvolver("fast", smoothness=10))
    layer.estimator.settings = replace(layer.estimator.settings, alternations=np.int64(2))
    save_weights(layer, tmp_path / "w")
    image, kernel = layer.deblur(blurred)
    assert torch.equal(load_weights(tmp_path / "w")(blurred), image)
    assert torch.equal(torchpmp.estimate_kernel(blurred, 7, weights=tmp_path / "w"), kernel)
    alone = layer.deconvolver(blurred, kernel)  # which chooses the tone curve itself
    assert torch.equal(torchpmp.deconvolve(blurred, kernel, weights=tmp_path / "w"), alone)

    save_weights(PMPDeblur(7, prior=nn.ReLU()), tmp_path / "w")
    with pytest.raises(ValueError, match="pass the prior"):
        load_weights(tmp_path / "w")


def test_an_own_prior_may_be_in_half_precision():
    layer = PMPDeblur(7, "fast", prior=nn.Conv2d(1, 1, 1)).bfloat16()
    assert layer(shaken(48, 7)[0].bfloat16()).isfinite().all()


def test_the_transform_restores_images_and_passes_the_rest_through():
    blurred, sharp, _ = shaken(128, 11)
    pixels = (255 * blurred[0]).round().byte()
    rest = {
        "boxes": tv_tensors.BoundingBoxes([[0, 0, 5, 5]], format="XYXY", canvas_size=(128, 128)),
        "mask": tv_tensors.Mask(pixels[0] > 99),
        "label": torch.tensor(3),
    }
    transform = v2.Compose([Deblur(11, preset="fast")])
    image, others = transform(tv_tensors.Image(pixels), rest)
    assert (type(image), image.dtype) == (tv_tensors.Image, torch.uint8)
    assert all(others[name] is rest[name] for name in rest)
    assert gain(image[None] / 255, blurred, sharp) > 3
    picture = transform(Image.fromarray(pixels.permute(1, 2, 0).numpy()))
    assert torch.equal(v2.functional.pil_to_tensor(picture), image)


def test_the_advice_for_a_pillow_image_works():
    import torchvision

    picture = Image.new("RGB", (20, 20))
    with pytest.raises(TypeError, match="use torchvision") as error:
        torchpmp.deblur(picture)
    convert = eval(str(error.value).split("use ")[1], {"torchvision": torchvision})
    assert torchpmp.deblur(convert(picture)).image.shape == (3, 20, 20)


@pytest.mark.filterwarnings("ignore:non_blocking_transfers")
def test_deepinv_scores_the_layer():
    import deepinv

    class Blind(deepinv.models.Reconstructor):
        def __init__(self, layer):
            super().__init__()
            self.layer = layer

        def forward(self, y, physics=None, **_):
            return self.layer(y)

    blurred, sharp, kernels = shaken_batch(2, 128, 11)
    loader, physics = (
        DataLoader(TensorDataset(sharp, blurred)),
        deepinv.physics.Blur(kernels[:1], padding="reflect"),
    )
    options = {
        "no_learning_method": "y",
        "compare_no_learning": True,
        "verbose": False,
        "show_progress_bar": False,
    }
    scores = deepinv.test(Blind(PMPDeblur(11, "fast")), loader, physics, **options)
    assert scores["PSNR"] > scores["PSNR no learning"] + 2
