"""What the layers have in common: their options, and the reading of earlier formats."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .. import _migrations
from .._settings import Settings
from .._weights import FORMAT_VERSION
from ..photo.scoring.network import Scorer
from ..presets import Options, Parts, shipped_scorer
from ._reconfiguring import reconfigure


class Layer(nn.Module):
    """A module whose parts are built from `options`."""

    options: Options
    scorer: Scorer
    _version = FORMAT_VERSION

    preset = property(lambda self: self.options.preset)
    learnable = property(lambda self: self.options.learnable)
    per_step = property(lambda self: self.options.per_step)

    def build(self, options: Options) -> Parts:
        """New parts for these options, the scorer and the stages aside."""
        raise NotImplementedError

    @property
    def settings(self) -> Settings:
        """Assign other settings to change the layer. What it learned stays, as do your parts."""
        return self.options.settings

    @settings.setter
    def settings(self, settings: Settings) -> None:
        if not isinstance(settings, Settings):
            raise TypeError(f"settings must be Settings, not {settings!r}: use dataclasses.replace")
        changes = settings.differences(self.settings)
        for layer in self._layers().values():
            before = layer.options
            layer.options = replace(before, settings=before.settings.override(changes))
            reconfigure(layer, *(_holding(layer.build(each)) for each in (before, layer.options)))

    def use_scorer(self, scorer: Scorer) -> None:
        """Judge with the scorer of a `PMPDeblur`, which alone registers and stores it."""
        del self.scorer
        vars(self)["scorer"] = scorer

    def untrained_state(self) -> dict[str, Tensor]:
        """The state dict as it would be with `pretrained=False`. Parts of your own keep theirs."""
        state = self.state_dict()
        for name, layer in self._layers().items():
            parts = layer.build(replace(layer.options, pretrained=False))
            fresh = _holding(parts | {"scorer": shipped_scorer()})
            tensors = fresh.state_dict(prefix=f"{name}.".lstrip("."))
            state |= {key: tensors[key] for key in tensors.keys() & state.keys()}
        return state

    def extra_repr(self) -> str:
        return str(self.options)

    def _layers(self) -> dict[str, "Layer"]:
        return {name: part for name, part in self.named_modules() if isinstance(part, Layer)}

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        own = {key[len(prefix) :]: value for key, value in state.items() if key.startswith(prefix)}
        _migrations.keep_edge_network(self, own)
        _migrations.keep_idle_tensor(self, own)
        if metadata.get("version") != FORMAT_VERSION and own.keys() != self.state_dict().keys():
            for key in own:
                del state[prefix + key]
            own = _migrations.migrated_state(
                own, _migrations.format_of(own), self.untrained_state()
            )
            state.update({prefix + key: value for key, value in own.items()})
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_version" not in state:
            _migrations.migrate_pickled(self)


def is_being_compiled() -> bool:
    """`torch.compile` would unroll hundreds of steps, so a layer's call steps out of it.

    As a decorator, `torch.compiler.disable` would load the compiler on import.
    """
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()


def _holding(parts: Parts) -> nn.Module:
    return nn.ModuleDict(parts)  # type: ignore[arg-type]
