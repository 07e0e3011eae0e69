"""Parse the command line, and turn every expected failure into one line."""

import argparse
import signal
import sys
import threading
from collections.abc import Sequence

from gpumaxconv._cli import check, convolve, demo
from gpumaxconv._version import __version__

_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpumaxconv", description="Max-convolution of large tensors.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, dest="command")
    for name, module in ("demo", demo), ("convolve", convolve), ("check", check):
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if argv is None and threading.current_thread() is threading.main_thread():
        # Being terminated should clean up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return arguments.run(arguments)
    except KeyboardInterrupt:
        print("gpumaxconv: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, TypeError, OverflowError, MemoryError, OSError, RuntimeError) as error:
        print("gpumaxconv: error:", " ".join(str(error).split()), file=sys.stderr)
        return 1
