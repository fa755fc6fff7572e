"""A progress bar that also moves within a photo."""

from collections.abc import Callable
from typing import Self

from tqdm import tqdm

from ..nn import PMPDeblur


class PhotoBar:
    """Counts photos. Hooks on the layer's parts tell how far the current ones have come."""

    def __init__(self, layer: PMPDeblur, total: int, hidden: bool) -> None:
        layout = "{l_bar}{bar}| {n:.1f}/{total_fmt} photos [{elapsed}<{remaining}]"
        # With None, the bar shows on a terminal only.
        self.bar = tqdm(
            total=total, disable=hidden or None, leave=False, bar_format=layout, miniters=0
        )
        self.done, self.current, self.share = 0, 0, 0.0
        # The number of steps is not known ahead, so each goes part of the way to its stage's end.
        stages = [(layer.estimator.pixel_prior, 0.7, 0.002), (layer.estimator, 0.45, 1.0)]
        stages.append((layer.deconvolver.get_submodule("data_term"), 0.98, 0.012))
        self.hooks = [part.register_forward_hook(self._towards(*pace)) for part, *pace in stages]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for hook in self.hooks:
            hook.remove()
        self.bar.close()

    def start(self, photos: int) -> None:
        self.current, self.share = photos, 0.0

    def finish_one(self) -> None:
        self.done, self.current = self.done + 1, max(self.current - 1, 0)
        self._show()

    def _towards(self, end: float, rate: float) -> Callable[..., None]:
        def advance(*_: object) -> None:
            self.share += rate * max(end - self.share, 0)
            self._show()

        return advance

    def _show(self) -> None:
        self.bar.update(self.done + self.current * self.share - self.bar.n)
