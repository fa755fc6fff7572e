"""Every setting of the method. A preset is one set of values for them."""

import math
from dataclasses import dataclass, fields, replace
from difflib import get_close_matches
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np
from torch import Tensor

MOST_STEPS = 1000  # of any one loop


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keywords that override a preset, with the paper's symbols and values.

    Attributes:
        value_range: `(black, white)`, each a number or one for each channel. "auto" finds it for
            each image, and takes (0, 1) for an ordinary one.
        noise: Its standard deviation in each channel, in the image's units. "auto" measures it.
        tone_curve: The gamma of the curve from linear light to the values: 2.2 for a camera's
            JPEG, 1 for linear data. "auto" chooses between these two for each image.
        preprocess: Find the range, and leave out hot pixels, borders, graphics and mosaics.
        bands: The channels are unrelated bands and not RGB, so each is deconvolved alone. That is
            always so for other numbers of channels than three.
        gamma: The paper's power on luma, for the kernel estimate alone. Other than 1, it takes the
            tone curve's place there.
        region_size: Side of the most informative region, to which the estimate keeps. It grows
            to five kernel sizes. None takes the whole image.
        skip_highlights: Keep clipped highlights out of the kernel step.
        even_exposure: Brighten a dark photo for the estimate, and let its shadows count.
        reduce_large_photos: Undo a long shake in a photo of many megapixels on a smaller copy, and
            keep the finer detail as it was. Find colour, and a very wide kernel, at half size.
        starts: First kernels. At half size, the best of them goes on.
        light_trails: Read a lamp's trail as one more start.
        parametric_kernels: Take the line, disc or Gaussian that fits the spectrum as one more.
        whole_octaves: Double the size from level to level, where the paper takes two levels.
        alternations: Latent and kernel steps at each level (max_iter).
        short_levels: How many of the finest levels skip every other alternation.
        latent_solver: "thresholding" is Algorithm 1, and "half_quadratic" Algorithm 3.
        gradient_weight: First weight of the L0 gradient prior (μ). More keeps fewer edges.
        min_gradient_weight: Where the decay of μ stops.
        noise_rejection: Multiple of the noise's variance that is added to μ.
        penalty_growth: Factor from one β to the next (a).
        penalty_steps: Number of values of β. None goes on to β = 1e5.
        inner_steps: Steps at each β (J).
        clip_latent: Hold the latent image above black, and in unclipped linear data below white.
        minima_threshold: First threshold of the patch minima (λ).
        patch_fraction: Patch size (r) over the mean side of the image.
        edge_count: Edges kept in each orientation, for each pixel of kernel size.
        balance_edges: Count those edges anew at each level, in its latent image; give busy places
            less say; and leave out the border.
        edge_network: Let a small network correct the selected edges. It starts untrained.
        kernel_weight: Weight of the kernel's squared norm (γ). More gives a smoother kernel.
        kernel_smoothing: Weight of the kernel's squared gradient. It grows with the noise.
        kernel_steps: Conjugate-gradient steps of the kernel step.
        precondition: Precondition them, so that far fewer will do.
        kernel_network: Let a small network correct the result of each kernel step.
        tap_threshold: Taps below this fraction of the peak are dropped.
        piece_threshold: Connected pieces of the kernel lighter than this are dropped.
        window_margin: Share by which the window is wider until the finest level, so that a shake
            has room to unfold. With it, centring never pushes a tail out of the window.
        refinements: Further alternations at full size, with a TV image in place of the L0 one.
            Each level before it gets half as many as the next.
        kernel_thinning: Strength of an unsharp mask on the finished kernel. An estimate takes in
            the lens's softness too, and undoing that over-sharpens the photo.
        field_cells: Kernels along the longer side, for a shake that varies across the frame. With
            "auto" and `kernel_size="auto"`, an image gets such a field if it promises a gain.
        deconvolution: "tv" is the paper's, "admm" also re-estimates borders and clipped pixels,
            and "saturated" is Richardson–Lucy for night shots.
        tv_weight: Weight of total variation in a noiseless image.
        noise_weight: How much the measured noise adds to it.
        smoothness: Factor on the final regularisation: below 1 is sharper, above 1 smoother.
        deconvolution_steps: Steps of the "tv" or "admm" solver.
        network_steps: How many of the last "admm" steps a small network corrects.
        adapt_weights: Suit each "admm" step to the photo's tone curve, noise, lights and kernel.
            It also keeps the light above zero, and trusts a pixel less the worse it fits.
        finishing_network: Let a network take ripples and noise out of the "admm" image.
        ringing_weight: L0 weight for ringing removal, from 2e-4 to 2e-3. Zero turns it off.
        fall_back: In each block, keep only as much of the change as the scorer expects to help.
        group_pixels: The most pixels that are solved at once, which bounds the memory. "auto" suits
            the device. Results depend on it only by rounding.
        temperature: In training, the estimate's hard thresholds are ramps that reach so many
            decades to each side, which makes its gradients exact and useful. Zero keeps them hard.
        always_relaxed: Keep those ramps at inference too, where they make the result steadier.
        gradient_growth: The most by which each image's gradient may grow as it passes back through
            an alternation. None gives the exact gradient, in which one image can swamp its batch.
        detach_kernel: Treat the estimated kernel as a constant in the backward pass.
        checkpoint: Recompute each alternation and deconvolution step in the backward pass, to save
            memory.
        backprop_alternations: Backpropagate through only this many of the last alternations, and
            the refinements among them.
    """

    value_range: tuple[Any, Any] | Literal["auto"] = "auto"
    noise: float | Literal["auto"] = "auto"
    tone_curve: float | Literal["auto"] = 1.0
    preprocess: bool = True
    bands: bool = False
    gamma: float = 1.0
    region_size: int | None = None
    skip_highlights: bool = False
    even_exposure: bool = False
    reduce_large_photos: bool = False

    starts: int = 1
    light_trails: bool = False
    parametric_kernels: bool = False
    whole_octaves: bool = False
    alternations: int = 5
    short_levels: int = 0
    latent_solver: Literal["thresholding", "half_quadratic"] = "thresholding"
    gradient_weight: float = 4e-3
    min_gradient_weight: float = 1e-4
    noise_rejection: float = 0.0
    penalty_growth: float = 2.0
    penalty_steps: int | None = None
    inner_steps: int = 3
    clip_latent: bool = False
    minima_threshold: float = 0.1
    patch_fraction: float = 0.025

    edge_count: float = 20.0
    balance_edges: bool = False
    edge_network: bool = False
    kernel_weight: float = 2.0
    kernel_smoothing: float = 0.0
    kernel_steps: int = 20
    precondition: bool = False
    kernel_network: bool = False
    tap_threshold: float = 0.05
    piece_threshold: float = 0.1
    window_margin: float = 0.0
    refinements: int = 0
    kernel_thinning: float = 0.0
    field_cells: int | Literal["auto"] = 1

    deconvolution: Literal["tv", "admm", "saturated"] = "tv"
    tv_weight: float = 1e-3
    noise_weight: float = 0.0
    smoothness: float = 1.0
    deconvolution_steps: int = 20
    network_steps: int = 0
    adapt_weights: bool = False
    finishing_network: bool = False
    ringing_weight: float = 0.0
    fall_back: bool = False
    group_pixels: int | Literal["auto"] = "auto"

    temperature: float = 0.0
    always_relaxed: bool = False
    gradient_growth: float | None = 10.0
    detach_kernel: bool = False
    checkpoint: bool = False
    backprop_alternations: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = _plain(getattr(self, field.name))
            object.__setattr__(self, field.name, value)
            _check(field.name, value, field.type)

    def differences(self, other: "Settings") -> dict[str, Any]:
        """The values that are not those of `other`."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value != getattr(other, name)}

    def override(self, changes: dict[str, Any]) -> "Settings":
        """A copy with `changes`, which must name settings."""
        names = [field.name for field in fields(self)]
        for name in changes.keys() - names:
            close = get_close_matches(name, names, 1)
            remedy = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(names)}"
            raise TypeError(f"unknown setting {name!r}: {remedy}")
        return replace(self, **changes)


_MAY_BE_ZERO = {
    "noise",
    "short_levels",
    "min_gradient_weight",
    "noise_rejection",
    "minima_threshold",
    "kernel_smoothing",
    "tap_threshold",
    "piece_threshold",
    "window_margin",
    "refinements",
    "kernel_thinning",
    "noise_weight",
    "network_steps",
    "ringing_weight",
    "temperature",
}
# Within these ends, which are left out, a solver stays finite and its time is bounded.
_COUNTS, _WEIGHTS = (0, MOST_STEPS + 1), (0, 1e7)
_RANGES = {
    "tone_curve": (0.3, 12),
    "penalty_growth": (1, 1e7),
    "window_margin": (0, 10),
    **dict.fromkeys(("starts", "field_cells"), (0, 65)),
    **dict.fromkeys(("tap_threshold", "piece_threshold", "patch_fraction"), (0, 1)),
    **dict.fromkeys(
        ("region_size", "group_pixels", "backprop_alternations", "short_levels", "noise"),
        (0, math.inf),
    ),
}


def _plain(value: Any) -> Any:
    """NumPy's and torch's numbers as Python's, and a list as a tuple."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    return _plain(value.tolist()) if isinstance(value, np.generic | np.ndarray | Tensor) else value


def _is_range(value: Any) -> bool:
    try:
        black, white = np.broadcast_arrays(*(np.asarray(end, float) for end in value))
    except (TypeError, ValueError):
        return False
    ordered = np.isfinite(white - black) & (black < white)
    return isinstance(value, tuple) and black.size > 0 and bool(ordered.all())


def _check(name: str, value: Any, annotation: Any) -> None:
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    words = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
    types = tuple(kind for kind in kinds if get_origin(kind) is not Literal)
    if isinstance(value, str) and value in words:
        return
    if name == "value_range":
        if not _is_range(value):
            raise ValueError(f"{name} must be 'auto' or a pair such as (0, 255), not {value!r}")
        return
    if not types:
        raise ValueError(f"{name} must be one of {tuple(words)}, not {value!r}")
    allowed = (*types, int) if float in types else types
    if not isinstance(value, allowed) or isinstance(value, bool) != (bool in types):
        names = [kind.__name__.removesuffix("Type") for kind in types] + list(map(repr, words))
        raise TypeError(f"{name} must be of type {' or '.join(names)}, not {value!r}")
    if value is None or bool in types or (value == 0 and name in _MAY_BE_ZERO):
        return
    low, high = _RANGES.get(name, _WEIGHTS if float in types else _COUNTS)
    if not low < value < high:
        raise ValueError(f"{name} must be above {low} and below {high:g}, not {value!r}")
