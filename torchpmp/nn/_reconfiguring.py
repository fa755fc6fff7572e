"""How assigned settings reach the parts of a layer."""

from itertools import chain
from typing import Any

from torch import Tensor, nn


def reconfigure(module: Any, before: Any, after: nn.Module) -> None:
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
        own = getattr(module, name, None)
        if name not in old and own is None:
            _attach(module, name, value if aside.get(name) is None else aside.pop(name), like)
        elif name in old and isinstance(own, nn.Module):
            for part in [part for part in own.modules() if isinstance(part, type(value))][:1]:
                reconfigure(part, old[name], value)  # it may lie inside a user's wrapper


def _members(module: nn.Module) -> dict[str, Any]:
    tensors = chain(module.named_parameters(recurse=False), module.named_buffers(recurse=False))
    return dict(chain(module.named_children(), tensors))


def _attach(module: nn.Module, name: str, value: Any, like: Tensor | None) -> None:
    if isinstance(value, nn.Module):
        value.train(module.training)
        module.register_module(name, value if like is None else value.to(like.device, like.dtype))
        return
    value.data = value.data if like is None else value.data.to(like)
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)
