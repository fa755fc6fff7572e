"""A layer to and from a weights file."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._atomic import write_atomically
from .._compat import ReleasedPrior, prior_name
from .._settings import Settings
from .._weights import encode_weights, read_weights
from ..presets import preset_settings
from ._deblur import PMPDeblur
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator

# How a layer was trained or batched says nothing about how it should run.
_NOT_STORED = {
    "detach_kernel",
    "checkpoint",
    "backprop_alternations",
    "gradient_growth",
    "group_pixels",
}
# What other settings may leave idle
_OPTIONAL = {"schedule", "refinement_schedule", "network", "adaptation", "finish", "fall_back"}
_STAGES = {"estimator": KernelEstimator, "deconvolver": Deconvolver}


def save_weights(layer: PMPDeblur, path: str | Path) -> None:
    """Write a layer's state and settings to a safetensors file, atomically."""
    if not isinstance(layer, PMPDeblur):
        raise TypeError(
            f"save_weights takes a PMPDeblur and then a path, not {type(layer).__name__}: "
            "pass the layer itself, or save a state_dict with torch.save"
        )
    arrays = {
        name: (value.float() if value.is_floating_point() else value).cpu().contiguous().numpy()
        for name, value in layer.state_dict().items()
    }
    write_atomically(path, encode_weights(arrays, describe(layer)))


def load_weights(path: str | Path, *, into: PMPDeblur | None = None, **options: Any) -> PMPDeblur:
    """The layer stored at `path`. `options` are arguments of `PMPDeblur`, and override the file's.

    A file holds no code. If the layer had steps of your own, build it again and pass it as `into`.
    A `prior` or `deconvolver` of your own can be passed as an option instead.
    """
    arrays, stored = read_weights(path)
    if into is not None and options:
        raise TypeError(f"{', '.join(options)} would be ignored: set it on your layer")
    for name in sorted(set(stored.get("own", ())) - options.keys()) if into is None else ():
        remedy = (
            f"pass the {name}" if name in ("prior", "deconvolver") else "pass `into=` the layer"
        )
        raise ValueError(
            f"{path}: holds no code for its own {name}; {remedy} that it was saved with"
        )
    layer = _build(path, stored, options) if into is None else into
    state = {name: torch.tensor(array) for name, array in arrays.items()}
    missing, unexpected = layer.load_state_dict(state, strict=False)
    wrong = [name for name in unexpected if not _OPTIONAL & set(name.split(".")[:3])]
    if wrong := wrong if options else missing + unexpected:
        raise ValueError(
            f"{path}: {wrong[0]} does not fit the layer; pass the parts that it was saved with"
        )
    return layer


def describe(layer: PMPDeblur) -> dict[str, Any]:
    """What builds the layer again, and the names of the parts that this would not give."""
    whole = _options(layer)
    stages = {
        name: part for name, part in layer.named_children() if type(part) is _STAGES.get(name)
    }
    prior = getattr(layer.estimator, "pixel_prior", None)
    description = whole | {
        "kernel_size": getattr(layer.estimator, "kernel_size", 31),
        "prior": prior_name(prior) or "pmp",
        "parts": {name: _options(part) for name, part in stages.items() if _options(part) != whole},
    }
    own = _own_parts(layer, _build("", description, {}), "")
    if isinstance(prior, ReleasedPrior):  # whose schedule has no λ unless it asks for one
        own = [name for name in own if name not in ("estimator.pixel_prior", "estimator.schedule")]
        own += [] if prior_name(prior) else ["prior"]
    return description | {"own": own}


def _build(path: str | Path, stored: dict[str, Any], options: dict[str, Any]) -> PMPDeblur:
    try:
        whole = _arguments(stored) | {name: stored[name] for name in ("kernel_size", "prior")}
        parts = {name: _arguments(part) for name, part in stored.get("parts", {}).items()}
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path}: its settings cannot be read ({error}); upgrade torchpmp"
        ) from error
    layer = PMPDeblur(**(given := whole | options))
    common = {k: v for k, v in options.items() if k not in ("kernel_size", "prior", "deconvolver")}
    if "deconvolver" in parts and "deconvolver" not in options:
        layer.deconvolver = Deconvolver(**parts["deconvolver"] | common)
    if "estimator" in parts:
        size, prior = given["kernel_size"], given["prior"]
        layer.estimator = KernelEstimator(size, prior=prior, **parts["estimator"] | common)
    return layer


def _own_parts(module: nn.Module, plain: nn.Module | None, name: str) -> list[str]:
    """The parts whose class or arguments are not those of the `plain` layer's."""

    def arguments(part: nn.Module) -> dict[str, Any]:
        public = {key: value for key, value in vars(part).items() if key[0] != "_"}
        return {k: v for k, v in public.items() if k not in ("training", "shape")}

    has_options = hasattr(plain, "options")
    if plain is None or (name and type(module) is not type(plain)):
        return [name]
    ours, theirs = dict(plain.named_children()), dict(module.named_children())
    if not has_options and (arguments(module) != arguments(plain) or ours.keys() - theirs.keys()):
        return [name]
    removed = [f"{name}.{key}".lstrip(".") for key in ours.keys() - theirs.keys()]
    each = (_own_parts(v, ours.get(k), f"{name}.{k}".lstrip(".")) for k, v in theirs.items())
    return removed + [found for part in each for found in part]


def _options(part: Any) -> dict[str, Any]:
    settings = {k: v for k, v in asdict(part.settings).items() if k not in _NOT_STORED}
    return {"preset": part.preset, "per_step": part.per_step, "settings": settings}


def _arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """A setting that is newer than the file takes its plain value, which is the old behaviour."""
    preset = asdict(preset_settings(stored["preset"]))
    settings = asdict(Settings().override({k: preset[k] for k in _NOT_STORED} | stored["settings"]))
    return {"preset": stored["preset"], "per_step": stored["per_step"], **settings}
