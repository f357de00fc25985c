"""The ``solve`` and ``analyze`` commands."""

import functools
import json
import math
import os
import sys
import time
from argparse import Namespace
from collections.abc import Mapping

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from ..io.atomic import writable
from ..io.export import destination
from ..problem import Problem
from ..solvers.base import Solver, Stopping
from ..solvers.fixed_point import FixedPointSolver
from ..space.grid import Grid
from .figures import FORMATS, figure_file
from .parser import KERNELS, PADDINGS, SOLVERS
from .sources import source_and_grid


def solve(arguments: Namespace) -> None:
    """Solve the problem that the arguments describe, and write what they ask for."""
    source, grid = source_and_grid(arguments)
    solver, style = _solver(arguments), _plot_style(arguments, grid)
    out = None if arguments.out is None else destination(arguments.out, grid.ndim, "--out")
    plot = None if arguments.plot is None else writable(arguments.plot, FORMATS, "--plot")
    origin = os.path.expanduser(arguments.source)
    for flag, path in (("--out", out), ("--plot", plot)):
        if path and np.ndim(source) and path.exists() and path.samefile(origin):
            raise ValueError(f"{flag} would overwrite the source file; choose another name")
    started = time.perf_counter()
    solution = _problem(arguments, grid, source).solve(solver)
    seconds = time.perf_counter() - started
    if out:
        solution.save(out)
    if plot:
        with figure_file(plot, (9.0, 3.4) if grid.ndim == 3 else (6.0, 4.8)) as figure:
            solution.plot(figure.add_subplot(), **style)
    report = {
        "problem": solution.description,
        "solver": solution.solver,
        "shape": grid.shape,
        "converged": solution.converged,
        "iterations": solution.iterations,
        "residual": solution.residual,
        "error_bound": solution.error_bound,
        "min": float(solution.u.min()),
        "max": float(solution.u.max()),
        "seconds": seconds,
        "out": arguments.out,
        "plot": arguments.plot,
    }
    if arguments.json:
        _print_json(report)
        return
    for name, value in report.items():
        if value is not None:
            print(f"{name:<12}{f'{value:.6g}' if isinstance(value, float) else value}")


def analyze(arguments: Namespace) -> None:
    """Print the analysis of the problem that the arguments describe."""
    source, grid = source_and_grid(arguments)
    analysis = _problem(arguments, grid, source).analyze()
    if arguments.json:
        _print_json({name: getattr(analysis, name) for name in (*analysis.basis, "basis")})
    else:
        print(analysis)


def _print_json(report: Mapping[str, object]) -> None:
    def valid(value: object) -> object:  # JSON has no infinity
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps({name: valid(value) for name, value in report.items()}, indent=2))


def _problem(arguments: Namespace, grid: Grid, source: float | Array) -> Problem:
    longest = max(high - low for low, high in grid.bounds)
    width = (
        0.05 * longest if arguments.width is None else checks.positive(arguments.width, "--width")
    )
    kind = KERNELS[arguments.kernel]
    problem = functools.partial(
        Problem, grid, source, kernel=kind and kind(width), lam=arguments.lam
    )
    if arguments.padding is None:
        return problem()
    if kind is None and arguments.padding != "zero":
        checks.warn("--padding has no effect with --kernel none; omit it")
    return problem(extension=PADDINGS[arguments.padding]()) if kind else problem()


def _solver(arguments: Namespace) -> Solver:
    if arguments.tau is None:
        solver = SOLVERS[arguments.solver or "auto"]()
    elif arguments.solver in (None, "fixed-point"):
        solver = FixedPointSolver(checks.positive(arguments.tau, "--tau"))
    else:
        raise ValueError(
            f"--tau is the step of the fixed-point solver; omit it, or --solver {arguments.solver}"
        )
    tol = checks.positive(arguments.tol, "--tol")
    if isinstance(solver, Stopping):
        limit = solver.max_iter if arguments.max_iter is None else arguments.max_iter
        solver = attrs.evolve(solver, tol=tol, max_iter=limit, progress=sys.stderr.isatty())
    return solver


def _plot_style(arguments: Namespace, grid: Grid) -> dict[str, str]:
    """Return the options of the plot, checked before any time is spent on the solve."""
    style = {"orientation": arguments.orientation, "cmap": arguments.cmap}
    style = {name: value for name, value in style.items() if value is not None}
    for name in style:
        if arguments.plot is None:
            raise ValueError(f"--{name} applies to a figure; add --plot with the name of a file")
        if grid.ndim == 1:
            raise ValueError(f"--{name} does not apply to the curve of a 1-D solution; omit it")
    if "cmap" in style:
        from matplotlib import colormaps

        if style["cmap"] not in colormaps:
            raise ValueError(
                f"--cmap {style['cmap']!r} is not a colour map of Matplotlib; use a name such as "
                "viridis, gray or RdBu_r"
            )
    return style
