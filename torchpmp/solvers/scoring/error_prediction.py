"""The kernel network's opinion of a kernel: how large an error will it leave in the image?"""

from collections.abc import Callable

from torch import Tensor

from ...functional._kernels import fit_window
from ..description import Description
from ..kernel.features import step_features
from ..kernel.observation import observe
from ..kernel.refinement import RefinementGains, refit

# Features -> (B, 2): logarithms of the expected error, with the kernel undone and not.
ErrorPredictor = Callable[[Tensor], Tensor]


def predicted_errors(
    photo: Description, kernels: list[Tensor], scale: float, predictor: ErrorPredictor
) -> list[Tensor]:
    """The errors for each of `kernels`, which are for `photo` at `scale`, all in one window."""
    size = max(max(kernel.shape[-2:]) for kernel in kernels)
    seen = observe(photo, scale, size, balanced=True, skip_highlights=True)
    gains = RefinementGains(*photo.grey.new_ones(len(RefinementGains._fields)))

    def predict(kernel: Tensor) -> Tensor:
        fitted, step, _ = refit(seen, gains, kernel)
        return predictor(step_features(fitted, kernel, step, seen, refining=True))

    return [predict(fit_window(kernel, size, size)) for kernel in kernels]
