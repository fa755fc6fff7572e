"""Point spread functions as people have them."""

import numpy as np
import pytest
import torch

import torchpmp
from torchpmp.functional._kernels import fit_window
from torchpmp.functional._psf import prepared_psf
from torchpmp.training import shake_kernels

STEPS = torch.arange(-12.0, 13)
SPOT = (-(STEPS**2) / 10 - STEPS[:, None] ** 2 / 4).flatten().softmax(0).view(25, 25)
NOISE = 4 * torch.randn(65, 65, generator=torch.Generator().manual_seed(0))
BEAD = 1e5 * fit_window(SPOT, 65, 65) + NOISE
FORMS = {
    "with an offset": (BEAD + 100).round().to(torch.int32),
    "less its offset": BEAD,
    "clipped at zero": BEAD.relu(),
    "off centre": (BEAD + 100).roll((9, -14), (0, 1)),
    "clean and off centre": fit_window(SPOT, 64, 80).roll((15, 20), (0, 1)),
    "as large as the image": fit_window(SPOT, 512, 512),
    "at the corner": torch.from_numpy(np.fft.ifftshift(fit_window(SPOT, 32, 32))),
    "at the corner, with an offset": torch.from_numpy(np.fft.ifftshift(BEAD + 100)),
}


@pytest.mark.parametrize("psf", FORMS.values(), ids=FORMS)
def test_each_form_gives_the_same_kernel(device, psf):
    kernel = torchpmp.prepare_kernel(psf.to(device)).cpu()
    assert max(kernel.shape) < 33
    assert (fit_window(kernel, 25, 25) - SPOT).abs().sum() < 0.02


def test_a_clean_kernel_stays_as_it_is():
    wide = (-(STEPS**2 + STEPS[:, None] ** 2) / 90).exp()
    shakes = [kernel for size in (5, 15, 41) for kernel in shake_kernels(20, size, seed=1)[:, 0]]
    for taps in (SPOT, wide, torch.ones(21, 21), torch.eye(17), torch.ones(1, 9), *shakes):
        kernel, notes = prepared_psf(taps)
        assert notes == []
        torch.testing.assert_close(kernel, taps / taps.sum())


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (BEAD.roll(15, 0) + BEAD.roll(-15, 0), "several separate spots"),
        (1 - SPOT / SPOT.max(), "dark on light"),
        (NOISE + 100, "no spot stands out"),
        (0 * SPOT, "not all zero"),
        (SPOT / 0, "finite"),
        (SPOT.expand(3, -1, -1), "one .* plane"),
    ],
)
def test_an_ambiguous_one_is_named(psf, words):
    with pytest.raises(ValueError, match=words):
        torchpmp.prepare_kernel(psf)
