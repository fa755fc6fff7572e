"""Ctrl-C while the command imports torch, which takes seconds and comes before `main`."""

import os
import signal
import sys

INTERRUPTED, INTERRUPTED_STATUS = "torchpmp: interrupted", 130


def _stop(*_: object) -> None:
    print(INTERRUPTED, file=sys.stderr, flush=True)
    os._exit(INTERRUPTED_STATUS)  # an exception inside an extension's import can abort Python


def _is_the_command() -> bool:
    program, *arguments = sys.argv or [""]
    if program == "-m":  # Python has yet to find the module
        program = sys.orig_argv[-len(arguments) - 1].removeprefix("-m")
    return os.path.basename(program) in ("torchpmp", "torchpmp.exe")


if _is_the_command():
    signal.signal(signal.SIGINT, _stop)
