"""A layer to and from a weights file."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

from .._atomic import write_atomically
from .._migrations import keep_edge_network, keep_idle_tensor, migrated_settings, migrated_state
from .._weights import FORMAT_VERSION, encode_weights, read_weights
from ..presets import PRIORS, preset_settings
from ..steps import LatentPrior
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
    # Format 1 did not name the user's own parts.
    own = stored.get("own", [name for name, v in options.items() if isinstance(v, nn.Module)])
    parts = {name: options[name] for name in own if name in options}
    layer = _build(path, stored, parts) if into is None else into
    state = {name: torch.tensor(array) for name, array in arrays.items()}
    keep_edge_network(layer, state)
    keep_idle_tensor(layer, state)
    # The files of the presets share one scorer, and so do not hold it.
    state = layer.scorer.state_dict(prefix="scorer.") | state
    if stored["version"] < FORMAT_VERSION:
        state = migrated_state(state, stored["version"], layer.untrained_state())
    for name in sorted(state.keys() ^ layer.state_dict().keys()):
        raise ValueError(
            f"{path}: {name} does not fit the layer; pass the parts that it was saved with"
        )
    if options.keys() - parts.keys():  # these may leave a part out, or ask for one more
        layer = _build(path, stored, options)
        if options.get("edge_network") is False:  # or it would come back with its weights
            state = {key: value for key, value in state.items() if "edges.network." not in key}
    layer.load_state_dict(state, strict=False)
    return layer


def describe(layer: PMPDeblur) -> dict[str, Any]:
    """What builds the layer again, and the names of the parts that this would not give."""
    whole = _options(layer)
    stages = {
        name: _options(part) | {"scorer": part.scorer is not layer.scorer}
        for name, part in layer.named_children()
        if type(part) is _STAGES.get(name)
    }
    prior = getattr(layer.estimator, "pixel_prior", None)
    description = whole | {
        "kernel_size": getattr(layer.estimator, "kernel_size", layer.kernel_size),
        "prior": next((name for name, kind in PRIORS.items() if type(prior) is kind), "pmp"),
        "parts": {name: part for name, part in stages.items() if part != whole | {"scorer": False}},
    }
    own = _own_parts(layer, _build("", description, {}), "")
    if isinstance(prior, LatentPrior):  # whose schedule has no λ
        own = [name for name in own if name not in ("estimator.pixel_prior", "estimator.schedule")]
        own.append("prior")
    return description | {"own": own}


def _build(path: str | Path, stored: dict[str, Any], options: dict[str, Any]) -> PMPDeblur:
    version = stored.get("version", FORMAT_VERSION)
    try:
        whole = _arguments(stored, version) | {
            name: stored[name] for name in ("kernel_size", "prior")
        }
        parts = {name: _arguments(part, version) for name, part in stored.get("parts", {}).items()}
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
    for name in parts.keys() - options.keys():
        if not stored["parts"][name].get("scorer"):  # of its own
            getattr(layer, name).use_scorer(layer.scorer)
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


def _arguments(stored: dict[str, Any], version: int) -> dict[str, Any]:
    changes = migrated_settings(stored["settings"], version)
    settings = asdict(preset_settings(stored["preset"]).override(changes))
    return {"preset": stored["preset"], "per_step": stored["per_step"], **settings}
