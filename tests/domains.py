"""Pictures unlike photos, and the manual's recipe for training on them."""

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import torchpmp
from torchpmp.training import image_loss, shake_kernels

SIDE, KERNEL_SIZE = 64, 9


def codes(random, side):
    """A two-dimensional bar code."""
    module = random.integers(2, 5)
    return (
        0.1 + 0.8 * np.kron(random.random((side, side)) < 0.5, np.ones((module,) * 2))[:side, :side]
    )


def cells(random, side):
    """Bright membranes around dim cells, as in fluorescence."""
    seeds = random.uniform(0, side, (side**2 // 220, 2, 1, 1))
    distances = np.sort(np.hypot(*(np.indices((side, side)) - seeds).swapaxes(0, 1)), 0)
    return (
        0.1 + 0.7 * np.exp(-((distances[1] - distances[0]) ** 2) / 2) + 0.3 * (distances[0] < 2.5)
    )


def print_(random, side):
    """Lines of small digits."""
    page = Image.new("L", (side, side), 220)
    for top in range(-random.integers(12), side, 12):
        digits = "".join(map(str, random.integers(0, 10, side // 5)))
        ImageDraw.Draw(page).text(
            (-random.integers(6), top), digits, 30, ImageFont.load_default(12)
        )
    return np.asarray(page) / 255


DOMAINS = {"codes": (codes, 0.01), "cells": (cells, 0.03), "print": (print_, 0.02)}


def pairs(domain, count, seed, device):
    """(blurred, sharp). SciPy does the blurring, with real surroundings."""
    (draw, noise), random, rim = DOMAINS[domain], np.random.default_rng(seed), KERNEL_SIZE // 2
    sharp = np.stack([draw(random, SIDE + 2 * rim) for _ in range(count)])
    kernels = shake_kernels(count, KERNEL_SIZE, seed=seed)[:, 0].numpy()
    blurred = np.stack(list(map(ndimage.convolve, sharp, kernels)))
    blurred = (blurred + noise * random.standard_normal(blurred.shape)).clip(0, 1)
    return [
        torch.from_numpy(x[:, None, rim:-rim, rim:-rim]).float().to(device)
        for x in (blurred, sharp)
    ]


def held_out_psnr(layer, domain, device, count=32):
    blurred, sharp = pairs(domain, count, 0, device)
    with torch.no_grad():
        return -10 * image_loss(layer(blurred).clamp(0, 1), sharp, 3).log10().mean().item()


def train(layer, domain, steps, seed, rate, device):
    optimiser = torch.optim.Adam(layer.parameters(), rate)
    for step in range(steps):
        blurred, sharp = pairs(domain, 4, 1000 * seed + step, device)
        optimiser.zero_grad()
        image_loss(layer(blurred), sharp, 3).log().mean().backward()
        optimiser.step()


def held_out_gain(
    domain, steps, seed, preset="default", learnable=True, rate=1e-3, device="cpu", **settings
):
    """PSNR before and after training, on pictures and shakes that training never saw."""
    layer = torchpmp.PMPDeblur(KERNEL_SIZE, preset, learnable, **settings).to(device)
    before = held_out_psnr(layer, domain, device)
    train(layer, domain, steps, seed, rate, device)
    return before, held_out_psnr(layer, domain, device)
