"""The `torchpmp` command: one file for each subcommand."""

import argparse
import signal
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from . import burst, check, deblur, demo, evaluate, rebuild, shared, study, train


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {shared.printable(message)}; see {self.prog} --help\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchpmp", description="Blind deblurring of shaken photos.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (deblur, burst, demo, train, evaluate, study, check, rebuild):
        name, purpose = module.__name__.rpartition(".")[2], module.__doc__
        # Abbreviated flags would stop working whenever a flag is added.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. A failure prints one line."""
    options = build_parser().parse_args(arguments)

    # A polite kill cleans up as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with shared.memory_errors():
            return options.run(options)
    except KeyboardInterrupt:
        shared.say("torchpmp: interrupted")
        return 130
    except shared.USER_ERRORS as error:
        shared.complain(error)
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
