"""Photos for tests, from those that scikit-image ships."""

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from skimage import data, transform

from torchpmp import evaluation
from torchpmp.training import shake_kernels


def photo(side=128, name="astronaut"):
    """A sharp (1, C, side, side) image."""
    pixels = np.atleast_3d(getattr(data, name)())
    pixels = transform.resize(pixels[: pixels.shape[1], : len(pixels)], (side, side))
    return torch.from_numpy(pixels).float().permute(2, 0, 1)[None].contiguous()


def shaken(side=128, size=11, seed=5, noise=0.003, name="astronaut", device="cpu"):
    """(blurred, sharp, kernel). SciPy does the blurring."""
    sharp, kernel = photo(side, name), shake_kernels(1, size, seed=seed)
    blurred = torch.from_numpy(ndimage.convolve(sharp.numpy(), kernel.numpy(), mode="reflect"))
    grain = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(seed))
    return tuple(x.to(device) for x in ((blurred + noise * grain).clamp(0, 1), sharp, kernel))


def shaken_batch(count, *arguments, **options):
    items = [shaken(*arguments, seed=seed, **options) for seed in range(5, count + 5)]
    return tuple(torch.cat(parts) for parts in zip(*items))


def gain(restored, blurred, sharp):
    """dB gained over the blurred image, by the image that gained least."""
    after, before = (
        evaluation.psnr(*evaluation.align(image.detach().clamp(0, 1), sharp, 8, 6))
        for image in (restored, blurred)
    )
    return (after - before).min().item()


def save(image, path, **options):
    pixels = (image[0].permute(1, 2, 0).squeeze(-1) * 255).round().byte().cpu().numpy()
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **options)
    return path


def load(path):
    with Image.open(path) as image:
        return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)[None] / 255


def through_a_camera(light, kernel, noise=0.003):
    """(blurred, sharp): blurred in linear light by SciPy, clipped, and under a power of 1/2.2."""
    summed = torch.from_numpy(ndimage.convolve(light.numpy(), kernel.numpy(), mode="reflect"))
    blurred, sharp = (x.clamp(0, 1) ** (1 / 2.2) for x in (summed, light))
    grain = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    return (blurred + noise * grain).clamp(0, 1), sharp


def night(side=192, size=19, seed=5, name="astronaut", device="cpu"):
    """(blurred, sharp, kernel) of a dark scene with lamps far above white."""
    light, kernel = (0.45 * photo(side, name)) ** 2.2, shake_kernels(1, size, seed=seed)
    generator = np.random.default_rng(seed)
    for top, left in generator.integers(size, side - size, (side // 16, 2)):
        light[..., top : top + 2, left : left + 2] = generator.uniform(5, 30)
    return tuple(x.to(device) for x in (*through_a_camera(light, kernel), kernel))


def rolled(side=448, degrees=1.0, seed=5):
    """(blurred, sharp): the mean of copies that SciPy has moved and turned along a path."""
    sharp, frames = photo(side).mean(1, keepdim=True), []
    for time in np.linspace(-1, 1, 41):
        angle, centre = np.radians(degrees) * time, np.full(2, (side - 1) / 2)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        shift = np.array([9 * (time**2 - 1 / 3), 10 * time])
        frames.append(
            ndimage.affine_transform(
                sharp[0, 0], turn, centre - turn @ centre + shift, order=1, mode="reflect"
            )
        )
    grain = torch.randn(sharp.shape, generator=torch.Generator().manual_seed(seed))
    return torch.from_numpy(np.mean(frames, 0)) + 0.002 * grain, sharp


def mosaic(image):
    """An RGGB sensor's one plane."""
    plane = image[:, 1:2].clone()
    plane[..., ::2, ::2], plane[..., 1::2, 1::2] = image[:, :1, ::2, ::2], image[:, 2:, 1::2, 1::2]
    return plane


def unrelated_bands(device="cpu"):
    """(blurred, sharp, kernel): three pictures under one shake, two of them faint."""
    items = [shaken(192, 15, name=name, device=device) for name in ("astronaut", "camera", "coins")]
    strengths = torch.tensor([0.9, 0.05, 0.03], device=device).view(3, 1, 1)
    blurred, sharp, kernel = (torch.cat([x.mean(1, True) for x in part], 1) for part in zip(*items))
    return strengths * blurred, strengths * sharp, kernel[:, :1]
