"""The presets: values for the settings, and the modules and trained weights that they ask for."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

from . import steps
from ._settings import Settings
from ._weights import Arrays, read_weights
from .networks.edges import EdgeNetwork
from .networks.finish import FinishingNetwork
from .networks.gradient import GradientNetwork
from .networks.kernel import KernelNetwork
from .networks.layers import initialise
from .photo.fall_back import FallBack
from .photo.restoration import PHOTO_FEATURES
from .photo.scoring.network import Scorer
from .solvers.deconvolution import DATA_PENALTY, THRESHOLD, plain_solver
from .solvers.pyramid import level_count, penalty_count
from .solvers.schedule import Schedule

Learnable = bool | str | Sequence[str]
PerStep = bool | Literal["all"]
Parts = dict[str, nn.Module | None]

PRIORS = {"pmp": steps.PatchMinima, "dark_channel": steps.DarkChannel, "none": steps.Identity}
_STAGES, _KINDS = ("estimator", "deconvolver"), ("schedule", "networks")
_LEARNABLE = (*_STAGES, *_KINDS, *(f"{stage}.{kind}" for stage in _STAGES for kind in _KINDS))
_TINY = 1e-12  # a relaxed threshold cannot be zero

_DEFAULT = Settings(
    tone_curve="auto",
    region_size=448,
    even_exposure=True,
    noise_rejection=8.0,
    reduce_large_photos=True,
    starts=3,
    light_trails=True,
    parametric_kernels=True,
    alternations=4,
    short_levels=9,
    penalty_growth=6.0,
    penalty_steps=4,
    inner_steps=1,
    clip_latent=True,
    balance_edges=True,
    kernel_steps=2,
    precondition=True,
    kernel_network=True,
    tap_threshold=0.03,
    piece_threshold=0.05,
    kernel_smoothing=3.0,
    window_margin=0.3,
    refinements=2,
    field_cells="auto",
    deconvolution="admm",
    tv_weight=4e-4,
    noise_weight=0.12,
    deconvolution_steps=12,
    network_steps=2,
    adapt_weights=True,
    finishing_network=True,
    fall_back=True,
    temperature=0.3,
    always_relaxed=True,
    checkpoint=True,
)
PRESETS = {
    "paper": Settings(temperature=0.5),
    "default": _DEFAULT,
    "fast": replace(
        _DEFAULT,
        region_size=256,
        starts=2,
        parametric_kernels=False,
        whole_octaves=True,
        alternations=3,
        short_levels=2,
        penalty_steps=3,
        refinements=1,
        field_cells=1,
        deconvolution_steps=5,
        network_steps=1,
        finishing_network=False,
    ),
}


@dataclass(frozen=True)
class Options:
    """The arguments that all layers share. Its methods map the settings onto modules."""

    preset: str
    settings: Settings
    learnable: Learnable
    per_step: PerStep
    pretrained: bool

    @classmethod
    def of(
        cls, preset: str, learnable: Any, per_step: Any, pretrained: bool, changes: dict[str, Any]
    ) -> "Options":
        words = [learnable] if isinstance(learnable, str) else learnable
        if not isinstance(words, Sequence):
            learnable = bool(learnable)
        elif not set(words) <= set(_LEARNABLE):
            raise ValueError(f"learnable must be a bool, or among {_LEARNABLE}, not {learnable!r}")
        if isinstance(per_step, str) and per_step != "all":
            raise ValueError(f"per_step must be True, False or 'all', not {per_step!r}")
        return cls(
            preset, preset_settings(preset).override(changes), learnable, per_step, pretrained
        )

    def __str__(self) -> str:
        changed = self.settings.differences(preset_settings(self.preset))
        shown = {"preset": self.preset, "learnable": self.learnable, **changed}
        shown |= {"per_step": "all"} if self.per_step == "all" else {}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def estimator(self, kernel_size: int, with_lambda: bool) -> Parts:
        s, shared = self.settings, not self.per_step
        base = {
            "gradient_weight": s.gradient_weight,  # μ
            "noise_rejection": s.noise_rejection,
            "penalty": 2.0,  # the first β, over μ
            "penalty_growth": s.penalty_growth,
            "minima_threshold": max(s.minima_threshold, _TINY),  # λ
            "edge_threshold": 1.0,  # on t, which comes from the image
            "kernel_weight": s.kernel_weight,  # γ
            "kernel_smoothing": s.kernel_smoothing,
            "tap_threshold": max(s.tap_threshold, _TINY),
            "piece_threshold": max(s.piece_threshold, _TINY),
        }
        idle = {name for name, value in asdict(s).items() if value == 0}
        idle |= set() if with_lambda else {"minima_threshold"}
        each_step = None
        if self.per_step == "all":
            count = penalty_count(s, max(s.min_gradient_weight, _TINY)) * s.inner_steps
            gains = dict.fromkeys(("gradient_weight", "penalty", "minima_threshold"), 1.0)
            own = Schedule(gains, (level_count(kernel_size, s), s.alternations, count), idle)
            each_step = Schedule(gains, (count,), idle, each_step=own)
        refinement = {
            "tv_weight": 1e-3,
            "noise_weight": 0.33,
            "penalty": 1.0,
            "edge_threshold": 1.0,
            "kernel_weight": 0.7,
            "kernel_smoothing": 0.7,
            "kernel_sparsity": 2e-3,
            "tap_threshold": 0.03,
        }
        constants = {"piece_threshold": 0.02, "pixel_penalty": 0.01, "relaxation": 1.5}
        fixed = constants if s.refinements else refinement | constants
        network = KernelNetwork() if s.kernel_network else None
        return self._trained(
            "estimator",
            pixel_prior=steps.PatchMinima(),
            schedule=Schedule(base, (4, 3), idle, shared, each_step),
            refinement_schedule=Schedule(refinement | constants, (4,), fixed, shared),
            gradient_prior=steps.L0Gradients(),
            image_step=steps.ImageStep(),
            edges=steps.EdgeSelection(EdgeNetwork() if s.edge_network else None),
            kernel_step=steps.KernelStep(s.kernel_steps, s.precondition, network),
            kernel_prior=steps.KernelCleanUp(always_drop_pieces=not s.kernel_network),
            tv_solver=plain_solver(),
        )

    def deconvolver(self) -> Parts:
        s, admm = self.settings, self.settings.deconvolution == "admm"
        base = {
            "tv_weight": s.tv_weight,
            "noise_weight": s.noise_weight,
            "penalty": 1.0,
            "data_penalty": DATA_PENALTY,
            "ringing_weight": s.ringing_weight,
            "threshold": THRESHOLD,  # by which gradients shrink, at a penalty of one
            "chroma_weight": 2.0,
        }
        idle = {"threshold", "chroma_weight", *(name for name in base if base[name] == 0)}
        idle |= set() if admm else {"data_penalty"}
        idle |= base.keys() - {"ringing_weight"} if s.deconvolution == "saturated" else set()
        length = max(s.deconvolution_steps, 8) if self.per_step == "all" else 8
        adapted = dict.fromkeys(("tv_weight", "penalty", "data_penalty"), 1.0)
        adapted |= {"pixel_penalty": 3e-3, "outlier_scale": 2.0, "relaxation": 1.0}
        network = GradientNetwork() if admm and s.network_steps else None
        return self._trained(
            "deconvolver",
            schedule=Schedule(base, (length,), idle, shared=not self.per_step),
            data_term=steps.DataTerm(),
            gradient_prior=steps.TotalVariation(admm, network, s.network_steps),
            pixel_prior=steps.NonNegative(),
            adaptation=Schedule(adapted, (16, len(PHOTO_FEATURES)))
            if admm and s.adapt_weights
            else None,
            chroma_solver=plain_solver(),
            finish=FinishingNetwork() if admm and s.finishing_network else None,
        )

    def fall_back(self) -> Parts:
        return self._trained("", fall_back=FallBack() if self.settings.fall_back else None)

    def _trained(self, stage: str, **parts: nn.Module | None) -> Parts:
        """With the preset's weights, and buffers in place of parameters that are not to learn."""
        words = [self.learnable] if isinstance(self.learnable, str | bool) else self.learnable
        owner = stage or "deconvolver"  # the fall-back belongs with the final image
        for name, part in parts.items():
            if part is not None:
                arrays = preset_weights(self.preset) if self.pretrained else {}
                _load(part, arrays, f"{stage}.{name}.".lstrip("."))
                kind = "schedule" if isinstance(part, Schedule) else "networks" if stage else ""
                if not {True, owner, kind, f"{owner}.{kind}"} & set(words):
                    freeze(part)
        return parts


def pixel_prior_for(prior: nn.Module | str | None) -> tuple[nn.Module, bool]:
    """The step for a `prior=`, and whether it uses λ."""
    if isinstance(prior, nn.Module):
        return steps.LatentPrior(prior), False
    if prior is not None and prior not in PRIORS:
        raise ValueError(f"prior must be an nn.Module or one of {list(PRIORS)}, not {prior!r}")
    return PRIORS[prior or "none"](), prior not in (None, "none")


def shipped_scorer() -> Scorer:
    _load(scorer := Scorer(), preset_weights("scorer"), "")
    freeze(scorer)
    return scorer


def freeze(module: nn.Module) -> None:
    """Turn parameters into buffers of the same names, so that the state dict stays as it is."""
    for part in module.modules():
        for name, parameter in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, parameter.detach())


def preset_settings(preset: str) -> Settings:
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ValueError(f"unknown preset {preset!r}: choose from {', '.join(PRESETS)}")
    return PRESETS[preset]


@cache
def preset_weights(preset: str) -> Arrays:
    """The preset's trained parameters by name; none for a preset that has not been trained."""
    path = Path(__file__).parent / "weights" / f"{preset}.safetensors"
    return read_weights(path)[0] if path.exists() else {}


def _load(part: nn.Module, arrays: Arrays, prefix: str) -> None:
    names = (name for name in arrays if name.startswith(prefix))
    state = {name.removeprefix(prefix): torch.tensor(arrays[name]) for name in names}
    if not state:
        initialise(part)
    part.load_state_dict(state, strict=False)
