"""Time, memory and learning: python -m tests.benchmark JOB [--device cuda]

Run it on an idle machine. A unit is the best time of an rfft2 and an irfft2 at 896×896.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import torch
from torchvision.models import resnet18

import torchpmp
from tests.domains import DOMAINS, held_out_gain
from tests.scenes import gain, photo, shaken, shaken_batch
from torchpmp.evaluation import align, psnr
from torchpmp.training import shake_kernels


def best_time(job, *arguments, runs=3):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        job(*arguments)
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def in_new_process(job, *arguments):
    """Peak memory only ever rises, so each measurement needs a process of its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def peak_gib(device):
    if device.startswith("cuda"):
        return torch.cuda.max_memory_allocated() / 2**30
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def speed(device):
    torch.set_num_threads(1)
    image = torch.rand(896, 896, device=device)
    unit = best_time(torch.fft.rfft2, image, runs=200)
    unit += best_time(torch.fft.irfft2, torch.fft.rfft2(image), runs=200)
    blurred = shaken(800, 51, device=device)[0]
    for preset, size in (("default", "auto"), ("default", 51), ("fast", 51), ("paper", 51)):
        seconds = best_time(torchpmp.PMPDeblur(size, preset).to(device), blurred)
        print(f"{preset}, size {size}: {seconds / unit:.0f} units, {seconds:.2f} s")


def batch_of(device, size, count):
    torch.set_num_threads(1)
    names = ("astronaut", "coffee", "chelsea", "rocket")
    photos = [shaken(384, 9 + 4 * (n % 6), n, name=names[n % 4])[0] for n in range(count)]
    layer, blurred = torchpmp.PMPDeblur(size).to(device), torch.cat(photos).to(device)
    seconds = best_time(layer, blurred, runs=1 if count > 1 else 2)
    return f"size {size}, {count} of 384²: {seconds / count:.2f} s each, {peak_gib(device):.2f} GiB"


def batch(device):
    for size, count in (("auto", 1), ("auto", 8), ("auto", 80), (31, 1), (31, 8)):
        print(in_new_process(batch_of, device, size, count), flush=True)


def beside_a_resnet(device, preset, training):
    torch.set_num_threads(1)
    count = 8 if training else 64
    blurred = shaken_batch(8, 224, 21, device=device)[0].repeat(count // 8, 1, 1, 1)

    def seconds_each(model, images, runs):
        def step():
            with torch.set_grad_enabled(training):
                total = model.train(training)(images).sum()
            return total.backward() if training else total

        return best_time(step, runs=runs) / len(images)

    start = peak_gib(device)
    ours = seconds_each(torchpmp.PMPDeblur(21, preset, training).to(device), blurred, 1 + training)
    memory, theirs = peak_gib(device) - start, seconds_each(resnet18().to(device), blurred[:8], 3)
    job = f"{preset}, {'training' if training else 'inference'} on {count}"
    return f"{job}: {ours / theirs:.1f} ResNets, {ours:.2f} s each, {memory:.2f} GiB"


def layer(device):
    for preset, training in product(("default", "fast"), (False, True)):
        print(in_new_process(beside_a_resnet, device, preset, training), flush=True)


def training_step(device, settings):
    blurred, sharp, _ = shaken_batch(4, 256, 31, device=device)
    layer = torchpmp.PMPDeblur(31, learnable=True, **settings).to(device)
    blurred.requires_grad_()
    seconds = best_time(lambda: (layer(blurred) - sharp).square().mean().backward(), runs=1)
    return f"{settings}: {seconds:.1f} s, {peak_gib(device):.2f} GiB"


def depth(device):
    trials = [{"alternations": n, "checkpoint": on} for n in (3, 5, 10) for on in (False, True)]
    for settings in [*trials, {"backprop_alternations": 4}, {"detach_kernel": True}]:
        print(in_new_process(training_step, device, settings))


def large_photo(device, height, width, settings):
    """A shake of a twentieth of the shorter side, on a scene with detail at a quarter size."""
    scene = photo(512).repeat(1, 1, 2, 3)[..., : height // 4, : width // 4]
    small = torchpmp.blur(scene, shake_kernels(1, height // 80 | 1, seed=5))
    blurred = torch.nn.functional.interpolate(small, scale_factor=4, mode="bicubic")
    for channel in blurred[0]:
        channel.add_(torch.randn_like(channel), alpha=0.01)
    layer = torchpmp.PMPDeblur(**{"kernel_size": "auto"} | settings).to(device)
    seconds = best_time(layer, blurred.to(device), runs=1)
    return f"{width}×{height}, {settings}: {seconds:.0f} s, {peak_gib(device):.2f} GiB"


def large(device):
    for settings in ({}, {"field_cells": 6}, {"kernel_size": 201}, {"kernel_size": 31}):
        print(in_new_process(large_photo, device, 4000, 6000, settings), flush=True)


def fall_back(device):
    """What it forgoes on small shaken images: five photos, two of them of text, at each noise."""
    names, noises = ("astronaut", "coffee", "camera", "page", "text"), (0.005, 0.02, 0.04, 0.06)
    for side, size in ((64, 7), (96, 11), (128, 13), (192, 17), (256, 21)):
        cases = enumerate(product(noises, names), side)
        items = [shaken(side, size, seed, *case, device) for seed, case in cases]
        blurred, sharp = (
            torch.cat([item[n].expand(-1, 3, -1, -1) for item in items]) for n in (0, 1)
        )
        results = (torchpmp.deblur(blurred, size, fall_back=on).image for on in (True, False))
        before, kept, forced = (
            psnr(*align(image.clamp(0, 1), sharp, 8, 6)).mean() for image in (blurred, *results)
        )
        print(f"{side} pixels: {kept - before:+.2f} dB with it, {forced - before:+.2f} without")


def learning(device):
    torch.set_num_threads(1)
    for domain, learnable in product(DOMAINS, ("deconvolver", True)):
        before, after = held_out_gain(domain, 80, 1, learnable=learnable, device=device)
        print(f"{domain}, {learnable}: {before:.2f} dB, then {after - before:+.2f}", flush=True)


def onnx(_):
    """Each preset as it ships, exported and run by onnxruntime on a photo that it never saw."""
    (example, *_), (blurred, sharp, _) = shaken(128, 11), shaken(128, 11, 6, name="coffee")
    for preset in ("fast", "default"):
        layer, start = torchpmp.PMPDeblur(11, preset).eval(), time.perf_counter()
        program = torch.onnx.export(layer, (example,), dynamo=True, optimize=False, verbose=False)
        seconds, (found,), expected = time.perf_counter() - start, program(blurred), layer(blurred)
        gains = (f"{gain(each, blurred, sharp):.2f}" for each in (found, expected))
        print(
            f"{preset}: exported in {seconds:.0f} s, gains {' against '.join(gains)} dB, "
            f"differs by at most {(found - expected).abs().max():.1e}",
            flush=True,
        )


if __name__ == "__main__":
    jobs = {
        job.__name__: job for job in (speed, layer, batch, depth, large, fall_back, learning, onnx)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    jobs[options.job](options.device)
