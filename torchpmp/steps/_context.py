"""What a step is told besides its value."""

from typing import Any, NamedTuple

from torch import Tensor

from ..functional._batches import for_frames, unfold
from ._blurred_gradients import BlurredGradients
from ._data_fidelity import DataFidelity

# What is costly to work out, and the fields that it is worked out from
_SOURCES = {
    "spectrum": ("blurred",),
    "data": ("blurred", "kernel", "mask", "noise", "frames"),
    "gradient_data": ("blurred", "mask", "clipped", "gradient_weights"),
}
_OF_THE_LATENT = "mu", "beta", "lambda_", "tone_curve", "exposure", "white", "latent", "gradients"


class Context(NamedTuple):
    """The problem as it stands at one step. A weight is a scalar, or (B, 1, 1, 1).

    Our steps read nothing else, so `context._replace(kernel=...)` changes what they do.

    Attributes:
        blurred: B, (B, C, H, W) in linear light, with a margin on the right and below so that it
            wraps smoothly. The estimator's is luma, at the level's size.
        mask: Of the same size: how far each pixel counts. It is zero on the margin.
        noise: The noise's standard deviation.
        kernel: The current (B, 1, h, w) kernels.
        mu: μ, the weight of the gradient prior.
        beta: β, the penalty that ties the image to the prior's gradients.
        lambda_: λ, the threshold of the patch minima. None in the deconvolver.
        gamma: γ, the weight of the kernel's norm. None in the deconvolver.
        level: Of the pyramid, from 0 at the finest.
        alternation: Within the level, from 0.
        step: Within the alternation or the deconvolution, from 0.
        remaining: Alternations after this one in its level; in the deconvolver, steps.
        refining: Whether this alternation fits the kernel to a TV image, and not an L0 one.
        temperature: The width of the ramps that stand in for hard thresholds.
        weights: The schedule's other weights for this step, by name.
        frames: How many neighbours along the batch axis of `blurred` show one latent image. The
            mask, noise, kernel, clipping and gradient weights are those of each frame, and all
            else belongs to the latent image.
        margin: Its rows and columns.
        clipped: One where `blurred` is only a lower bound.
        tone_curve: The gamma of the curve through which the light is seen.
        exposure: The factor by which the light has been multiplied.
        white: In the estimator, the most that the latent image can be. It may be infinite.
        patch_size: r, the side of a patch.
        soft: Whether the patch minima get the soft threshold.
        gradient_weights: A further weight for each gradient in the kernel step.
        border: The width of the rim in which the kernel step takes no edges.
        anchor: In Algorithm 3, the image towards which the image step also pulls.
        rho: ρ, the weight of that pull.
        latent: In the deconvolver, the current image.
        gradients: Its differences.
        cache: What `with_cached` has kept. An entry is used only while its fields are unchanged.
    """

    blurred: Tensor
    mask: Tensor
    noise: Tensor
    kernel: Tensor
    mu: Any = None
    beta: Any = None
    lambda_: Any = None
    gamma: Any = None
    level: int = 0
    alternation: int = 0
    step: int = 0
    remaining: int = 0
    refining: bool = False
    temperature: float = 0
    weights: dict[str, Tensor] = {}  # noqa: RUF012
    frames: int = 1
    margin: tuple[int, int] = (0, 0)
    clipped: Tensor | None = None
    tone_curve: Tensor | None = None
    exposure: Any = 1.0
    white: Any = None
    patch_size: int = 1
    soft: bool = False
    gradient_weights: Tensor | None = None
    border: int = 0
    anchor: Tensor | None = None
    rho: float = 0
    latent: Any = None
    gradients: Any = None
    cache: dict[str, tuple[tuple[Any, ...], Any]] = {}  # noqa: RUF012

    @property
    def data(self) -> DataFidelity:
        """The data term of `blurred`, `kernel`, `mask` and `noise`."""
        if (data := self._cached("data")) is not None:
            return data
        noise = self.noise.expand_as(self.mask[..., :1, :1])
        parts = self.blurred, self.kernel, self.mask, noise, self._cached("spectrum")
        return DataFidelity(*(unfold(part, self.frames) for part in parts if part is not None))

    @property
    def gradient_data(self) -> BlurredGradients:
        """In the estimator: ∇B, with its weights and spectra."""
        if (data := self._cached("gradient_data")) is not None:
            return data
        return BlurredGradients.of(
            self.cropped(self.blurred),
            self.cropped(self.mask),
            None if self.clipped is None else self.cropped(self.clipped),
            self.gradient_weights,
            self.border,
            self.kernel.shape[-1],
            self.blurred.shape[-2:],
        )

    @property
    def blurred_gradients(self) -> Tensor:
        """In the estimator: ∇B without the margin, shaped as the result of `edges`."""
        return self.gradient_data.gradients

    def cropped(self, image: Tensor) -> Tensor:
        """Without the margin."""
        height, width = image.shape[-2:]
        return image[..., : height - self.margin[0], : width - self.margin[1]]

    def for_each_frame(self) -> "Context":
        """For a step that takes each frame as an image of its own."""
        if self.frames == 1:
            return self
        shared = {name: for_frames(getattr(self, name), self.frames) for name in _OF_THE_LATENT}
        weights = {name: for_frames(value, self.frames) for name, value in self.weights.items()}
        return self._replace(frames=1, weights=weights, **shared)

    def with_cached(self, **values: Any) -> "Context":
        """Keep `data`, `gradient_data` or the `spectrum` of `blurred` for the steps to come."""
        entries = {name: (self._sources(name), value) for name, value in values.items()}
        return self._replace(cache={**self.cache, **entries})

    def _cached(self, name: str) -> Any:
        sources, value = self.cache.get(name, ((), None))
        return value if all(a is b for a, b in zip(sources, self._sources(name))) else None

    def _sources(self, name: str) -> tuple[Any, ...]:
        return tuple(getattr(self, field) for field in _SOURCES[name])


def per_direction(weight: Any) -> Any:
    """A weight for each image or pixel needs one more axis to meet gradients."""
    return weight.unsqueeze(-3) if isinstance(weight, Tensor) and weight.ndim else weight
