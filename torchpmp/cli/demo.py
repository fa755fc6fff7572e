"""Shake a photo, restore it, and draw the result. It needs no file or network."""

import argparse
from pathlib import Path

import torch
from skimage import data
from torchvision.utils import make_grid

from ..api import blur, deblur, deblur_burst
from ..evaluation import align, psnr
from ..evaluation._figures import draw_panels
from ..functional._photometry import CAMERA_GAMMA, to_light, to_values
from ..io import format_for
from ..training import shake_kernels
from . import shared

_KERNEL_SIZE = 31
_NOISE = 0.005
_LAMP = 0.93  # whiter pixels were far brighter than the file can show
# A public-domain photo (NASA, SpaceX), its tone curve, its lamps' added light, and a shake's seed.
_SCENES = {
    "day": (data.astronaut, 1, 0, 10),
    "night": (data.rocket, CAMERA_GAMMA, 6, 7),
    "burst": (data.astronaut, CAMERA_GAMMA, 0, 10),
}
_FRAMES, _NOISE_IN_A_BURST = 4, 0.02


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo.png"), help="(demo.png)")
    parser.add_argument("--scene", choices=_SCENES, default="day", help="(day)")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    shared.add_device_argument(parser)


def run(options: argparse.Namespace) -> int:
    format_for(options.output)
    shared.check_output(options.output, options.overwrite)
    device = shared.choose_device(options.device)

    scene, curve, lamps, seed = _SCENES[options.scene]
    photo = torch.from_numpy(scene()).permute(2, 0, 1) / 255
    # Shaken in linear light, lamps draw trails.
    light = to_light(photo, curve) * (1 + lamps * (photo.amin(0) > _LAMP))
    count, level = (_FRAMES, _NOISE_IN_A_BURST) if options.scene == "burst" else (1, _NOISE)
    shakes = shake_kernels(count, _KERNEL_SIZE, seed=seed)
    shaken = blur(light.expand(count, -1, -1, -1), shakes)
    sharp, frames = (to_values(x.clamp(0, 1), curve) for x in (light, shaken))
    noise = level * torch.randn(frames.shape, generator=torch.Generator().manual_seed(0))
    frames = (frames + noise).clamp(0, 1).to(device)
    found = deblur_burst(frames, _KERNEL_SIZE)

    blurred, kernels = frames[found.reference], {"True": shakes, "Found": found.kernel.cpu()}
    images = {"Blurred": blurred, "Restored": found.image}
    if count > 1:
        alone = deblur(blurred, _KERNEL_SIZE).image
        images = {"Sharpest frame": blurred, "Restored alone": alone, "All four": found.image}
        del kernels["True"]
    scores = [psnr(*align(x.cpu().clamp(0, 1), sharp)).item() for x in images.values()]
    panels = {f"{name}, {db:.1f} dB": x.cpu() for (name, x), db in zip(images.items(), scores)}
    for name, each in kernels.items():
        grid = make_grid(each, 2, scale_each=True, normalize=True, pad_value=1)
        panels[f"{name} kernel{'s' * (count > 1)}"] = grid
    shared.write_picture(options.output, draw_panels(panels))
    shared.tell(f"PSNR {scores[0]:.2f} dB before, {scores[-1]:.2f} dB after; see {options.output}")
    return 0
