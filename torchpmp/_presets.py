"""The presets: values for the settings, and the trained weights that go with them."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from ._settings import Settings
from ._weights import Arrays, read_weights

_DEFAULT = Settings(
    tone_curve="auto",
    region_size=448,
    even_exposure=True,
    noise_rejection=8.0,
    reduce_large_photos=True,
    starts=2,
    light_trails=True,
    parametric_kernels=True,
    alternations=4,
    short_levels=3,
    gradient_weight=4e-3,
    penalty_growth=6.0,
    penalty_steps=4,
    inner_steps=1,
    clip_latent=True,
    balance_edges=True,
    kernel_steps=3,
    precondition=True,
    kernel_network=True,
    tap_threshold=0.03,
    piece_threshold=0.05,
    kernel_smoothing=3.0,
    window_margin=0.3,
    refinements=2,
    kernel_thinning=0.9,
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
)
PRESETS = {
    "paper": Settings(temperature=0.5),
    "default": _DEFAULT,
    "fast": replace(
        _DEFAULT,
        region_size=256,
        starts=1,
        parametric_kernels=False,
        whole_octaves=True,
        alternations=3,
        short_levels=2,
        penalty_growth=10.0,
        penalty_steps=3,
        refinements=1,
        field_cells=1,
        deconvolution_steps=5,
        network_steps=1,
        finishing_network=False,
        temperature=0.0,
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
