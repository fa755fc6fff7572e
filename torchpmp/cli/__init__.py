"""The `torchpmp` command: one file for each subcommand."""

import argparse
import signal
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from . import deblur, demo, evaluate, rebuild, shared, study, train

_COMMANDS = {
    "deblur": deblur,
    "demo": demo,
    "train": train,
    "evaluate": evaluate,
    "study": study,
    "rebuild": rebuild,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {shared.printable(message)}; see {self.prog} --help\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchpmp", description="Blind deblurring of shaken photos.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        # Abbreviated flags would stop working whenever a flag is added.
        module.add_arguments(
            commands.add_parser(
                name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
            )
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A failure prints one line."""
    options = build_parser().parse_args(arguments)

    # A polite kill cleans up as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with shared.memory_errors():
            return _COMMANDS[options.command].run(options)
    except KeyboardInterrupt:
        shared.say("torchpmp: interrupted")
        return 130
    except shared.USER_ERRORS as error:
        shared.complain(error)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
