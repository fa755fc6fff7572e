"""What keeps the programs and files of earlier releases working. Nothing else knows old names."""

import inspect
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, register_optimizer_step_pre_hook

from . import functional, steps
from ._settings import Settings
from .presets import PRIORS, Options, Parts, shipped_scorer
from .solvers.preprocessed import PreprocessedImage, replace_mask

# Priors that take no context


class PatchMinimaPrior(nn.Module):
    """The paper's prior step, to call on its own: see `functional.threshold_patch_minima`.

    >>> PatchMinimaPrior()(torch.tensor([[[[0.05, 0.5, 0.6, 0.3]]]]), patch_size=2)
    tensor([[[[0.0000, 0.5000, 0.6000, 0.3000]]]])
    """

    scheduled = True

    def forward(
        self,
        latent: Tensor,
        patch_size: int = 20,
        threshold: Tensor | float = 0.1,
        soft: bool = False,
        temperature: float = 0,
    ) -> Tensor:
        """(B, C, H, W) to the same. `threshold` is λ and `patch_size` is r."""
        return functional.threshold_patch_minima(latent, patch_size, threshold, soft, temperature)


class DarkChannelPrior(nn.Module):
    """The paper's baseline, to call on its own: see `functional.threshold_dark_channel`.

    >>> DarkChannelPrior()(torch.tensor([[[[0.05, 0.08, 0.6, 0.3]]]]), patch_size=3)
    tensor([[[[0.0000, 0.0000, 0.6000, 0.3000]]]])
    """

    scheduled = True

    def forward(
        self,
        latent: Tensor,
        patch_size: int = 20,
        threshold: Tensor | float = 0.1,
        soft: bool = False,
    ) -> Tensor:
        """(B, C, H, W) to the same. The threshold is always hard."""
        return functional.threshold_dark_channel(latent, patch_size, threshold)


class ReleasedPrior(nn.Module):
    """A module given as `prior=`, as a step. Only one marked `scheduled` is told the schedule."""

    def __init__(self, prior: nn.Module) -> None:
        super().__init__()
        self.prior = prior
        self.scheduled = getattr(prior, "scheduled", False)
        self.relaxed = (
            self.scheduled and "temperature" in inspect.signature(prior.forward).parameters
        )

    def forward(self, latent: Tensor, context: steps.Context) -> Tensor:
        told: dict[str, Any] = {"temperature": context.temperature} if self.relaxed else {}
        if self.scheduled:
            data = context.data
            told |= {"patch_size": data.patch_size, "threshold": context.lambda_, "soft": data.soft}
        own = [t.dtype for t in chain(self.parameters(), self.buffers()) if t.is_floating_point()]
        result = self.prior(latent.to(own[0]) if own else latent, **told)
        return result.to(latent.dtype) if isinstance(result, Tensor) else result


def as_pixel_prior(prior: nn.Module | str | None) -> tuple[nn.Module, bool]:
    """The step for a `prior=`, and whether it uses λ."""
    if isinstance(prior, nn.Module):
        step = ReleasedPrior(prior)
        return step, step.scheduled
    if prior is not None and prior not in PRIORS:
        raise ValueError(f"prior must be an nn.Module or one of {list(PRIORS)}, not {prior!r}")
    return PRIORS[prior or "none"](), prior not in (None, "none")


def prior_name(step: nn.Module | None) -> str | None:
    """The `prior=` that gives this step's results, if a word does."""
    if isinstance(step, ReleasedPrior):
        names = {PatchMinimaPrior: "pmp", DarkChannelPrior: "dark_channel", nn.Identity: "none"}
        return names.get(type(step.prior))
    return next((name for name, kind in PRIORS.items() if type(step) is kind), None)


# A whole estimator or deconvolver of the user's own


def first_of_kind(module: nn.Module, kind: type[nn.Module]) -> Any:
    """The module itself or the first one inside it that is of this kind, or None."""
    return next((part for part in module.modules() if isinstance(part, kind)), None)


def inner_stage(stage: nn.Module, kind: type[nn.Module]) -> Any:
    """The module of this kind that a stage is or wraps, if keywords can get through to it."""
    inner = first_of_kind(stage, kind)
    return inner if inner is not None and _keyword(stage) else None


def call_stage(
    stage: nn.Module,
    kind: type[nn.Module],
    settings: Settings,
    photo: PreprocessedImage,
    mask: Tensor | None,
    *kernel: Tensor,
    **keywords: Tensor,
) -> Tensor:
    """Call a stage on `photo.source`. One that takes no mask gets a smooth guess under it."""
    batch, inner = photo.source, inner_stage(stage, kind)
    assert batch is not None
    if inner is not None:
        differing = inner.settings.differences(settings).keys()
        alike = not differing & {"tone_curve", "value_range", "preprocess"}
        shared: dict[str, Any] = {_keyword(stage): photo} if alike else {}
        return stage(batch, *kernel, **shared, **keywords, **{} if mask is None else {"mask": mask})
    filled = batch.where(photo.valid > 0, photo.black + photo.span * photo.image)
    result = stage(filled, *kernel, **keywords)
    return result.where(replace_mask(batch, photo.valid), batch) if kernel else result


def _keyword(stage: nn.Module) -> str:
    arguments = inspect.signature(stage.forward).parameters
    if any(each.kind is each.VAR_KEYWORD for each in arguments.values()):
        return "preprocessed"
    return next((name for name in ("preprocessed", "described") if name in arguments), "")


# Layers: their settings, state dicts and pickles

# Since the first release
_ADDED = ("scorer", "adaptation", "finish", "fall_back", "each_step", "edges")


class Released(nn.Module):
    """The attributes that a layer has always had, and the reading of what it once stored."""

    options: Options
    _aliases: tuple[tuple[str, str], ...] = ()  # a former submodule, and the step that holds it now

    preset = property(lambda self: self.options.preset)
    learnable = property(lambda self: self.options.learnable)
    per_step = property(lambda self: self.options.per_step)

    def build(self, options: Options) -> Parts:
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
        for child in self.children():
            stage = first_of_kind(child, Released)
            if stage is not None:
                stage.settings = stage.settings.override(changes)
        before, after = self.options, replace(self.options, settings=settings)
        _carry_over(self, *(nn.ModuleDict(self.build(each)) for each in (before, after)))  # type: ignore[arg-type]
        self.options = after

    def __getattr__(self, name: str) -> Any:
        if step := dict(self._aliases).get(name):
            holder = self._holder(step, name)
            return getattr(self, step) if holder is None else getattr(holder, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        step = dict(self._aliases).get(name)
        if step == "pixel_prior":
            self.pixel_prior = as_pixel_prior(value)[0]
        elif step:
            setattr(self._holder(step, name) or getattr(self, step), name, value)
        else:
            super().__setattr__(name, value)

    def _holder(self, step: str, name: str) -> nn.Module | None:
        return next((part for part in getattr(self, step).modules() if hasattr(part, name)), None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        _make_room(
            self, {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
        )
        own = self.state_dict(prefix=prefix, keep_vars=True)
        for key in [key for key in state if key.startswith(prefix) and key not in own]:
            if new := renamed(key, own):
                state[new] = state.pop(key).reshape(own[new].shape)
                _mark([own[new]], "was_a_matrix")
            elif key.startswith(f"{prefix}scorer.") and "scorer" in vars(self):
                del state[key]  # a stage of a layer uses that layer's
        # A whole state from before a part was added gets it untrained, or the shipped scorer.
        added = {key for key in own if set(_ADDED) & set(key.removeprefix(prefix).split("."))}
        if added - state.keys() and own.keys() - added <= state.keys():
            parts = self.build(replace(self.options, pretrained=False)) | {
                "scorer": shipped_scorer()
            }
            fresh = nn.ModuleDict(parts).state_dict(prefix=prefix)  # type: ignore[arg-type]
            for part in _ADDED:
                keys = [key for key in added & fresh.keys() if f".{part}." in f".{key}"]
                if not state.keys() & keys:
                    state.update({key: fresh[key] for key in keys})
                    _mark([own[key] for key in keys], "was_not_stored")
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's layer gets today's parts, which hold the same tensors."""
        if "options" in state:
            return super().__setstate__(state)
        settings = Settings(**vars(state.pop("settings", None) or state.pop("_settings")))
        given = [state.pop(name) for name in ("preset", "learnable", "per_step", "_pretrained")]
        stored, state["_modules"] = state["_modules"], {}
        for name in ("_earlier", "network", "adaptation", "finish", "fall_back"):
            state.pop(name, None)
        super().__setstate__(state)
        self.options = Options(given[0], settings, *given[1:])
        own: Parts = {}
        if (prior := stored.pop("prior", None)) is not None:
            own["pixel_prior"], self.with_lambda = as_pixel_prior(prior)
        parts = self.build(replace(self.options, pretrained=False)) | own
        stages = {name: stored.pop(name) for name in ("estimator", "deconvolver") if name in stored}
        for name, part in (stages | parts).items():
            self.register_module(name, part)
        stored.pop("scorer", None)
        _make_room(self, nn.ModuleDict(stored).state_dict())
        tensors = self.state_dict(keep_vars=True)
        for name, part in stored.items():
            if not isinstance(part, _Stored):
                setattr(self, name, part)
                continue
            for key, tensor in part.state_dict(prefix=f"{name}.", keep_vars=True).items():
                _adopt(self, renamed(key, tensors) or key, tensor)
        like = next(iter(tensors.values()), torch.zeros(()))
        like = next((t for p in stored.values() if p for t in p.state_dict().values()), like)
        self.scorer = shipped_scorer()
        for part in (self.scorer, *(part for part in parts.values() if part not in own.values())):
            if part is not None:
                part.to(like.device, like.dtype).train(self.training)
        return None


class ReleasedEstimator(Released):
    _aliases = (("prior", "pixel_prior"), ("network", "kernel_step"))

    def parts(self, like: Tensor) -> "ReleasedEstimator":
        """Not public. The estimator is now its own solver."""
        return self


class ReleasedDeconvolver(Released):
    _aliases = (("network", "gradient_prior"),)


def renamed(key: str, own: dict[str, Any]) -> str | None:
    """Among the keys of `own`, the one for a key of a version 1 or 2 state."""

    def candidates() -> Iterator[str]:
        yield re.sub(r"\bprior\.", "pixel_prior.prior.", key, count=1)
        yield key.replace("adaptation.floor_penalty", "adaptation.pixel_penalty")
        for step in ("kernel_step", "gradient_prior"):
            moved = re.sub(r"\bnetwork\.", f"{step}.network.", key, count=1)
            listed = re.sub(
                r"(\d)$", lambda n: f".{int(n[1]) - 1}", moved.replace("echoes", "eighth4")
            )
            yield from (moved, f"{listed}.weight", f"{listed}.0.weight")

    return next((each for each in candidates() if each in own), None)


def _make_room(layer: nn.Module, state: dict[str, Any]) -> None:
    """The kernel network had one more tensor, which no result depends on. It stays if stored."""
    for key in [key for key in state if key.endswith("network.verdict_weights")]:
        stage = key.removesuffix("network.verdict_weights").removesuffix("kernel_step.")
        with suppress(AttributeError):  # this layer has no such network
            network = layer.get_submodule(f"{stage}kernel_step.network")
            like = next(iter(network.state_dict().values()), state[key])
            network.register_buffer("verdict_weights", state[key].to(like, copy=True))


def _adopt(layer: nn.Module, key: str, tensor: Tensor) -> None:
    """The very tensor is kept, since an optimiser may have been pickled with it."""
    path, _, name = key.rpartition(".")
    owner = layer.get_submodule(path)
    tensor.data = tensor.data.reshape(getattr(owner, name).shape)
    tensor.grad = None
    _mark([tensor], "was_a_matrix")
    delattr(owner, name)
    _register(owner, name, tensor)


def _register(module: nn.Module, name: str, tensor: Tensor) -> None:
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)


def _mark(tensors: list[Tensor], mark: str) -> None:
    """Note how these parameters differ from those in a user's checkpoint of an optimiser."""
    for tensor in tensors:
        if isinstance(tensor, nn.Parameter):
            vars(tensor)[mark] = True
            _watch_optimisers()


@cache
def _watch_optimisers() -> None:
    def reshape(optimiser: Optimizer, *_: Any) -> None:
        for parameter, moments in optimiser.state.items():
            if getattr(parameter, "was_a_matrix", False):
                for name, moment in moments.items():
                    if isinstance(moment, Tensor) and moment.numel() == parameter.numel():
                        moments[name] = moment.view_as(parameter)

    def load(optimiser: Optimizer, state_dict: dict[str, Any]) -> None:
        groups = [dict(group) for group in state_dict["param_groups"]]
        for own, group in zip(optimiser.param_groups, groups):
            old = [not getattr(each, "was_not_stored", False) for each in own["params"]]
            if len(group["params"]) == sum(old) < len(old):
                stored = iter(group["params"])
                group["params"] = [next(stored) if was else object() for was in old]
                group.pop("param_names", None)
        plain_load(optimiser, state_dict | {"param_groups": groups})

    register_optimizer_step_pre_hook(reshape)
    # torch has no hook for the loading of all optimisers.
    plain_load = Optimizer.load_state_dict
    setattr(Optimizer, "load_state_dict", load)  # noqa: B010


def _carry_over(module: Any, before: Any, after: nn.Module) -> None:
    """Change `module` in just the ways in which `after` differs from `before`.

    A part that the new settings leave out is set aside, and comes back with the old ones.
    """
    for name, value in vars(after).items():
        if name == "base":
            module.base |= dict(value.items() - before.base.items())
        elif name[0] != "_" and name != "shape" and value != vars(before)[name]:
            setattr(module, name, value)
    old, new, aside = _members(before), _members(after), vars(module).setdefault("_aside", {})
    like = next(iter(module.state_dict().values()), None)
    for name in old.keys() - new.keys():
        aside[name] = getattr(module, name)
        setattr(module, name, None)
    for name, value in new.items():
        if name not in old and getattr(module, name, None) is None:
            _attach(module, name, value if aside.get(name) is None else aside.pop(name), like)
        elif name in old and isinstance(value, nn.Module) and getattr(module, name) is not None:
            part = first_of_kind(getattr(module, name), type(value))
            if part is not None:
                _carry_over(part, old[name], value)


def _members(module: nn.Module) -> dict[str, Any]:
    tensors = chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
    return dict(chain(module.named_children(), tensors))


def _attach(module: nn.Module, name: str, value: Any, like: Tensor | None) -> None:
    if isinstance(value, nn.Module):
        value.train(module.training)
        module.register_module(name, value if like is None else value.to(like.device, like.dtype))
        return
    value.data = value.data if like is None else value.data.to(like)
    _register(module, name, value)


class _Stored(nn.Module):
    """A pickled part of an earlier release. Only its tensors are used."""


def _keep_pickled_modules() -> None:
    former = {
        "_priors": {"PatchMinimaPrior": PatchMinimaPrior, "DarkChannelPrior": DarkChannelPrior},
        "_state": dict.fromkeys(("State", "Schedule", "Adaptation"), _Stored),
        "_network": dict.fromkeys(("GradientNetwork", "KernelCorrector"), _Stored),
        "_finish": {"FinishingNetwork": _Stored},
        "_fall_back": {"FallBack": _Stored},
        "_scorer": {"ScoringNetwork": _Stored},
    }
    for name, classes in former.items():
        module = sys.modules[f"torchpmp.nn.{name}"] = ModuleType(f"torchpmp.nn.{name}")
        vars(module).update(classes)  # type: ignore[call-overload]


_keep_pickled_modules()


# Training


def resume_choices(layer: str) -> list[str]:
    """What the user chose, from a layer's repr in any version. The rest follows from that."""
    priors = {"PatchMinimaPrior": "PatchMinima", "DarkChannelPrior": "DarkChannel"}
    names = re.findall(r"\((?:pixel_)?prior\): (\w+)", layer.partition("(estimator)")[2])[:1]
    lines = [line for line in layer.splitlines() if "preset=" in line]
    return lines + [priors.get(name, name) for name in names]


def resume_moments(
    stored: dict[str, Any], optimiser: Optimizer, layer: dict[str, Any]
) -> dict[str, Any]:
    """An older run's optimiser state. It counted its parameters in today's order, less new ones."""
    fresh, own = optimiser.state_dict(), optimiser.param_groups[0]
    names = dict.fromkeys(name.removeprefix("layer.") for name in own["param_names"])
    known = {renamed(key, names) or key for key in layer}
    places = [place for place, name in enumerate(names) if name in known]
    for index, moments in stored["state"].items():
        shape = own["params"][places[index]].shape
        fresh["state"][places[index]] = {
            name: value.view(shape) if value.ndim else value for name, value in moments.items()
        }
    return fresh
