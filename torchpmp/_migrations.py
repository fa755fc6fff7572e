"""What earlier releases stored, turned into today's format. It runs only while loading.

Format 2 added `adaptation`, `finish` and `fall_back`. Format 3 added the scorer and the edge
network, moved the networks into their steps, and stored filters in their own shapes and not as
matrices. Format 4 renamed the fall-back's parameter, and its presets have no edge network.
"""

import re
import sys
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from . import steps
from ._weights import FORMAT_VERSION
from .presets import Options, pixel_prior_for, preset_settings, shipped_scorer

State = dict[str, Tensor]

# The values with which a layer does what it did before these settings came in
_SETTINGS_ADDED: dict[int, dict[str, Any]] = {
    2: {"tone_curve": 1.0, "kernel_thinning": 0.0, "field_cells": 1}
    | dict.fromkeys(("even_exposure", "reduce_large_photos", "light_trails"), False)
    | dict.fromkeys(("whole_octaves", "precondition", "adapt_weights", "finishing_network"), False),
    3: {"temperature": 0.0}
    | dict.fromkeys(("parametric_kernels", "always_relaxed", "edge_network"), False),
}


def migrated_settings(settings: dict[str, Any], version: int) -> dict[str, Any]:
    for later in range(version + 1, FORMAT_VERSION + 1):
        settings = _SETTINGS_ADDED.get(later, {}) | settings
    return settings


# State dicts. `today` is that of the layer which loads one, with its parts untrained.


def format_of(state: State) -> int:
    """Before format 4 a state dict did not record it, but each format brought names of its own."""
    names = "\n".join(state)
    if re.search(r"(?m)^scorer\.|(kernel_step|gradient_prior)\.network\.|\.pixel_penalty", names):
        return 3
    return 2 if re.search(r"\b(adaptation|finish|fall_back)\.", names) else 1


def migrated_state(state: State, version: int, today: State) -> State:
    for step in (_state_1_to_2, _state_2_to_3, _state_3_to_4)[version - 1 :]:
        state = step(state, today)
    if today.keys() <= state.keys():
        return state
    # It is a part of a state, or that of another layer, so nothing is added to it.
    return {key: value for key, value in state.items() if value is not today.get(key)}


def _state_1_to_2(state: State, today: State) -> State:
    return _matching(today, r"\b(adaptation|finish|fall_back)\.") | state


def _state_2_to_3(state: State, today: State) -> State:
    state = {_renamed(key, today): value for key, value in state.items()}
    for key, value in state.items():
        if key in today and value.ndim == 2 and value.numel() == today[key].numel():
            state[key] = value if value is today[key] else value.reshape(today[key].shape)
    return _matching(today, r"\b(scorer|edges)\.") | state


def _state_3_to_4(state: State, today: State) -> State:
    """A stage that was built alone now keeps its scorer when it is put into a layer."""
    state = {_renamed(key, today): value for key, value in state.items()}
    is_stage = bool(_matching(today, r"^schedule\."))
    for key, value in _matching(today, r"^scorer\." if is_stage else r"\.scorer\.").items():
        state.setdefault(key, state.get(key[key.index("scorer.") :], value))
    return {key: v for key, v in state.items() if key in today or not key.startswith("scorer.")}


def _matching(state: State, pattern: str) -> State:
    return {key: value for key, value in state.items() if re.search(pattern, key)}


def _renamed(key: str, today: Collection[str]) -> str:
    """Today's name for a key of any format, or that key if it has none."""
    names = [
        key,
        key.replace("fall_back.trust", "fall_back.strength_bias"),
        key.replace("adaptation.floor_penalty", "adaptation.pixel_penalty"),
        re.sub(r"\bprior\.", "pixel_prior.prior.", key, count=1),
    ]
    for step in ("kernel_step", "gradient_prior"):
        moved = re.sub(r"\bnetwork\.", f"{step}.network.", key, count=1)
        listed = re.sub(r"\d$", lambda n: f".{int(n[0]) - 1}", moved.replace("echoes", "eighth4"))
        names += [moved, f"{listed}.weight", f"{listed}.0.weight"]
    return next((name for name in names if name in today), key)


def keep_edge_network(layer: Any, state: State) -> None:
    """The presets of format 3 had one. A layer that lacks it gets it, as by the setting."""
    if _matching(state, r"^(estimator\.)?edges\.network\.half_in\."):
        edges = getattr(getattr(layer, "estimator", layer), "edges", None)
        if isinstance(edges, steps.EdgeSelection) and edges.network is None:
            layer.settings = replace(layer.settings, edge_network=True)


def keep_idle_tensor(layer: nn.Module, state: State) -> None:
    """Formats 1 and 2 hold one tensor that no result depends on. It gets a buffer, and is kept."""
    for key, value in _matching(state, r"\bnetwork\.verdict_weights$").items():
        stage = key.removesuffix("network.verdict_weights").removesuffix("kernel_step.")
        with suppress(AttributeError):  # this layer has no kernel network
            network = layer.get_submodule(f"{stage}kernel_step.network")
            like = next(iter(network.state_dict().values()), value)
            network.register_buffer("verdict_weights", value.to(like, copy=True))


# Optimisers


def load_optimiser_state(
    optimiser: torch.optim.Optimizer, state: dict[str, Any], model: nn.Module, model_state: State
) -> None:
    """Load an optimiser's `state` that was saved by an earlier release, along with `model_state`.

    `model` is or holds the layer, and `optimiser` has its parameters. Those of parts that are
    newer than the state start afresh. An edge network that came with `model_state` joins them.
    """
    names = {value: name for name, value in model.named_parameters()}
    for group, stored in zip(optimiser.param_groups, state["param_groups"]):
        _add_edge_network(group, len(stored["params"]), names)
    groups = [[names.get(value, "") for value in each["params"]] for each in optimiser.param_groups]
    optimiser.load_state_dict(migrated_optimiser(state, optimiser, groups, model_state))


def _add_edge_network(group: dict[str, Any], count: int, names: dict[nn.Parameter, str]) -> None:
    """In the model's order, if it is just what the group lacks of `count` parameters."""
    own = set(group["params"])
    whole = [value for value, name in names.items() if value in own or "edges.network." in name]
    if len(own) < count == len(whole):
        group["params"] = whole
        if "param_names" in group:
            group["param_names"] = [names[value] for value in whole]


def migrated_optimiser(
    stored: dict[str, Any],
    optimiser: torch.optim.Optimizer,
    names: Sequence[Sequence[str]],
    model_state: State,
) -> dict[str, Any]:
    """Every format lists its parameters in today's order, less the newer ones."""
    today = {name for group in names for name in group}
    known = {"", *(_renamed(key, today) for key in model_state)}
    result: dict[str, Any] = optimiser.state_dict() | {"state": {}}
    groups = optimiser.param_groups
    for group, own, old, each in zip(
        groups, result["param_groups"], stored["param_groups"], names, strict=True
    ):
        pairs = [
            (n, v) for n, v, name in zip(own["params"], group["params"], each) if name in known
        ]
        if len(pairs) != len(old["params"]):
            raise ValueError(
                f"the stored optimiser has {len(old['params'])} parameters in a group where this "
                f"one has {len(pairs)}: build the layer and the optimiser as they were"
            )
        own |= {key: value for key, value in old.items() if key not in ("params", "param_names")}
        for (index, parameter), place in zip(pairs, old["params"]):
            for key, value in stored["state"].get(place, {}).items():
                is_moment = isinstance(value, Tensor) and value.numel() == parameter.numel() > 1
                value = value.reshape(parameter.shape) if is_moment else value
                result["state"].setdefault(index, {})[key] = value
    return result


def resume_choices(layer: str) -> list[str]:
    """What the user chose, from a layer's repr in any format. The rest follows from that."""
    priors = re.findall(r"\((?:pixel_)?prior\): (\w+)", layer.partition("(estimator)")[2])[:1]
    layer = re.sub(r", edge_network=\w+", "", layer)  # the stored state decides on that
    lines = [line for line in layer.splitlines() if "preset=" in line]
    return lines + [name.removesuffix("Prior") for name in priors]


# Pickled layers


def migrate_pickled(layer: Any) -> None:
    """Give today's parts to a layer or stage that has been unpickled from an earlier format."""
    if "options" not in vars(layer):
        _pickled_2_to_3(layer)
    for part in list(layer.modules()):
        for name, child in list(part.named_children()):
            if isinstance(child, _Gone):
                delattr(part, name)
    if fall_back := getattr(layer, "fall_back", None):
        _adopt(fall_back, "strength_bias", getattr(fall_back, "trust", None), "trust")
    prior = getattr(layer, "pixel_prior", None)
    if isinstance(prior, steps.LatentPrior) and getattr(prior.prior, "scheduled", False):
        warnings.warn(
            "a scheduled prior now needs a step around it: see CHANGELOG.md", stacklevel=2
        )
    if isinstance(prior, steps.LatentPrior) and isinstance(prior.prior, _PRIORS):
        layer.pixel_prior = prior.prior
    elif isinstance(prior, steps.LatentPrior) and type(prior.prior) is nn.Identity:  # `prior=None`
        layer.pixel_prior = steps.Identity()
    if hasattr(layer, "estimator"):
        sizes = (vars(part).get("kernel_size") for part in layer.estimator.modules())
        layer.kernel_size = next((size for size in sizes if size), 31)


def _pickled_2_to_3(layer: Any) -> None:
    """The parts are built anew around the very tensors, which an optimiser may hold too."""
    attributes, stored = vars(layer), dict(layer.named_children())
    settings = vars(attributes.pop("settings", None) or attributes.pop("_settings"))
    preset, *rest = map(attributes.pop, ("preset", "learnable", "per_step", "_pretrained"))
    settings = preset_settings(preset).override(migrated_settings(settings, 1))
    layer.options = Options(preset, settings, *rest)
    for name in (*stored, "_earlier", "network", "adaptation", "finish", "fall_back"):
        with suppress(AttributeError):
            delattr(layer, name)
    stored.pop("scorer", None)
    tensors = nn.ModuleDict(stored).state_dict(keep_vars=True)
    like = next(iter(tensors.values()), torch.zeros(()))

    own = {name: stored[name] for name in ("estimator", "deconvolver") if name in stored}
    if (prior := stored.get("prior")) is not None:
        own["pixel_prior"], with_lambda = pixel_prior_for(prior)
        layer.with_lambda = with_lambda or isinstance(prior, _PRIORS) or hasattr(prior, "scheduled")
    built = {"scorer": shipped_scorer()} | layer.build(replace(layer.options, pretrained=False))
    for part in filter(None, built.values()):
        part.to(like.device, like.dtype).train(layer.training)
    for name, part in ({"scorer": None} | own | built | own).items():
        layer.register_module(name, part)
    for stage in own.values():
        if hasattr(stage, "use_scorer"):
            stage.use_scorer(layer.scorer)
    if not isinstance(network := stored.get("network"), _Gone | None):  # the user's own
        (layer.kernel_step if prior is not None else layer.gradient_prior).network = network

    keep_idle_tensor(layer, tensors)
    today = layer.state_dict()
    for key, tensor in tensors.items():
        if isinstance(stored[key.partition(".")[0]], _Gone):
            path, _, name = (key := _renamed(key, today)).rpartition(".")
            tensor.data, tensor.grad = tensor.data.reshape(today[key].shape), None
            _adopt(layer.get_submodule(path), name, tensor, name)


def _adopt(module: nn.Module, name: str, tensor: Tensor | None, replaced: str) -> None:
    if tensor is None:
        return
    delattr(module, replaced)
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor)


class _Gone(nn.Module):
    """Stands for a pickled part whose class no longer exists."""


_PRIORS = steps.PatchMinima, steps.DarkChannel
_FORMER_PRIORS = dict(zip(("PatchMinimaPrior", "DarkChannelPrior"), _PRIORS))
_MOVED: dict[str, dict[str, Any]] = {
    "_compat": {"ReleasedPrior": steps.LatentPrior, **_FORMER_PRIORS},
    "solvers.deconvolution": dict.fromkeys(("SplitStep", "JoinStep"), _Gone),
    "nn._priors": _FORMER_PRIORS,
    "nn._state": dict.fromkeys(("State", "Schedule", "Adaptation"), _Gone),
    "nn._network": dict.fromkeys(("GradientNetwork", "KernelCorrector"), _Gone),
    "nn._finish": {"FinishingNetwork": _Gone},
    "nn._fall_back": {"FallBack": _Gone},
    "nn._scorer": {"ScoringNetwork": _Gone},
}
# `pickle` looks a class up by the name that it had, before any code of ours can step in.
for _name, _classes in _MOVED.items():
    _name = f"torchpmp.{_name}"
    vars(sys.modules.setdefault(_name, ModuleType(_name))).update(_classes)
