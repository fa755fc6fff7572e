from dataclasses import replace

import pytest
import torch
from torch import nn

import torchpmp
from tests.scenes import shaken, shaken_batch
from torchpmp import PMPDeblur
from torchpmp.training import image_loss, kernel_loss

EXACT = {"gradient_growth": None}


def gradients(layer, blurred, sharp):
    blurred = blurred.clone().requires_grad_()
    loss = (layer(blurred) - sharp).square().mean()
    return torch.autograd.grad(loss, [blurred, *layer.parameters()], allow_unused=True)


def descend(model, blurred, sharp, steps, rate):
    optimiser, losses = torch.optim.Adam(model.parameters(), rate), []
    for _ in range(steps + 1):
        loss = image_loss(model(blurred), sharp).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return losses


@pytest.mark.parametrize("per_step", [True, False])
def test_learnable_starts_at_the_preset_and_every_parameter_learns(device, preset, per_step):
    blurred, sharp, _ = shaken(64, 15, device=device)  # a shorter shake may have no faint tap
    blurred = torch.cat((blurred, 0.9 * sharp))  # its bias learns only where little is restored
    layer = PMPDeblur(15, preset, True, per_step=per_step, ringing_weight=1e-3).to(device)
    expected = torchpmp.deblur(blurred, 15, preset, ringing_weight=1e-3).image
    torch.testing.assert_close(layer.eval()(blurred), expected)
    layer.train()
    names = ["input", *dict(layer.named_parameters())]
    for name, gradient in zip(names, gradients(layer, blurred, sharp), strict=True):
        assert gradient.isfinite().all(), name
        assert gradient.abs().sum() > 0, name


@pytest.mark.parametrize("detach_kernel", [False, True])
@pytest.mark.parametrize("output", ["image", "kernel"])
def test_the_input_gradient_is_exact_through_the_estimate(device, preset, output, detach_kernel):
    """Along signed directions, as a kernel's sum is constant. With it detached, this must fail."""
    blurred = shaken(32, 5, name="camera", noise=0.01, device=device)[0].double()
    short = {"alternations": 2, "penalty_steps": 3, "kernel_steps": 3}
    layer = PMPDeblur(5, preset, always_relaxed=True, detach_kernel=detach_kernel, **short, **EXACT)
    direction = torch.randn_like(blurred)
    signs = torch.randn_like(getattr(layer.deblur(blurred), output))

    def projection(step):
        return (getattr(layer.deblur(blurred + step * direction), output) * signs).sum() + 0 * step

    step = blurred.new_zeros((), requires_grad=True)
    (slope,) = torch.autograd.grad(projection(step), step)
    with torch.no_grad():
        difference = (projection(step + 1e-8) - projection(step - 1e-8)).item() / 2e-8
    assert (slope.item() == pytest.approx(difference, rel=1e-3)) != detach_kernel


@pytest.mark.parametrize("function", [torchpmp.blur, torchpmp.deconvolve])
def test_a_given_kernel_has_an_exact_gradient(device, function):
    blurred, _, kernel = shaken(24, 5, noise=0.01, device=device)
    inputs = blurred.double().requires_grad_(), kernel.double().requires_grad_()
    assert torch.autograd.gradcheck(function, inputs, eps=1e-8, fast_mode=True, nondet_tol=1e-9)


def test_the_deconvolvers_parameters_have_exact_gradients(device, preset):
    blurred, _, kernel = (x.double() for x in shaken(24, 5, noise=0.01, device=device))
    layer = torchpmp.Deconvolver(preset, True).double().to(device)
    names, values = zip(*layer.named_parameters())

    def run(*values):
        return torch.func.functional_call(layer, dict(zip(names, values)), (blurred, kernel))

    assert torch.autograd.gradcheck(run, values, eps=1e-8, fast_mode=True, nondet_tol=1e-9)


def test_checkpointing_saves_less_and_gives_the_same_gradients(device):
    blurred, sharp, _ = shaken(48, 9, device=device)
    results, sizes = [], []
    for checkpoint in (False, True):
        saved = []
        layer = PMPDeblur(9, learnable=True, checkpoint=checkpoint).to(device)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, saved=saved: saved.append(x.numel()) or x, lambda x: x
        ):
            results.append(gradients(layer, blurred, sharp))
        sizes.append(sum(saved))
    torch.testing.assert_close(*results)
    assert sizes[1] < sizes[0] / 4


def test_truncation_reaches_only_the_last_alternations(device):
    blurred, sharp, _ = shaken(48, 9, device=device)
    layer = PMPDeblur(9, learnable=True, backprop_alternations=2, refinements=0).to(device)
    (layer(blurred) - sharp).square().mean().backward()
    assert layer.estimator.schedule.kernel_weight.grad.nonzero().tolist() == [[0, 0], [0, 1]]


def test_a_detached_kernel_is_a_constant(device):
    blurred, sharp, _ = shaken(48, 9, device=device)
    layer = PMPDeblur(9, detach_kernel=True, fall_back=False)
    kernel = layer.estimator(blurred)
    alone = blurred.clone().requires_grad_()
    (layer.deconvolver(alone, kernel) - sharp).square().mean().backward()
    torch.testing.assert_close(gradients(layer, blurred, sharp)[0], alone.grad)


@pytest.mark.parametrize("value", [-1e6, 1e6])
def test_any_parameter_values_give_a_valid_result(device, preset, value):
    layer = PMPDeblur(7, preset, True).to(device)
    for name, parameter in layer.named_parameters():
        if "schedule" in name:
            nn.init.constant_(parameter, value)
    image, kernel = layer.deblur(shaken(48, 7, device=device)[0])
    assert image.isfinite().all()
    assert kernel.min() >= 0
    assert kernel.sum().item() == pytest.approx(1)


def test_eight_adam_steps_cut_the_loss_by_a_tenth(device):
    blurred, sharp, _ = shaken_batch(2, 64, 9, noise=0.03, device=device)
    losses = descend(PMPDeblur(9, "fast", True).to(device), blurred, sharp, 8, 1e-2)
    assert losses[-1] < 0.9 * losses[0]


def test_networks_before_and_after_train_through_the_layer(device):
    blurred, sharp, _ = shaken_batch(2, 48, 7, device=device)
    before, after = nn.Conv2d(3, 3, 3, padding=1), nn.Conv2d(3, 3, 3, padding=1)
    for network in (before, after):
        nn.init.dirac_(network.weight)
    start = before.weight.detach().clone()
    model = nn.Sequential(before, PMPDeblur(7, "fast", True), after).to(device)
    losses = descend(model, blurred, sharp, 3, 2e-3)
    assert losses[-1] < 0.7 * losses[0]
    assert not torch.equal(before.weight.cpu(), start)


@pytest.mark.parametrize("moved", ["input", "gains"])
@pytest.mark.parametrize("detach_kernel", [False, True])
def test_autograd_matches_a_difference_through_the_blind_estimate(device, moved, detach_kernel):
    """And it does not with the kernel detached, so the comparison can fail."""
    blurred, sharp, _ = (x.double() for x in shaken(64, 7, name="camera", device=device))
    short = {"alternations": 2, "penalty_steps": 4, "inner_steps": 1, "penalty_growth": 6}
    layer = (
        PMPDeblur(7, "paper", True, detach_kernel=detach_kernel, **short, **EXACT)
        .double()
        .to(device)
    )
    names = ("gradient_weight", "penalty", "edge_threshold", "kernel_weight", "tap_threshold")
    direction = torchpmp.blur(blurred, blurred.new_ones(3, 3) / 9) - blurred

    def loss(step):
        gains = {f"estimator.schedule.{name}": step.expand(4, 3) for name in names}
        given = ({}, blurred + step * direction) if moved == "input" else (gains, blurred)
        return (torch.func.functional_call(layer, *given) - sharp).square().mean().log()

    step = blurred.new_zeros((), requires_grad=True)
    (slope,) = torch.autograd.grad(loss(step), step, materialize_grads=True)
    layer.settings = replace(layer.settings, detach_kernel=False)
    # A narrower step would measure the rounding that 20 conjugate-gradient steps amplify.
    difference = (loss(step + 1e-3) - loss(step - 1e-3)).item() / 2e-3
    assert (slope.item() == pytest.approx(difference, rel=0.05)) != detach_kernel


def test_gates_are_relaxed_only_while_a_gradient_is_to_pass(device):
    blurred = shaken(48, 7, device=device)[0]
    published = torchpmp.estimate_kernel(blurred, 7, "paper", temperature=0)
    frozen, learning = (torchpmp.KernelEstimator(7, "paper", on).to(device) for on in (False, True))
    wanted = blurred.clone().requires_grad_()
    assert not torch.equal(learning(blurred), published)
    torch.testing.assert_close(frozen(wanted), learning(blurred))
    with torch.no_grad():
        assert torch.equal(learning(blurred), published)
    for kernel in (frozen(blurred), torchpmp.estimate_kernel(wanted, 7, "paper")):
        assert torch.equal(kernel, published)
    torch.testing.assert_close(learning.eval()(blurred), published)


class Amplifier(nn.Module):
    """Leaves kernels as they are, and multiplies the first one's gradient by a thousand."""

    def __init__(self, step):
        super().__init__()
        self.step = step

    def forward(self, kernel, context):
        kernel = self.step(kernel, context)
        return torch.cat((kernel.detach().lerp(kernel, 1000)[:1], kernel[1:]))


def test_one_images_gradient_is_bounded_whatever_its_neighbours(device):
    blurred, _, true = (x.double() for x in shaken_batch(2, 48, 7, device=device))

    def gradient(count, amplify=True, **settings):
        short = {"alternations": 4, "penalty_steps": 2, "kernel_steps": 3}
        estimator = torchpmp.KernelEstimator(7, "paper", **short, **settings)
        if amplify:
            estimator.kernel_prior = Amplifier(estimator.kernel_prior)
        images = blurred[:count].clone().requires_grad_()
        return torch.autograd.grad(kernel_loss(estimator(images), true[:count]).sum(), images)[0]

    exact, bounded = gradient(2, **EXACT), gradient(2)
    assert bounded[0].norm() < 1e-4 * exact[0].norm()
    torch.testing.assert_close(bounded[1], gradient(2, amplify=False)[1])
    torch.testing.assert_close(bounded[:1], gradient(1))


def test_losing_candidates_keep_nothing_for_the_backward_pass(device):
    blurred, sizes = shaken(48, 7, device=device)[0].requires_grad_(), []
    for starts in (1, 4):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, saved=saved: saved.append(x.numel()) or x, lambda x: x
        ):
            torchpmp.estimate_kernel(blurred, 7, starts=starts, checkpoint=False)
        sizes.append(sum(saved))
    assert sizes[0] == sizes[1] > 0


def test_groups_give_the_same_gradients(device):
    blurred, sharp, _ = (x.double() for x in shaken_batch(3, 48, 7, device=device))
    layers = (PMPDeblur(7, "fast", True, group_pixels=n).double().to(device) for n in (1, 10**6))
    torch.testing.assert_close(*(gradients(layer, blurred, sharp) for layer in layers))
