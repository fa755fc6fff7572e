"""A layer to and from a weights file."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from .._atomic import write_atomically
from .._presets import preset_settings
from .._settings import Settings
from .._weights import encode_weights, read_weights
from ._deblur import PMPDeblur
from ._priors import NAMED_PRIORS

# How a layer was trained says nothing about how it should run.
_NOT_STORED = {"detach_kernel", "checkpoint", "backprop_alternations"}


def save_weights(layer: PMPDeblur, path: str | Path) -> None:
    """Write a layer's state and settings to a safetensors file, atomically."""
    priors = {kind: name for name, kind in NAMED_PRIORS.items()}
    description = {
        "preset": layer.preset,
        "per_step": layer.per_step,
        "kernel_size": layer.estimator.kernel_size,
        "prior": priors.get(type(layer.estimator.prior), "pmp"),
        "settings": {k: v for k, v in asdict(layer.settings).items() if k not in _NOT_STORED},
    }
    state = layer.state_dict()
    arrays = {
        name: (value.float() if value.is_floating_point() else value).cpu().contiguous().numpy()
        for name, value in state.items()
    }
    write_atomically(path, encode_weights(arrays, description))


def load_weights(path: str | Path, **options: Any) -> PMPDeblur:
    """The layer stored at `path`. `options` are arguments of `PMPDeblur`, and override the file's.

    A layer that was saved with your own prior or deconvolver needs it passed again.
    """
    arrays, stored = read_weights(path)
    state = {name: torch.tensor(array) for name, array in arrays.items()}
    try:
        arguments = {name: stored[name] for name in ("preset", "per_step", "kernel_size", "prior")}
        preset_settings(arguments["preset"])
        # A setting that is newer than the file takes its plain value, which is the old behaviour.
        arguments |= asdict(Settings().override(stored["settings"]))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path}: its settings cannot be read ({error}); upgrade torchpmp"
        ) from error

    layer = PMPDeblur(**(arguments | options))
    # Other settings may leave a stored gain idle, or wake one; the user's own parts must all fit.
    missing, unexpected = layer.load_state_dict(state, strict=False)
    lost = [name for name in unexpected if "schedule." not in name and ".network." not in name]
    if lost or (not options and (missing or unexpected)):
        raise ValueError(
            f"{path}: {(lost or missing + unexpected)[0]} does not fit the layer; "
            "pass the prior or deconvolver that it was saved with"
        )
    return layer
