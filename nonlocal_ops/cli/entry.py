"""Run a command, and turn whatever stops it into one line and an exit status."""

import contextlib
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import NonlocalError
from .commands import analyze, solve
from .demo import demo
from .parser import build_parser, in_flags

COMMANDS = {"solve": solve, "analyze": analyze, "demo": demo}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if the solve fails, 2 for bad input, and 130 after an interrupt."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page has no Greek letters
            stream.reconfigure(errors="replace")
    arguments = build_parser().parse_args(argv)
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        with contextlib.suppress(ValueError):  # only the main thread may handle signals
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        try:
            COMMANDS[arguments.command](arguments)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except MemoryError:
            _say("error", "out of memory; use a coarser grid")
            return 1
        except (NonlocalError, ValueError, TypeError, OSError) as error:
            _say("error", error)
            return 1 if isinstance(error, NonlocalError) else 2
    return 0


def _say(kind: str, message: Any) -> None:
    print(f"nonlocal-ops: {kind}: {in_flags(str(message))}", file=sys.stderr)
