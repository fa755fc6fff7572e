"""Kernels that vary across the frame, and photos that are solved on a smaller copy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchpmp
from tests.scenes import gain, photo, rolled, shaken, shaken_batch
from torchpmp.functional import blur_adjoint
from torchpmp.functional._fields import enlarge_field, reduce_field
from torchpmp.functional._kernels import centre_of_mass
from torchpmp.functional._photometry import luma
from torchpmp.photo import reduction
from torchpmp.photo.camera_path import fit_path, kernels_on_path
from torchpmp.photo.preprocessing import preprocess
from torchpmp.photo.search import fields
from torchpmp.training import kernel_loss, shake_kernels


def random_field(*shape):
    field = torch.rand(shape, dtype=torch.float64)
    return field / field.sum((3, 4), keepdim=True)


@pytest.mark.parametrize("grid", [(1, 1), (1, 3), (3, 2), (5, 7)])
def test_blur_matches_a_loop_over_pixels(device, grid):
    image, field = torch.rand(2, 1, 13, 17, dtype=torch.float64), random_field(2, *grid, 3, 5)
    padded, expected = np.pad(image[:, 0], ((0, 0), (1, 1), (2, 2)), "edge"), np.zeros((2, 13, 17))
    for index, y, x in np.ndindex(expected.shape):
        place = (y + 0.5) / 13 * grid[0] - 0.5, (x + 0.5) / 17 * grid[1] - 0.5
        where = np.broadcast_arrays(*place, *np.indices((3, 5)))
        kernel = ndimage.map_coordinates(field[index], where, order=1, mode="nearest")
        expected[index, y, x] = (kernel[::-1, ::-1] * padded[index, y : y + 3, x : x + 5]).sum()
    np.testing.assert_allclose(
        torchpmp.blur(image.to(device), field.to(device))[:, 0].cpu(), expected
    )


@pytest.mark.parametrize("shape", [(2, 1, 5, 3), (2, 3, 2, 5, 3)])
def test_the_adjoint_identity(device, shape):
    x, y = torch.rand(2, 2, 3, 14, 11, dtype=torch.float64, device=device)
    field = torch.rand(shape, dtype=torch.float64, device=device)
    torch.testing.assert_close(
        (torchpmp.blur(x, field) * y).sum(), (x * blur_adjoint(y, field)).sum()
    )


@pytest.mark.parametrize("function", [torchpmp.blur, torchpmp.deconvolve])
def test_gradients_reach_image_and_field(device, function):
    blurred = shaken(64, 5, noise=0.01, name="camera")[0].double()
    inputs = [x.to(device).requires_grad_() for x in (blurred, random_field(1, 2, 2, 3, 3))]
    assert torch.autograd.gradcheck(function, inputs, eps=1e-8, fast_mode=True, nondet_tol=1e-9)


def test_a_field_of_one_kernel_leaves_no_seam(device):
    blurred, _, kernel = shaken(256, device=device)
    whole, cells = (
        torchpmp.deconvolve(blurred, taps, tone_curve=1)
        for taps in (kernel, kernel[:, None].expand(1, 3, 3, -1, -1))
    )
    assert 0 < (cells - whole)[..., 20:-20, 20:-20].abs().max() < 0.03


def test_a_path_is_found_from_its_kernels_and_fills_a_gap(device):
    places = torch.cartesian_prod(*[torch.tensor([-0.5, 0, 0.5])] * 2)
    times, true = torch.linspace(-1, 1, 200), torch.zeros(9, 31, 31)
    for kernel, (down, right) in zip(true, places):
        y, x = 8 * (times**2 - 1 / 3) + 6 * times * right, 7 * times - 6 * times * down
        spots = ((torch.arange(31) - 15 - at[:, None]).square().neg().exp() for at in (y, x))
        kernel += torch.einsum("ty,tx->yx", *spots)
    true = (true / true.sum((1, 2), keepdim=True)).to(device)
    seen, places = true.clone(), places.to(device)
    seen[2] = shake_kernels(1, 31, seed=1)[0, 0]  # a bare window, which went astray
    evidence = true.new_ones(1, 9, 1, 1)
    evidence[:, 2] = 1e-3
    poses = fit_path(seen[None], places, evidence)
    found = kernels_on_path(poses, places, 31)[0]
    errors, uniform = (
        kernel_loss(k[:, None], true[:, None]) for k in (found, true[4].expand_as(true))
    )
    assert errors.mean() < 0.25 * uniform.mean()
    assert errors[2] < 0.5 * uniform[2]


def test_a_rolled_photo_is_recovered_with_a_field(device):
    blurred, sharp = (x.to(device) for x in rolled())
    result, uniform = (torchpmp.deblur(blurred, 31, field_cells=cells) for cells in (6, 1))
    assert gain(result.image, blurred, sharp) > gain(uniform.image, blurred, sharp) + 1
    assert (result.field.shape, result.kernel.shape) == ((1, 6, 6, 31, 31), (1, 1, 31, 31))
    assert all(offset.std() < 0.7 for offset in centre_of_mass(result.field))  # no drift


def test_fields_of_one_window_share_a_search_and_get_what_they_would_alone(device):
    solver, searches = torchpmp.KernelEstimator(7, "fast", tone_curve=1).to(device), []
    blurred, _, kernel = (x.double() for x in shaken_batch(4, 64, 7, device=device))
    seen = preprocess(blurred, solver.settings).colourless()
    rough = fields._rough_path(seen, kernel, 1, 7, solver)
    plans = [(0, 0), (7, 2), (9, 2), (7, 3)]
    with solver.image_step.register_forward_hook(lambda *call: searches.append(len(call[2]))):
        found = list(fields._fields(seen, rough, plans, solver))
    assert [members for members, _ in found] == [[1], [3], [2]]
    assert set(searches) == {8, 4}  # four windows in each image
    for members, field in found:
        own = seen.pick(members), rough.pick(members), [plans[members[0]]]
        torch.testing.assert_close(field, next(fields._fields(*own, solver))[1])


def test_a_plain_shake_gets_no_field_unasked(device):
    assert torchpmp.deblur(shaken(448, 21, device=device)[0]).field.shape[1:3] == (1, 1)


def test_a_kernel_survives_enlarging_and_reducing(device):
    kernel = shake_kernels(4, 21, seed=2).to(device)
    assert kernel_loss(reduce_field(enlarge_field(kernel, 4, 83), 4), kernel).max() < 0.3


def test_a_large_photo_is_solved_small_and_keeps_its_finest_detail(device, monkeypatch):
    monkeypatch.setattr(reduction, "_FEWEST_REDUCED_PIXELS", 200**2)
    sharp, kernel = photo(448).to(device), shake_kernels(1, 45, seed=5).to(device)
    grain = 0.01 * (torch.arange(448, device=device) % 2 - 0.5)
    blurred = torchpmp.blur(sharp, kernel) + grain
    image, found = torchpmp.deblur(blurred, 45)
    assert found.shape[-1] == 45
    assert gain(image, blurred, sharp) > 3
    assert ((image * grain).mean() / grain.square().mean()).item() == pytest.approx(1, abs=0.1)


def test_fine_stripes_along_a_straight_shake_do_not_turn_into_moire(device, monkeypatch):
    monkeypatch.setattr(reduction, "_FEWEST_REDUCED_PIXELS", 100**2)
    places = torch.arange(255.0, device=device)
    stripes = 0.02 * (2.8 * (places[:, None] + 0.2 * places)).sin()
    kernel = torch.zeros(1, 1, 45, 45, device=device)
    for step in range(-15, 16):
        kernel[..., 22 - round(step / 5), 22 + step] = 1 / 31
    blurred = torchpmp.blur(photo(255).to(device), kernel).clamp(0.05, 0.9)
    plain, striped = (
        torchpmp.deconvolve(image, kernel, tone_curve=1) for image in (blurred, blurred + stripes)
    )
    moire = (striped - plain - stripes)[..., 32:-32, 32:-32]
    assert moire.std() < 0.1 * stripes.std()


def test_colour_found_at_half_size_is_restored_and_leaves_luma_alone(device, monkeypatch):
    blurred, sharp, kernel = shaken(384, 25, device=device)
    full = torchpmp.deconvolve(blurred, kernel, "fast")
    monkeypatch.setattr(reduction, "_FEWEST_REDUCED_PIXELS", 384**2)
    halved = torchpmp.deconvolve(blurred, kernel, "fast")
    assert not torch.equal(halved, full)
    torch.testing.assert_close(luma(halved), luma(full))
    halved, full, before = (
        (image - sharp).diff(dim=1).square().mean() for image in (halved, full, blurred)
    )
    assert halved < min(1.3 * full, 0.6 * before)


def test_a_very_wide_window_is_searched_at_half_size(device):
    blurred, sharp, _ = shaken(448, 61, device=device)
    shapes = set()
    layer = torchpmp.PMPDeblur(103, tone_curve=1).to(device)
    layer.estimator.pixel_prior.register_forward_hook(
        lambda _, __, latent: shapes.add(latent.shape[-1])
    )
    image, kernel = layer.deblur(blurred)
    assert 224 <= max(shapes) < 448
    assert kernel.shape[-1] == 103
    assert gain(image, blurred, sharp) > 2
