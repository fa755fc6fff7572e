import torch

from tests.domains import held_out_gain
from tests.scenes import shaken_batch
from torchpmp import KernelEstimator
from torchpmp.training import kernel_loss, sequence_loss


def test_an_image_loss_helps_on_pictures_that_it_has_not_seen(device):
    before, after = held_out_gain("codes", 30, seed=1, learnable="deconvolver", device=device)
    assert after > before + 0.5


def test_the_recipe_gives_better_kernels_for_a_photo_that_it_has_not_seen(device):
    short = {"alternations": 3, "penalty_steps": 2, "penalty_growth": 64, "inner_steps": 1}
    estimator = KernelEstimator(9, "paper", True, per_step="all", backprop_alternations=3, **short)
    blurred, _, true = shaken_batch(4, 64, 9, noise=0.01, device=device)
    unseen, _, shakes = shaken_batch(8, 64, 9, noise=0.01, name="camera", device=device)

    def error():
        return kernel_loss(estimator.eval()(unseen), shakes).log().mean().item()

    optimiser, before = torch.optim.Adam(estimator.to(device).parameters(), 0.05), error()
    for _ in range(12):
        optimiser.zero_grad()
        sequence_loss(estimator.train().iterates(blurred), true).mean().backward()
        optimiser.step()
    assert error() < before - 0.3
