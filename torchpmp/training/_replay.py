"""Training the kernel network on the estimator's own steps.

A run of the estimator costs far more than a step of the network. So its features are kept and
replayed, while new runs keep showing the network the consequences of its own corrections.
"""

import random
from collections import defaultdict, deque
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..functional._alignment import best_shift
from ..functional._differences import differences_power
from ..functional._fourier import (
    as_factor,
    as_spectrum,
    correlate,
    fast_size,
    from_spectrum,
    power,
    to_spectrum,
)
from ..functional._kernels import fit_window, normalise
from ..functional._photometry import CAMERA_GAMMA
from ..functional._resampling import translate, zoom
from ..networks.kernel import FEATURES, KernelNetwork
from ..nn import KernelEstimator
from ..photo.preprocessing import preprocess
from ..photo.search.candidates import advance, prune
from ..photo.search.kernels import trial
from ..photo.search.proposals import direct_proposals, starts
from ..photo.search.views import up_to_half_size, view_for
from ._losses import kernel_loss
from .simulation.photos import Shot

# Factors on the crop's side and on the kernel's, and the scale at which the run stops.
_SHAPES = (
    (1.0, 0.7, 1.0),
    (1.0, 1.0, 1.0),
    (1.4, 1.0, 1.0),
    (1.4, 1.5, 1.0),
    (1.4, 1.5, 1.0),
    (1.4, 2.3, 0.75),
    (1.6, 2.0, 1.0),
    (2.0, 1.5, 0.75),
    (2.0, 2.0, 0.55),
    (2.0, 2.9, 0.55),
    (2.2, 2.6, 1.0),
    (2.4, 1.0, 0.75),
    (2.4, 1.5, 0.55),
    (2.4, 2.0, 0.55),
    (2.4, 2.0, 0.55),
    (2.4, 2.9, 0.55),
    (2.4, 3.6, 0.55),
)
_FILLS = (1.6, 1.45, 1.3, 1.3, 1.15, 1, 0.7, 0.35)  # how much of the window the shake may take
_STEPS_A_RUN = 16
_FIRST_RUNS = 4
_KEPT_A_SIZE = 20_000
_SIZES_A_STEP = 3
_TAPS_A_SIZE = 3000


class Replay:
    """Examples of the kernel step: (FEATURES + 3, n, n): maps, true kernel and two verdicts."""

    def __init__(
        self, estimator: KernelEstimator, shots: Callable[[int, int, int], Shot], crop_size: int
    ) -> None:
        """`shots` makes a batch from a side, a kernel size and a seed."""
        self.estimator, self.shots, self.crop_size = estimator, shots, crop_size
        self._examples: dict[int, deque[Tensor]] = defaultdict(lambda: deque(maxlen=_KEPT_A_SIZE))

    def draw(self, step: int, seed: int) -> list[Tensor]:
        """Batches of a few sizes, the newer examples the likelier.

        The sizes depend on `step` alone, so that processes take equally long.
        """
        shared, own = random.Random(step), random.Random(f"{seed}/{step}")
        for _ in range(step % _STEPS_A_RUN == 0 if self._examples else _FIRST_RUNS):
            self._run(shared, own.getrandbits(62))

        weights = [len(kept) * min(size, 25) ** 0.7 for size, kept in self._examples.items()]
        batches = []
        for size in shared.choices(list(self._examples), weights, k=_SIZES_A_STEP):
            kept, count = self._examples[size], min(max(_TAPS_A_SIZE // size**2, 1), 16)
            picks = [kept[int(len(kept) * own.random() ** 0.6)] for _ in range(count)]
            batch = torch.stack(picks).float().rot90(own.randrange(4), (2, 3))
            batches.append(batch.flip(2) if own.random() < 0.5 else batch)
        return batches

    @torch.no_grad()
    def _run(self, rng: random.Random, seed: int) -> None:
        side, window, finest = rng.choice(_SHAPES)
        size = int(window * int(self.estimator.kernel_size)) | 1
        shake = max(int(rng.choice(_FILLS) * size) | 1, 3)
        crop = max(int(side * self.crop_size), 2 * size)
        shot = self.shots(crop, shake, seed)
        # One of the runs in use is under the wrong tone curve.
        guess = 1 + CAMERA_GAMMA - shot.gamma if rng.random() < 0.2 else shot.gamma
        photo = preprocess(shot.blurred, self.estimator.settings)._replace(gamma=guess)

        def truth(scale: float, size: int) -> Tensor:
            return normalise(zoom(shot.kernel, scale / views.factor, 3 * size // 2 | 1))

        features: list[Tensor] = []
        solver, settings = self.estimator, self.estimator.settings
        views, taps = view_for(photo, size, settings)
        levels = solver.plan(taps, guess)
        levels = [level for level in levels if level.scale <= max(finest, levels[0].scale)]
        coarse = up_to_half_size(levels) or levels
        first, late = (
            starts(views, coarse[0], settings),
            direct_proposals(views, coarse[-1], settings),
        )
        network = solver.get_submodule("kernel_step.network")
        with network.register_forward_pre_hook(lambda _, given: features.append(*given)):
            rivals = trial(views.photo, first, late, coarse, solver)
            true = truth(coarse[-1].scale, rivals.kernel.shape[-1])
            losses = torch.stack([kernel_loss(kernel, true) for kernel in rivals.kernel])
            nearest = prune(rivals._replace(score=-losses))
            advance(views.photo, nearest, levels[len(coarse) :], solver)
        scales = [level.scale for level in levels for _ in level.alternations]
        for scale, maps in zip(scales, features):
            true = truth(scale, maps.shape[-1]).repeat(len(maps) // len(guess), 1, 1, 1)
            examples = torch.cat((maps, _targets(true, maps)), 1)
            self._examples[maps.shape[-1]].extend(examples.half())


def replay_loss(network: KernelNetwork, examples: Tensor) -> Tensor:
    """(B,): the corrected kernel's error, fine, coarse and in all; plus the verdict's."""
    maps, truth, verdicts = examples.split((FEATURES, 1, 2), 1)
    features = network.embed(maps)
    kernel = (maps[:, :1] + network.last(features)).relu()
    error = kernel / (kernel.sum((2, 3), keepdim=True) + 1e-3) - truth

    def share(part: Tensor, whole: Tensor) -> Tensor:
        return part.square().sum((1, 2, 3)) / whole.square().sum((1, 2, 3))

    coarse = share(avg_pool2d(error, 3, 1, 1), avg_pool2d(truth, 3, 1, 1))
    total = share(error, truth) + 2 * coarse + error.abs().sum((1, 2, 3)).square()
    misjudged = (_verdict(network, maps, features) - verdicts[..., 0, 0]).square().sum(1)
    return (total + 0.1).log() + 0.3 * (misjudged + 0.25).sqrt()


def _verdict(network: KernelNetwork, maps: Tensor, features: Tensor) -> Tensor:
    """(B, 2): the expected log error of the image, with the previous kernel undone and not.

    Having to predict it teaches the features to tell a good run from a failed one.
    """
    strong, taps = features.relu(), maps[:, 1:2] / maps[:, 1:2].sum((2, 3), keepdim=True)
    pooled = torch.cat(((strong * taps).sum((2, 3)), strong.amax((2, 3))), 1)
    return 0.3 * pooled @ network.verdict_weights.to(maps) - 2


def _targets(truth: Tensor, maps: Tensor) -> Tensor:
    """The true kernel, moved to where the fitted and the previous one lie; and the verdicts."""
    size = maps.shape[-1]
    side = fast_size(2 * size)
    fitted, previous, truth = (
        fit_window(normalise(taps), side, side) for taps in (maps[:, :1], maps[:, 1:2], truth)
    )
    errors = _log_errors(previous, translate(truth, *best_shift(previous, truth)))
    moved = translate(truth, *best_shift(fitted + previous, truth))
    return torch.cat(
        (normalise(fit_window(moved, size, size)), errors.expand(-1, -1, size, size)), 1
    )


def _log_errors(kernel: Tensor, truth: Tensor) -> Tensor:
    """A typical photo's error after a Wiener filter for `kernel`, and as it is: (B, 2, 1, 1)."""
    roughness = differences_power(*truth.shape[-2:], truth)
    found, true = to_spectrum(kernel), to_spectrum(truth)
    undone = correlate(true, found) / as_factor(power(found) + 4e-3 * roughness)
    responses = torch.cat((undone, true), 1)
    # The squared distance of each response from every shift, for a spectrum falling as 1 / f².
    scene = 1 / (roughness + 0.01)
    energy = from_spectrum(as_spectrum(scene * (1 + power(responses))), truth.shape[-2:])
    match = from_spectrum(as_factor(scene) * responses, truth.shape[-2:]).amax((2, 3), keepdim=True)
    return (energy[..., :1, :1] - 2 * match + 0.005).log()
