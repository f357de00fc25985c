"""The command line's arguments."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

import attrs

from .._version import __version__
from ..io.options import LAYOUTS, Options
from ..kernels.base import Kernel
from ..kernels.exponential import ExponentialKernel
from ..kernels.gaussian import GaussianKernel
from ..kernels.tophat import TopHatKernel
from ..operators.extensions import (
    ExtensionOperator,
    OddPadding,
    PeriodicPadding,
    ReflectPadding,
    ReplicatePadding,
    ZeroPadding,
)
from ..solvers.automatic import AutomaticSolver
from ..solvers.base import Solver
from ..solvers.conjugate_gradient import ConjugateGradientSolver
from ..solvers.direct import DirectSolver
from ..solvers.fixed_point import FixedPointSolver
from ..solvers.gmres import GMRESSolver
from ..solvers.monotone import MonotoneSolver

KERNELS: dict[str, Callable[[float], Kernel] | None] = {
    "gaussian": GaussianKernel,
    "exponential": ExponentialKernel,
    "tophat": TopHatKernel,
    "none": None,
}
PADDINGS: dict[str, type[ExtensionOperator]] = {
    "zero": ZeroPadding,
    "replicate": ReplicatePadding,
    "reflect": ReflectPadding,
    "periodic": PeriodicPadding,
    "odd": OddPadding,
}
SOLVERS: dict[str, type[Solver]] = {
    "auto": AutomaticSolver,
    "cg": ConjugateGradientSolver,
    "gmres": GMRESSolver,
    "direct": DirectSolver,
    "fixed-point": FixedPointSolver,
    "monotone": MonotoneSolver,
}
READER_OPTIONS = tuple(attrs.fields_dict(Options))


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # argparse's own misses -1e3

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"nonlocal-ops: error: {message} (see {self.prog} --help)\n")


def _counts(text: str) -> list[int]:
    try:
        return [int(part) for part in re.split("[x×,]", text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected counts such as 257 257, got {text!r}") from None


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(
        prog="nonlocal-ops", description="Solve -Δu + λ G(u) = f, u = 0 on the boundary."
    )
    parser.add_argument("--version", action="version", version=f"nonlocal-ops {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="run the paper's experiment and draw its two figures")
    solve = commands.add_parser("solve", help="solve a problem")
    analyze = commands.add_parser("analyze", help="report which hypotheses hold for a problem")
    for command in (solve, analyze):
        _add_problem(command)
        command.add_argument("--json", action="store_true", help="print the report as JSON")
    add = solve.add_argument
    add("--solver", choices=SOLVERS, help="default: auto, or fixed-point with --tau")
    add("--tau", type=float, help="the step of the fixed-point solver (default: the fastest)")
    add("--tol", type=float, default=1e-8, help="relative residual (default: 1e-8)")
    add("--max-iter", type=int, metavar="N", help="iteration limit")
    add("--out", metavar="FILE", help="write the solution: .npz, .npy, .csv or .vti")
    add("--plot", metavar="FILE", help="draw the solution: .png, .pdf or .svg")
    add(
        "--orientation",
        choices=["image", "cartesian"],
        help="whether the plot's first axis runs down, or to the right (default: image)",
    )
    add("--cmap", metavar="NAME", help="the plot's colour map, by its name in Matplotlib")
    return parser


def _add_problem(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("the problem").add_argument
    add("--source", default="1", metavar="F", help="f: a number or a file (default: 1)")
    add(
        "--shape",
        type=_counts,
        nargs="+",
        metavar="N",
        help="nodes per axis (default: the file's, or 129 129)",
    )
    add(
        "--bounds",
        type=float,
        nargs="+",
        metavar="X",
        help="low and high of each axis (default: the unit box; a file gets square cells)",
    )
    add(
        "--spacing",
        type=float,
        nargs="+",
        metavar="H",
        help="distance between nodes; 1 gives pixel units",
    )
    add("--kernel", choices=KERNELS, default="gaussian", help="default: gaussian")
    add(
        "--width",
        "--sigma",
        type=float,
        help="its sigma, scale or radius (default: 5%% of the longest side)",
    )
    add("--lam", "--lambda", type=float, default=1.0, help="λ (default: 1)")
    add("--padding", choices=PADDINGS, help="default: zero, or periodic if a saved grid is")
    add = command.add_argument_group("for a source file that is ambiguous").add_argument
    add("--key", help="the name of an array or a sheet, or the page of a TIFF")
    add("--delimiter", help=r"what separates the cells of a table; '\t' is a tab")
    add("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark")
    add("--encoding", help="its text encoding")
    add("--skip-rows", type=int, metavar="N", help="lines before its numbers")
    add(
        "--row-labels",
        action=argparse.BooleanOptionalAction,
        help="whether its first column holds labels",
    )
    add("--layout", choices=LAYOUTS, help="what its rows mean")
    add("--missing", type=float, metavar="X", help="the number to put for a missing value")
    add(
        "--raw",
        action=argparse.BooleanOptionalAction,
        help="whether an image gives its stored numbers instead of its brightness",
    )
