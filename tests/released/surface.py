"""The public surface as plain data: python -m tests.released.surface prints it, for a release."""

import dataclasses
import inspect
import json
from importlib import import_module

import torchpmp
from torchpmp.cli import build_parser

MODULES = [
    f"torchpmp{n}" for n in ("", ".functional", ".steps", ".training", ".evaluation", ".transforms")
]


def arguments(function):
    """Each argument as Python would write it; those that must be named start with a dot."""
    return [
        "." * (each.kind is each.KEYWORD_ONLY) + str(each.replace(annotation=each.empty))
        for each in inspect.signature(function).parameters.values()
    ]


def calls():
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(value) if callable(value) else []
            if inspect.isclass(value):
                for method, function in inspect.getmembers(value, inspect.isfunction):
                    if function.__module__.startswith("torchpmp") and method[0] != "_":
                        found[f"{path}.{method}"] = arguments(function)
    return found


def flags():
    """For each command, its flags and positionals, each also with every choice that it has."""
    commands = build_parser()._subparsers._group_actions[0].choices
    return {
        command: [
            f"{flag} {choice}".strip()
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
            for choice in action.choices or [""]
        ]
        for command, parser in commands.items()
    }


def surface():
    paper = dataclasses.asdict(torchpmp.PMPDeblur(preset="paper").settings)
    return {"calls": calls(), "flags": flags(), "paper": paper}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
