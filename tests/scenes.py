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
