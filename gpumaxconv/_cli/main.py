"""Parse the command line, and turn every expected failure into one line."""

import argparse
import re
import signal
import sys
import threading
import warnings
from collections.abc import Sequence

from gpumaxconv._cli import check, convolve, demo, precompile
from gpumaxconv._version import __version__

_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpumaxconv", description="Max-convolution of large tensors.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command")
    for name, module in ("demo", demo), ("convolve", convolve), ("check", check), ("precompile", precompile):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def _say(kind: str, message: object) -> None:
    """In one line, and with the flags for what a program passes as keywords."""
    text = " ".join(str(message).split()).replace("maxconvolve with ", "")
    text = re.sub(r"\b(rtol|atol|axes|semiring|mode|method)=", r"--\1 ", text)
    text = re.sub(r"\b(raise|set) max_memory\b", r"\1 max_memory (--max-memory)", text)
    print(f"gpumaxconv: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if argv is None and threading.current_thread() is threading.main_thread():
        # Being terminated should clean up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return arguments.run(arguments)
    except KeyboardInterrupt:
        print("gpumaxconv: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OverflowError, MemoryError, OSError, RuntimeError) as error:
        _say("error", error)
        return 1
