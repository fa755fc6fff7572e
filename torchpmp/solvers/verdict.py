"""The kernel network's opinion of a kernel: how large an error will it leave in the image?"""

from collections.abc import Callable

from torch import Tensor

from ..functional._kernels import fit_window
from ..functional._photometry import noise_level
from .clues import gather_clues
from .observation import observe
from .refinement import RefinementGains, refit
from .region import highlights

# Clues -> (B, 2): logarithms of the expected error, with the kernel undone and not.
Judge = Callable[[Tensor], Tensor]


def verdicts(grey: Tensor, kernels: list[Tensor], scale: float, judge: Judge) -> list[Tensor]:
    """The verdict on each of `kernels`, which are for `grey` at `scale`, all in one window."""
    size = max(max(kernel.shape[-2:]) for kernel in kernels)
    seen = observe(grey, highlights(grey), noise_level(grey), scale, size, balanced=True)
    gains = RefinementGains(*grey.new_ones(len(RefinementGains._fields)))

    def verdict(kernel: Tensor) -> Tensor:
        fitted, step, _ = refit(seen, gains, kernel)
        return judge(gather_clues(fitted, kernel, step, seen, refining=True))

    return [verdict(fit_window(kernel, size, size)) for kernel in kernels]
