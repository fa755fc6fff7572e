"""What a step is told besides its value."""

from typing import Any, NamedTuple

from torch import Tensor

from ..functional._image_step import ImageEquations


class LevelData(NamedTuple):
    """What the estimator works out once at each level, for our own steps."""

    image: Tensor  # without its margin
    gradients: Tensor  # ∇B
    contrast: Tensor  # its root mean square
    spectrum: Tensor  # F(B)
    gradient_spectrum: Tensor  # F(∇B), weighted
    gradient_power: Tensor  # its relative power, smoothed, on the kernel's lag grid
    usable: Tensor  # zero at the gradients that were clipped or not seen
    edge_weights: Tensor  # on the latent image's gradients
    area: Tensor  # a factor on the weights that keep a kernel smooth
    roughness: Tensor  # |F(∇)|² on the kernel's lag grid
    speckle: Tensor  # that, weighted by the area and the noise
    clipped: Tensor  # one where the image is only a lower bound
    bounds: tuple[Tensor, Tensor]  # black; and white, unless a tone curve may hide brighter lamps
    patch_size: int  # r
    soft: bool  # whether the patch minima get the soft threshold

    @property
    def grid(self) -> tuple[int, int]:
        """The kernel's lag grid."""
        return (self.roughness.shape[0],) * 2


class Context(NamedTuple):
    """The problem as it stands at one step. A weight is a scalar, or (B, 1, 1, 1).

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

    The fields after these serve our own steps, and may change.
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

    data: Any = None  # the estimator's `LevelData`
    equations: ImageEquations | None = None
    anchor: Tensor | None = None  # of Algorithm 3,
    rho: float = 0  # and its weight
    clipped: Tensor | None = None
    tone_curve: Tensor | None = None
    unit: Any = 1.0  # by which the deconvolver has multiplied the light
    latent: Any = None  # the deconvolver's current image,
    gradients: Any = None  # and its differences

    @property
    def blurred_gradients(self) -> Tensor:
        """In the estimator: ∇B without the margin, shaped as the result of `edges`."""
        return self.data.gradients


def per_direction(weight: Any) -> Any:
    """A weight for each image or pixel needs one more axis to meet gradients."""
    return weight.unsqueeze(-3) if isinstance(weight, Tensor) and weight.ndim else weight
