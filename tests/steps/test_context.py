"""Our steps read the context's public fields, and nothing else."""

import numpy as np
import pytest
import torch

from tests.dense import circular_matrix, difference_matrix
from tests.scenes import shaken
from torchpmp import PMPDeblur, functional
from torchpmp.steps import DataFidelity

CHANGES = {
    "kernel": lambda kernel: kernel.flip(-1),
    "blurred": lambda blurred: blurred.flip(-1),
    "beta": lambda beta: 30 * beta,
    "patch_size": lambda size: 3 * size,
    "mask": lambda mask: mask * (torch.arange(mask.shape[-1], device=mask.device) > 15),
}
READS = {
    "estimator.pixel_prior": ("lambda_", "patch_size"),
    "estimator.gradient_prior": ("mu", "beta"),
    "estimator.image_step": ("kernel", "blurred", "beta"),
    "estimator.edges": ("kernel", "blurred", "mask", "noise"),
    "estimator.kernel_step": ("kernel", "blurred", "mask", "noise", "gamma", "gradient_weights"),
    "deconvolver.data_term": ("blurred", "mask"),
    "deconvolver.gradient_prior": ("mu", "beta", "latent"),
}


@pytest.fixture(scope="module")
def calls():
    """Each step, with the value and the context of its first call."""
    layer, calls = PMPDeblur(7, tone_curve=2.2, edge_network=True), {}
    torch.nn.init.constant_(layer.estimator.edges.network.last.weight, 0.1)  # as if trained
    for name in READS:
        layer.get_submodule(name).register_forward_pre_hook(
            lambda step, given, name=name: calls.setdefault(name, (step, *given)) and None
        )
    layer(shaken(64, 7)[0].double())
    return calls


@pytest.mark.parametrize(("name", "field"), [(n, f) for n, each in READS.items() for f in each])
def test_a_changed_field_changes_the_result_as_if_nothing_were_cached(calls, name, field):
    step, value, context = calls[name]
    change = CHANGES.get(field, lambda weight: weight / 30)
    changed = context._replace(**{field: change(getattr(context, field))})
    assert not torch.allclose(step(value, changed), step(value, context))
    torch.testing.assert_close(step(value, changed), step(value, changed._replace(cache={})))


def test_the_image_step_is_equation_18_for_the_contexts_kernel(calls):
    step, gradients, context = calls["estimator.image_step"]
    kernel = context.kernel.flip(-1)
    expected = functional.image_step(context.blurred, kernel, gradients, context.beta)
    torch.testing.assert_close(step(gradients, context._replace(kernel=kernel)), expected)


def test_an_unchanged_context_works_nothing_out_again(calls):
    context = calls["estimator.kernel_step"][2]
    assert context._replace(mu=1).data is context.data
    assert context._replace(kernel=-context.kernel).gradient_data is context.gradient_data


@pytest.mark.parametrize("frames", [1, 3])
def test_the_data_term_matches_dense_matrices(device, frames):
    blurred, mask = torch.rand(2, 1, frames, 1, 6, 7, dtype=torch.float64)
    kernel, noise = (torch.rand(1, frames, 1, n, n, dtype=torch.float64) for n in (3, 1))
    noise = noise + 0.5  # far above the floor that keeps a weight finite
    latent, pull = torch.rand(2, 1, 1, 6, 7, dtype=torch.float64)
    data = DataFidelity(*(part.to(device) for part in (blurred, kernel, mask, noise)))

    weights = (noise**-2 / (noise**-2).sum()).flatten().numpy()
    matrices = [circular_matrix(each[0].numpy(), (6, 7)) for each in kernel[0]]
    terms = list(zip(weights, matrices, *(x[0].flatten(1).numpy() for x in (blurred, mask))))
    energy = sum(w * m @ (k @ latent.numpy().ravel() - b) ** 2 for w, k, b, m in terms)
    assert data.energy(latent.to(device)).item() == pytest.approx(energy)

    d = difference_matrix((6, 7))
    left = sum(w * k.T @ k for w, k, _, _ in terms) + 0.3 * d.T @ d
    right = sum(w * k.T @ b for w, k, b, _ in terms) + 0.3 * pull.numpy().ravel()
    spectrum = data.equations().solve(pull.to(device), data.noise.new_full((), 0.3))
    found = torch.fft.irfft2(torch.view_as_complex(spectrum.unflatten(-1, (-1, 2))), (6, 7))
    np.testing.assert_allclose(found.cpu().flatten(), np.linalg.solve(left, right), rtol=1e-6)
