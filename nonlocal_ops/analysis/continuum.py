"""The solution of the continuous equation, by refining the grid and extrapolating."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
import scipy.fft

from .._base import checks
from .._base.arrays import EPS, Array
from .._base.objects import lazy
from .._base.threads import serial_blas
from ..errors import ConvergenceError, NonlocalError
from ..inverse.plan import Plan
from ..kernels.base import ConvolutionKernel, Kernel
from ..operators.regridding import CannotRegrid, Regridding
from ..quadrature.compression import ALWAYS_DENSE
from ..solvers.automatic import AutomaticSolver
from ..solvers.solution import Solution
from ..solvers.system import LinearSystem
from ..space.calculus import regridded
from ..space.grid import Grid
from ..structure.probes import random_function
from .extrapolation import COMPARED, Level, Limit, Tableau
from .resolution import Survey, survey

MAX_NODES = 17_000_000  # of the finest grid: 4097² and 257³ fit
BYTES_PER_NODE = 400  # that a solve can take; at most half of the machine's memory is used
LEAST_CELLS = (256, 96, 48)  # per axis in 1-D to 3-D; on fewer, small features hide too easily
PATIENT_NODES = 2**20  # up to here the grid is refined even if the goal looks out of reach
COARSE_CELLS = 16  # per axis, with which a problem on a very fine grid is tried first
STENCIL = 12  # nodes per axis with which the solutions of that trial are interpolated


@serial_blas
def solve_continuum(problem: Any, accuracy: float) -> Solution:
    """Return what `Problem.solve_continuum` describes."""
    if not 1e-14 <= checks.number(accuracy, "accuracy") < 1:
        raise ValueError(
            f"accuracy is relative to max |u|, and must lie from 1e-14 to below 1; got {accuracy!r}"
        )
    grid = problem.grid
    cells = [n - 1 for n in grid.shape]
    if (
        grid.region is None
        and min(cells) >= 6 * COARSE_CELLS
        and 2**grid.ndim * grid.size > PATIENT_NODES // 2
    ):
        # A smooth solution needs no grid as fine as the multiples of this one.
        coarse = [round(COARSE_CELLS * (n / min(cells))) for n in cells]
        trial = _Refinement(problem, accuracy, coarse)
        if trial.run(min(grid.size, _most_nodes(grid))) is None:
            return trial.solution(converged=True)
    refinement = _Refinement(problem, accuracy, cells)
    failure = refinement.run(_most_nodes(grid))
    solution = refinement.solution(converged=failure is None)
    if failure is not None:
        reached = refinement.limit.error / (refinement.limit.size or 1.0)
        raise ConvergenceError(
            f"solve_continuum did not reach accuracy={accuracy:g}: {failure}. With a finest grid "
            f"of shape {refinement.finest.grid.shape}, the accuracy reached is "
            + (f"{reached:.1e}" if math.isfinite(reached) else "unknown")
            + ". The best result is this error's attribute `solution`",
            solution,
        )
    return solution


def _factors() -> Iterator[int]:
    """Yield 1, 2, 3, 4, 6, 8, 12, 18, 25, 36, 50, …, whose grids suit the FFT.

    They need fewer nodes than doubling does. They also share few nodes, and so seldom make the same
    error at a jump.
    """
    yield from (1, 2, 3, 4, 6)
    factor = 8
    while True:
        yield factor
        factor = scipy.fft.next_fast_len(math.ceil(1.35 * factor), real=True)


def _arguments(problem: Any) -> list[tuple[Any, str, Any]]:
    """Return what a problem is built from, after checking that it still gives that problem."""
    move = Regridding(problem.grid, problem.grid.shape)
    with checks.quiet():
        twin = move.rebuild(problem).system
    own, norm = problem.system, problem.grid.norm
    u = random_function(own.A.domain)
    pairs = [(own.A.multiply(u), twin.A.multiply(u)), (own.load, twin.load)]
    if any(norm(a - b) > 1e-13 * norm(a) for a, b in pairs):
        raise CannotRegrid(
            "the problem cannot be refined, because building it again gives another one. A "
            "function or a kernel has changed since it was built, or an operator does not keep "
            "each argument of its __init__ unchanged in an attribute of the same name"
        )
    return move.arguments


class _Refinement:
    """Solves one problem on ever finer grids, and keeps the best limit at the problem's nodes."""

    finest: Solution
    _tableau: Tableau

    def __init__(self, problem: Any, accuracy: float, cells: list[int]) -> None:
        self.problem, self.accuracy, self.cells = problem, accuracy, cells
        self._arguments, self._smooth = _arguments(problem), True
        self.levels: list[Level] = []

    def run(self, most: int) -> str | None:
        """Refine, up to `most` nodes, until the accuracy is met; else return why it is not."""
        grid = self.problem.grid
        shapes = (tuple(n * factor + 1 for n in self.cells) for factor in _factors())
        obstacle = f"a finer grid would pass the limit of {most:,} nodes"
        for shape in itertools.takewhile(lambda s: s == grid.shape or math.prod(s) <= most, shapes):
            try:  # the problem's own grid has given any warning that the user can act on
                with contextlib.nullcontext() if shape == grid.shape else checks.quiet():
                    self._add_level(shape)
            except (NonlocalError, ValueError, MemoryError) as error:
                if shape == grid.shape and not self.levels:
                    raise
                obstacle = f"the solve on a grid of shape {shape} failed ({error})"
                break
            if max(shape) <= LEAST_CELLS[grid.ndim - 1]:
                continue
            # The survey of the data costs as much as a solve, so it waits for a likely end.
            limit = self._tableau.limit(smooth=self._smooth)
            if self._is_met(limit) or self._is_rounded(limit) or self._is_hopeless(limit):
                limit = self.limit
                if self._is_met(limit):
                    return None
                if self._is_rounded(limit):
                    return "rounding errors, or the `tolerance` of a general kernel, allow no more"
                if self._is_hopeless(limit):
                    return self._diagnosis()
        if self.levels and self._is_met(self.limit):
            return None
        return f"{self._diagnosis()}, and {obstacle}"

    @lazy
    def _survey(self) -> Survey:
        counts = [round(1 / level.spacing) for level in self.levels[-COMPARED:]]
        shared = [n * math.gcd(*counts) // self.cells[0] for n in self.cells]
        return survey(self._arguments, self.finest.problem.system.operator.domain, shared)

    @property
    def limit(self) -> Limit:
        """The best limit so far, with all that a survey of the data adds to its error."""
        unseen, self._smooth, _ = self._survey
        limit = self._tableau.limit(smooth=self._smooth)
        blind = unseen * limit.size if math.isfinite(unseen) else math.inf
        return attrs.evolve(limit, truncation=limit.truncation + blind)

    def _is_met(self, limit: Limit) -> bool:
        return limit.error <= self.accuracy * limit.size

    def _is_rounded(self, limit: Limit) -> bool:
        """Tell whether the error has come down to a noise that is too large."""
        noisy = limit.noise > self.accuracy * limit.size
        return len(self.levels) > 4 and noisy and limit.truncation < 30 * limit.noise

    def _is_hopeless(self, limit: Limit) -> bool:
        """Tell whether even the finest grid allowed, at a better order, would miss the goal."""
        grid = self.finest.grid
        if grid.size < PATIENT_NODES or not math.isfinite(limit.error):
            return grid.size >= 4 * PATIENT_NODES and len(self.levels) > 6
        room = (_most_nodes(grid) / grid.size) ** (1 / grid.ndim)
        return bool(limit.error > self.accuracy * limit.size * room ** (min(limit.order, 8) + 1))

    def _diagnosis(self) -> str:
        if len(self.levels) < 4:
            return "it takes at least four grids to judge the error"
        if self._survey.unseen > self.accuracy / 2:
            return f"{self._survey.culprit} has features that lie between the nodes"
        if self._survey.smooth and self.limit.order > 3:
            return "the solutions converge, but need finer grids"
        order = self.limit.order
        pace = f"converge at about order {order:.1f}" if 0 < order < 3 else "show no steady order"
        return f"the solutions {pace}, as happens with jumps, corners, regions and singular kernels"

    def _add_level(self, shape: tuple[int, ...]) -> None:
        move, own = Regridding(self.problem.grid, shape), shape == self.problem.grid.shape
        problem = self.problem if own else move.rebuild(self.problem)
        problem = problem._equivalent or problem  # what an equation of the first kind is solved as
        system, tol = problem._steady_system, 1e-3 * self.accuracy
        if self.levels:  # a residual below rounding would only cost a second solve
            size = self.finest.grid.norm(self.finest.u)
            tol = max(tol, min(EPS * system.A.scale * size / system.reference, 1e-6))
        solution = problem.solve(AutomaticSolver(tol=tol))
        u, noise = _polished(system, solution, 0.03 * self.accuracy)
        self.finest = solution
        self.levels.append(Level(1 / (shape[0] - 1), _at_nodes(u, self.problem.grid), noise))
        self._tableau = Tableau(self.levels, self._compression(problem))
        vars(self).pop("_survey", None)

    def _compression(self, problem: Any) -> float:
        """Return the error from compressing a general kernel, which is the same on every grid."""
        kernels = [value for _, _, value in self._arguments if isinstance(value, Kernel)]
        parts = [term.kernel for kernel in kernels for term in kernel._terms()]
        tolerances = [k.tolerance for k in parts if not isinstance(k, ConvolutionKernel)]
        if not tolerances or problem.grid.size <= ALWAYS_DENSE:
            return 0.0
        A, u = problem.system.A, self.finest.u
        response = float(np.abs(u).max())
        if problem.nonlocal_term is not None:  # which a nearly singular problem magnifies
            load = A.domain.enforce(problem.nonlocal_term @ u)
            response = max(response, np.abs(Plan(A).solve(load, 1e-3).u).max())
        return float(3 * max(tolerances) * response)

    def solution(self, *, converged: bool) -> Solution:
        """Return the limit as a solution of the problem, with its own boundary data."""
        system, limit = self.problem.system, self.limit
        return attrs.evolve(
            self.finest,
            u=system.whole(system.operator.domain.project(limit.u)),
            grid=self.problem.grid,
            converged=converged,
            error_bound=None,
            discretization_error=limit.error,
            solver=f"extrapolation from {len(self.levels)} grids, up to {self.finest.grid.shape}",
            description=repr(self.problem),
            problem=self.problem,
        )


def _polished(system: LinearSystem, solution: Solution, share: float) -> tuple[Array, float]:
    """Return u, and how far it is from the discrete solution: if possible, below this share."""
    grid, A, u = system.grid, system.A, solution.u
    size = float(np.abs(u).max())
    error, floor = math.inf, 8 * EPS * size
    if system.coercivity is not None:  # the largest error is about twice its root mean square
        volume = math.prod(high - low for low, high in grid.bounds)
        error = 2 * solution.residual * system.reference / system.coercivity / math.sqrt(volume)
    for _ in range(3):
        if error <= share * size:
            break
        correction = Plan(A).solve(A.defect(system.rhs, system.unknowns(u)), 1e-3)
        u, before, error = u + correction.u, error, float(np.abs(correction.u).max())
        if error > 0.3 * before:
            break
    return u, error + floor


def _at_nodes(u: Array, grid: Grid) -> Array:
    """Return a function on another grid of the box at this grid's nodes, and 0 off its region."""
    ratios = [(m - 1) / (n - 1) for m, n in zip(u.shape, grid.shape, strict=True)]
    if all(ratio.is_integer() for ratio in ratios):
        values = u[tuple(slice(None, None, int(ratio)) for ratio in ratios)].copy()
        return values if grid.inside is None else values * grid.inside
    return regridded(u, grid.shape, STENCIL)


def _most_nodes(grid: Grid) -> int:
    """Return the size of the finest grid allowed. A line takes many more levels to reach one."""
    most = MAX_NODES if grid.ndim > 1 else min(MAX_NODES, 2 * PATIENT_NODES)
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # not on Windows
        return most
    return min(most, memory // 2 // BYTES_PER_NODE)
