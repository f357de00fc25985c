"""Run a command, and turn whatever stops it into one line and an exit status."""

import contextlib
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ..errors import NonlocalError
from .commands import analyze, solve
from .demo import demo
from .messages import in_flags
from .parser import build_parser

COMMANDS = {"solve": solve, "analyze": analyze, "demo": demo}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if the solve fails, 2 for bad input, and 130 after an interrupt."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a legacy code page has no Greek letters
            stream.reconfigure(errors="replace")
    arguments = build_parser().parse_args(argv)
    names = _file_names(arguments)

    def say(kind: str, message: object) -> None:
        print(f"nonlocal-ops: {kind}: {in_flags(str(message), names)}", file=sys.stderr)

    with contextlib.ExitStack() as stack:
        stack.callback(setattr, warnings, "showwarning", warnings.showwarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        with contextlib.suppress(ValueError):  # only the main thread may handle signals
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, before)
        try:
            COMMANDS[arguments.command](arguments)
        except KeyboardInterrupt:
            say("error", "interrupted")
            return 130
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except MemoryError:
            say("error", "out of memory; use a coarser grid")
            return 1
        except (NonlocalError, ValueError, TypeError, OSError, ImportError) as error:
            say("error", error)
            return 1 if isinstance(error, NonlocalError) else 2
    return 0


def _file_names(arguments: Namespace) -> set[str]:
    """Return the files that the arguments name, as typed and as messages spell them."""
    typed = {name for flag in ("source", "out", "plot") if (name := getattr(arguments, flag, None))}
    return typed | {str(Path(os.path.expanduser(name))) for name in typed}
