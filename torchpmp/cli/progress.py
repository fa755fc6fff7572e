"""A progress bar that also moves within a photo."""

from functools import partial

from tqdm import tqdm

from ..nn import PMPDeblur


class PhotoBar(tqdm):
    """Counts photos. Hooks on the layer's parts tell how far the current ones have come."""

    def __init__(self, layer: PMPDeblur, total: int, hidden: bool) -> None:
        layout = "{l_bar}{bar}| {n:.1f}/{total_fmt} photos [{elapsed}<{remaining}]"
        disable = hidden or None  # with None, the bar shows on a terminal only
        super().__init__(total=total, disable=disable, leave=False, bar_format=layout, miniters=0)
        self.done, self.current, self.share = 0, 0, 0.0
        # The number of steps is not known ahead, so each goes part of the way to its stage's end.
        stages = [(layer.estimator.pixel_prior, 0.7, 0.002), (layer.estimator, 0.45, 1.0)]
        stages.append((layer.deconvolver.get_submodule("data_term"), 0.98, 0.012))
        for part, end, rate in stages:
            part.register_forward_hook(partial(self._advance, end, rate))

    def start(self, photos: int) -> None:
        self.current, self.share = photos, 0.0

    def finish_one(self) -> None:
        self.done, self.current = self.done + 1, max(self.current - 1, 0)
        self._advance(0, 0)

    def _advance(self, end: float, rate: float, *_: object) -> None:
        self.share += rate * max(end - self.share, 0)
        self.update(self.done + self.current * self.share - self.n)
