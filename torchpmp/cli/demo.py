"""Shake a photo, restore it, and draw the result. It needs no file or network."""

import argparse
from pathlib import Path

import torch
from skimage import data

from ..api import blur, deblur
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
_SCENES = {"day": (data.astronaut, 1, 0, 10), "night": (data.rocket, CAMERA_GAMMA, 6, 7)}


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
    shake = shake_kernels(1, _KERNEL_SIZE, seed=seed)
    sharp, blurred = (to_values(x.clamp(0, 1), curve) for x in (light, blur(light, shake)))
    noise = _NOISE * torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
    blurred = (blurred + noise).clamp(0, 1)
    restored, found = (result.cpu() for result in deblur(blurred.to(device), _KERNEL_SIZE))

    before, after = (psnr(*align(image.clamp(0, 1), sharp)).item() for image in (blurred, restored))
    panels = {
        f"Blurred, {before:.1f} dB": blurred,
        f"Restored, {after:.1f} dB": restored,
        "True kernel": shake / shake.max(),
        "Found kernel": found / found.max(),
    }
    shared.write_picture(options.output, draw_panels(panels))
    shared.tell(f"PSNR {before:.2f} dB before, {after:.2f} dB after; see {options.output}")
    return 0
