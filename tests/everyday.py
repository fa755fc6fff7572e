"""Quality on fresh synthetic pictures of every kind: python -m tests.everyday PHOTOS

PHOTOS is the folder of sharp photos that `torchpmp rebuild` took. Only those that it held out are
used, with shakes and drawn scenes that no training has seen.
"""

import argparse
import ast
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch

import torchpmp
from torchpmp.evaluation import align
from torchpmp.io import find_photos
from torchpmp.training._loop import held_out
from torchpmp.training.simulation.everyday import KINDS, everyday_shot

SIDES = {"roll": 448, "twist": 448, "long": 384, "framed": 384}
UNSEEN = 2e-5  # a squared error, 47 dB, so that a photo that was perfect has a PSNR


def outcome(photos, settings, case):
    """The gain over all channels, the gain expected, and whether it was called sharp."""
    torch.set_num_threads(1)
    kind, seed = case
    shot = everyday_shot(kind, photos, SIDES.get(kind, 288), f"benchmark/{seed}")
    result = torchpmp.deblur(shot.blurred[None], **settings)
    border = min(min(shot.sharp.shape[1:]) // 6, 20)
    before, after = (
        torch.sub(*align(x.clamp(0, 1), shot.sharp[None], border, border - 1))
        for x in (shot.blurred[None], result.image)
    )
    gain = 10 * ((before.square().mean() + UNSEEN) / (after.square().mean() + UNSEEN)).log10()
    return gain.item(), result.expected_gain.item(), result.already_sharp.item()


def interval(gains):
    """The mean, and 95% around it."""
    return f"{gains.mean():5.2f} ± {1.96 * gains.std() / len(gains) ** 0.5:.2f} dB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--cases", type=int, default=30, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--settings", type=ast.literal_eval, default={}, help="a dict")
    parser.add_argument("--save", type=Path, help="a file for the outcomes")
    parser.add_argument("--against", type=Path, help="saved outcomes, to be taken from these")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.cases)
    job = partial(outcome, held_out(find_photos(options.photos))[1], options.settings)
    with ProcessPoolExecutor(options.processes, get_context("spawn")) as pool:
        rows = list(pool.map(job, [(kind, seed) for kind in options.kinds for seed in seeds]))
    table = torch.tensor(rows).view(len(options.kinds), len(seeds), 3)
    if options.save:
        torch.save(dict(zip(options.kinds, table)), options.save)
    for kind, (gains, _, sharp) in [*zip(options.kinds, table.mT), ("all", table.flatten(0, 1).T)]:
        print(
            f"{kind:8} {interval(gains)}, worst {gains.min():5.1f}, harmed {(gains < -0.5).sum()} "
            f"of {len(gains)}, called sharp {sharp.sum():.0f}"
        )
    gains, expected, _ = table.flatten(0, 1).T
    for low, high in ((0, 2), (2, 4), (4, 6), (6, 99)):
        real = gains[(expected > low) & (expected <= high)]
        if len(real):
            tenth, median, ninth = real.quantile(torch.tensor([0.1, 0.5, 0.9]))
            spread = f"{median:.1f} ({tenth:.1f} to {ninth:.1f})"
            print(f"expected {low} to {high}: {len(real)} cases, {spread}")
    if options.against:
        other = torch.load(options.against)
        leads = table[..., 0] - torch.stack(
            [other[kind][: len(seeds), 0] for kind in options.kinds]
        )
        for kind, lead in [*zip(options.kinds, leads), ("all", leads.flatten())]:
            print(f"{kind:8} leads by {interval(lead)}")


if __name__ == "__main__":
    main()
