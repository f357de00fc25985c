"""The progress bar of solvers, sweeps and evolutions."""

import importlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(shown: bool | None, **options: object) -> "tqdm":
    """Return a tqdm bar with these `options`. With ``shown=None`` it shows on a terminal only."""
    if shown is None:
        shown = bool(getattr(sys.stderr, "isatty", bool)())
    # In a notebook without widgets, importing tqdm.auto warns, so a hidden bar must not do it.
    module = importlib.import_module("tqdm.auto" if shown else "tqdm")
    return module.tqdm(disable=not shown, **options)
