"""The presets: values for the settings, and the trained weights that go with them."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from ._settings import Settings
from ._weights import Arrays, read_weights

_DEFAULT = Settings(
    region_size=640,
    skip_highlights=True,
    noise_rejection=8.0,
    short_levels=2,
    gradient_weight=2.5e-3,
    penalty_steps=15,
    inner_steps=1,
    edge_count=12.0,
    kernel_smoothing=3.0,
    refinements=4,
    deconvolution="admm",
    tv_weight=4e-4,
    noise_weight=0.12,
    deconvolution_steps=8,
    network_steps=4,
    fall_back=True,
)
PRESETS = {
    "paper": Settings(),
    "default": _DEFAULT,
    "fast": replace(
        _DEFAULT, region_size=288, refinements=3, deconvolution_steps=3, network_steps=1
    ),
}


def preset_settings(preset: str) -> Settings:
    if not isinstance(preset, str) or preset not in PRESETS:
        raise ValueError(f"unknown preset {preset!r}: choose from {', '.join(PRESETS)}")
    return PRESETS[preset]


@cache
def preset_weights(preset: str) -> Arrays:
    """The preset's trained parameters by name; none for a preset that has not been trained."""
    path = Path(__file__).parent / "weights" / f"{preset}.safetensors"
    return read_weights(path)[0] if path.exists() else {}
