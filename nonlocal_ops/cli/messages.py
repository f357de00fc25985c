"""The library's messages, with the arguments that they name spelled as flags."""

import re
from collections.abc import Iterable

from .parser import READER_OPTIONS, SOLVERS

_ARGUMENTS = {name: name.replace("_", "-") for name in (*READER_OPTIONS, "max_iter", "tol", "tau")}
_ARGUMENTS |= dict.fromkeys(("sigma", "scale", "radius"), "width")
_PHRASES = {
    **{f"{name}=": f"--{flag} " for name, flag in _ARGUMENTS.items()},
    **{f"{name}=True": f"--{_ARGUMENTS[name]}" for name in ("row_labels", "raw")},
    **{f"{name}=False": f"--no-{_ARGUMENTS[name]}" for name in ("row_labels", "raw")},
    **{f"{solver.__name__}()": f"--solver {name}" for name, solver in SOLVERS.items()},
    **{
        f"{verb} {name}": f"{verb} --{name}" for verb, name in [("loosen", "tol"), ("lower", "lam")]
    },
    "leave extension out, or give PeriodicPadding() for that axis": "omit --padding",
    "omit tau": "omit --tau",
    "max_iter": "--max-iter",
    "let solve() choose": "omit --solver to let the program choose",
}
_QUOTATION = r"""(?<!\w)(?:'[^']*'|"[^"]*")"""


def in_flags(message: str, names: Iterable[str] = ()) -> str:
    """Return a message on one line and in the terms of the command line.

    Only the library's own words change: the file `names` and anything in quotes are kept.
    """
    kept = [*map(re.escape, sorted(names, key=len, reverse=True)), _QUOTATION]
    phrases = "|".join(map(re.escape, sorted(_PHRASES, key=len, reverse=True)))
    pattern = (
        rf"(?<!\w)(?:{'|'.join(kept)})(?![\w=])|(?<![\w-])(?P<phrase>{phrases})(?P<end>[ ;,]|$)?"
    )

    def translate(found: re.Match[str]) -> str:
        if not found["phrase"]:
            return found[0]
        flag = _PHRASES[found["phrase"]]
        return flag if found["end"] is None else flag.rstrip() + found["end"]

    return re.sub(r"\s*\n\s*", " ", re.sub(pattern, translate, message)).strip()
