"""Time and memory: python -m tests.benchmark speed|batch|depth|large [--device cuda]

Run it on an idle machine. A unit is the best time of an rfft2 and an irfft2 at 896×896.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import torch

import torchpmp
from tests.scenes import photo, shaken, shaken_batch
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
    for preset in ("paper", "default", "fast"):
        seconds = best_time(torchpmp.PMPDeblur(51, preset), blurred)
        print(f"{preset}: {seconds / unit:.0f} units, {seconds:.2f} s")


def batch(device):
    layer = torchpmp.PMPDeblur(15)
    small, large = shaken_batch(16, 128, 15, device=device)[0], shaken(512, 15, device=device)[0]
    for threads in (1, 2):
        torch.set_num_threads(threads)
        together, apart = best_time(layer, small), best_time(layer, small[:1], runs=9)
        print(
            f"{threads} threads: 16 of 128² {together:.2f} s in one call, {apart:.3f} s a call "
            f"apart; one of 512² {best_time(layer, large):.2f} s"
        )


def training_step(device, settings):
    blurred, sharp, _ = shaken_batch(4, 256, 31, device=device)
    layer = torchpmp.PMPDeblur(31, learnable=True, **settings).to(device)
    blurred.requires_grad_()
    seconds = best_time(lambda: (layer(blurred) - sharp).square().mean().backward(), runs=1)
    return f"{settings}: {seconds:.1f} s, {peak_gib(device):.2f} GiB"


def depth(device):
    trials = [{"alternations": n, "checkpoint": on} for n in (3, 6, 12) for on in (False, True)]
    for settings in [*trials, {"backprop_alternations": 4}, {"detach_kernel": True}]:
        print(in_new_process(training_step, device, settings))


def large_photo(device, rows):
    tile = torchpmp.blur(photo(1000), shake_kernels(1, 41, seed=5)) + 0.005 * torch.randn(
        1000, 1000
    )
    blurred = tile.repeat(1, 1, rows, 6).to(device)
    seconds = best_time(torchpmp.deblur, blurred, runs=1)
    return f"{6 * rows} megapixels: {seconds:.0f} s, {peak_gib(device):.2f} GiB"


def large(device):
    for rows in (1, 4):
        print(in_new_process(large_photo, device, rows))


if __name__ == "__main__":
    jobs = {"speed": speed, "batch": batch, "depth": depth, "large": large}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    jobs[options.job](options.device)
