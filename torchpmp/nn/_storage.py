"""A layer to and from a weights file."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from .._atomic import write_atomically
from .._presets import preset_settings
from .._settings import Settings
from .._weights import encode_weights, read_weights
from ._base import Configured
from ._deblur import PMPDeblur
from ._deconvolver import Deconvolver
from ._estimator import KernelEstimator
from ._priors import NAMED_PRIORS

# How a layer was trained says nothing about how it should run.
_NOT_STORED = {"detach_kernel", "checkpoint", "backprop_alternations"}
_OPTIONAL = {"schedule", "refinement_schedule", "network", "adaptation", "finish", "trust"}


def save_weights(layer: PMPDeblur, path: str | Path) -> None:
    """Write a layer's state and settings to a safetensors file, atomically."""
    if not isinstance(layer, PMPDeblur):
        raise TypeError(
            f"save_weights takes a PMPDeblur and then a path, not {type(layer).__name__}: "
            "pass the layer itself, or save a state_dict with torch.save"
        )
    if type(layer.estimator) is not KernelEstimator:
        raise TypeError("a layer with your own estimator has no weights file: save its state_dict")
    priors = {kind: name for name, kind in NAMED_PRIORS.items()}
    prior, whole = layer.estimator.prior, _describe(layer)
    own = {
        "prior": type(prior) not in priors,
        "deconvolver": type(layer.deconvolver) is not Deconvolver,
    }
    parts = {
        name: _describe(part)
        for name, part in layer.named_children()
        if isinstance(part, Configured)
    }
    description = whole | {
        "kernel_size": layer.estimator.kernel_size,
        "prior": priors.get(type(prior), "pmp"),
        "own": [name for name in own if own[name]],
        "parts": {name: part for name, part in parts.items() if part != whole},
    }
    arrays = {
        name: (value.float() if value.is_floating_point() else value).cpu().contiguous().numpy()
        for name, value in layer.state_dict().items()
    }
    write_atomically(path, encode_weights(arrays, description))


def load_weights(path: str | Path, **options: Any) -> PMPDeblur:
    """The layer stored at `path`. `options` are arguments of `PMPDeblur`, and override the file's.

    A layer that was saved with your own prior or deconvolver needs it passed again.
    """
    arrays, stored = read_weights(path)
    try:
        whole = _arguments(stored) | {name: stored[name] for name in ("kernel_size", "prior")}
        parts = {name: _arguments(part) for name, part in stored.get("parts", {}).items()}
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path}: its settings cannot be read ({error}); upgrade torchpmp"
        ) from error
    for name in set(stored.get("own", ())) - options.keys():
        raise ValueError(f"{path}: holds no code; pass the {name} that it was saved with")

    layer = PMPDeblur(**(whole | options))
    common = {k: v for k, v in options.items() if k not in ("kernel_size", "prior", "deconvolver")}
    if "deconvolver" in parts and "deconvolver" not in options:
        layer.deconvolver = Deconvolver(**parts["deconvolver"] | common)
    if "estimator" in parts:
        size, prior = layer.estimator.kernel_size, layer.estimator.prior
        layer.estimator = KernelEstimator(size, prior=prior, **parts["estimator"] | common)

    # Other settings may leave a stored part idle, or wake one; the user's own parts must all fit.
    state = {name: torch.tensor(array) for name, array in arrays.items()}
    missing, unexpected = layer.load_state_dict(state, strict=False)
    lost = [name for name in unexpected if name.split(".")[1] not in _OPTIONAL]
    if lost or (not options and (missing or unexpected)):
        raise ValueError(
            f"{path}: {(lost or missing + unexpected)[0]} does not fit the layer; "
            "pass the prior or deconvolver that it was saved with"
        )
    return layer


def _describe(part: Configured) -> dict[str, Any]:
    settings = {k: v for k, v in asdict(part.settings).items() if k not in _NOT_STORED}
    return {"preset": part.preset, "per_step": part.per_step, "settings": settings}


def _arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """A setting that is newer than the file takes its plain value, which is the old behaviour."""
    preset_settings(stored["preset"])
    settings = asdict(Settings().override(stored["settings"]))
    return {"preset": stored["preset"], "per_step": stored["per_step"], **settings}
