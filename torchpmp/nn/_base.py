"""What the layers share: a preset, its overrides, what learns, and the trained state."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._presets import preset_settings, preset_weights
from .._settings import Settings
from ._scorer import ScoringNetwork
from ._state import Schedule

Result = TypeVar("Result")
Learnable = bool | str | Sequence[str]
_STAGES, _KINDS = ("estimator", "deconvolver"), ("schedule", "networks")
_LEARNABLE = (*_STAGES, *_KINDS, *(f"{stage}.{kind}" for stage in _STAGES for kind in _KINDS))


class Configured(nn.Module):
    """A module set up by a preset and keywords. Its `_build` makes the parts that they ask for."""

    _stage = ""  # its prefix in the names of a whole layer's state
    _added_in_version_2: tuple[str, ...] = ()

    def __init__(
        self,
        preset: str,
        learnable: Learnable,
        per_step: bool,
        pretrained: bool,
        changes: dict[str, Any],
    ) -> None:
        super().__init__()
        self._settings = preset_settings(preset).override(changes)
        self.preset = preset
        self.learnable = _checked(learnable)
        self.per_step = per_step
        self._pretrained = pretrained
        self._earlier: dict[str, Tensor] = {}  # state from before the settings last changed
        self.scorer = ScoringNetwork()

    @property
    def settings(self) -> Settings:
        """Assign other settings to change the layer. What it has learned stays."""
        return self._settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        if not isinstance(settings, Settings):
            raise TypeError(f"settings must be Settings, not {settings!r}: use dataclasses.replace")
        changes = _differences(settings, self._settings)
        for part in self.children():
            if isinstance(part, Configured):
                part.settings = part.settings.override(changes)
        self._settings = settings
        self._rebuild()

    def extra_repr(self) -> str:
        changed = _differences(self.settings, preset_settings(self.preset))
        shown = {"preset": self.preset, "learnable": self.learnable, **changed}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A layer that an earlier release pickled gets the settings and parts that it lacks."""
        first_version = state.pop("settings", None)
        super().__setstate__(state)
        self._settings = Settings(**vars(first_version or self._settings))
        if first_version is not None:
            self._earlier, self.scorer = {}, ScoringNetwork()
            self._rebuild()
        self._share_scorer()

    def _share_scorer(self) -> None:
        for part in self.modules():
            if isinstance(part, Configured):
                part.scorer = self.scorer

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A whole state from before a part was added gets it untrained, and so without effect."""
        own = self.state_dict()
        added = [name for name in own if name.startswith(self._added_in_version_2)]
        whole = all(prefix + name in state for name in own if not _is_added(name))
        if added and whole and not any(prefix + name in state for name in added):
            untrained = self._untrained()
            for name in added:
                state.setdefault(prefix + name, untrained[name])
        super()._load_from_state_dict(state, prefix, *rest)

    def _build(self) -> None:
        raise NotImplementedError

    def _untrained(self) -> dict[str, Tensor]:
        raise NotImplementedError

    def _rebuild(self) -> None:
        state = self.state_dict(keep_vars=True)
        self._earlier |= state
        self._build()
        for like in list(state.values())[:1]:
            self.to(like.device, like.dtype)

    def _learns(self, kind: str) -> bool:
        if isinstance(self.learnable, bool):
            return self.learnable
        words = {self.learnable} if isinstance(self.learnable, str) else set(self.learnable)
        stage = self._stage or "deconvolver"  # the fall-back belongs with the final image
        return bool(words & {stage, kind, f"{stage}.{kind}"})

    def _schedule(
        self, part: str, names: Sequence[str], shape: Sequence[int], idle: Iterable[str]
    ) -> Schedule:
        trained = self._trained(part)
        tables = {name: trained.get(name, torch.zeros(shape)) for name in names}
        shared = self._trained(f"{part}.shared")
        return Schedule(tables, shared, set(idle), self._learns("schedule"), self.per_step)

    def _trained(self, part: str) -> dict[str, Tensor]:
        """What a part starts from, by the names within it."""
        weights = preset_weights(self.preset) if self._pretrained else {}
        shipped = _within(weights, f"{self._stage}.{part}".lstrip("."))
        return {name: torch.tensor(v) for name, v in shipped.items()} | _within(self._earlier, part)


def _is_added(name: str) -> bool:
    """Whether a name in a state is one that version 1 did not have."""
    return bool({"adaptation", "finish", "fall_back"} & set(name.split(".")[:2]))


def eagerly(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` outside `torch.compile`, which would unroll thousands of complex steps.

    As a decorator, `torch.compiler.disable` would load the compiler on import.
    """
    if torch.compiler.is_compiling():
        function = torch.compiler.disable(function)
    return function(*arguments)


def _checked(learnable: Learnable) -> Learnable:
    words = [learnable] if isinstance(learnable, str) else learnable
    if not isinstance(words, Sequence):
        return bool(learnable)
    if not set(words) <= set(_LEARNABLE):
        raise ValueError(f"learnable must be a bool, or among {_LEARNABLE}, not {learnable!r}")
    return learnable


def _differences(settings: Settings, base: Settings) -> dict[str, Any]:
    return {name: value for name, value in asdict(settings).items() if value != getattr(base, name)}


def _within(state: dict[str, Any], part: str) -> dict[str, Any]:
    names = {name: name.rpartition(".") for name in state}
    return {last: state[name] for name, (owner, _, last) in names.items() if owner == part}
