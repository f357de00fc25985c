"""The solution of the continuous equation, by refining the grid and extrapolating."""

import contextlib
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
import scipy.fft

from .._base import checks
from .._base.arrays import EPS, Array, on_axis
from .._base.objects import lazy
from .._base.threads import serial_blas
from ..errors import ConvergenceError, IllPosedError, NonlocalError
from ..inverse.plan import Plan
from ..kernels.base import Kernel
from ..kernels.product import split
from ..operators.regridding import CannotRegrid, Regridding
from ..quadrature.compression import ALWAYS_DENSE
from ..solvers.automatic import AutomaticSolver
from ..solvers.first_kind import check_first_kind, rounding_from_differences
from ..solvers.solution import Solution
from ..solvers.system import LinearSystem
from ..space.calculus import regridded
from ..space.grid import Grid
from ..structure.probes import random_function
from .extrapolation import COMPARED, Level, Limit, Tableau
from .profile import with_best_weights
from .resolution import Argument, Survey, survey

if TYPE_CHECKING:
    from ..problem import Problem

MAX_NODES = 17_000_000  # of the finest grid: 4097² and 257³ fit
BYTES_PER_NODE = 400  # that a solve can take; at most half of the machine's memory is used
LEAST_CELLS = (256, 96, 48)  # per axis in 1-D to 3-D; on fewer, small features hide too easily
PATIENT_NODES = 2**20  # up to here the grid is refined even if the goal looks out of reach
COARSE_CELLS = 16  # per axis, with which a problem on a very fine grid is tried first
STENCIL = 12  # nodes per axis with which the solutions of that trial are interpolated
STALLED = 4  # grids without progress that show rounding to be the limit; twice that if rough
SETTLED = 2**12  # on fewer nodes the rule for the exterior changes with h, which looks like a stall
FAINT = 1e-12  # a thin layer can move u by as little as this share, so the solves must do better
NEAR_ROUNDING = 1e-6  # the largest relative error that is put down to rounding in that way


@serial_blas
def solve_continuum(problem: "Problem", accuracy: float) -> Solution:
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


def _arguments(problem: "Problem") -> Sequence[Argument]:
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
    _finest_problem: "Problem"

    def __init__(self, problem: "Problem", accuracy: float, cells: list[int]) -> None:
        self.problem, self.accuracy, self.cells = problem, accuracy, cells
        self._arguments, self._smooth = _arguments(problem), True
        self._refined = with_best_weights(problem, self._arguments)
        self.levels: list[Level] = []
        self._best: Limit | None = None  # of the grids since the data were last seen unresolved
        self._stalled, self._may_have_layer = 0, True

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
                if isinstance(error, IllPosedError) and self.problem._equivalent:
                    raise  # a coarse grid can hide that the equation has no solution
                obstacle = f"the solve on a grid of shape {shape} failed ({error})"
                break
            if max(shape) <= LEAST_CELLS[grid.ndim - 1]:
                continue
            # The survey of the data costs as much as a solve, so it waits for a likely end.
            limit = self._tableau.limit(smooth=self._smooth)
            self._note_progress(limit)
            self._may_have_layer = len(self.levels) < COMPARED or limit.unresolved > 0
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
        unseen, smooth, _ = self._survey
        if smooth != self._smooth or unseen > self.accuracy / 2:
            self._smooth, self._best = smooth, None
        limit = self._tableau.limit(smooth=smooth)
        if self._best is not None and self._has_stalled():
            limit = self._best
        blind = unseen * limit.size if math.isfinite(unseen) else math.inf
        return attrs.evolve(limit, truncation=limit.truncation + blind)

    def _note_progress(self, limit: Limit) -> None:
        """Keep the best limit, and count the grids since the error last fell by much."""
        best = self._best
        if (
            best is None
            or limit.error < 0.7 * best.error
            or limit.unresolved > best.error
            or np.abs(limit.u - best.u).max() > limit.error + best.error  # the best was wrong
        ):
            self._best, self._stalled = limit, 0
        elif self.finest.grid.size > SETTLED or not callable(self.problem.system.data.exterior):
            self._stalled += 1

    def _has_stalled(self) -> bool:
        """Tell whether a small error has stopped falling."""
        best, patience = self._best, STALLED if self._smooth else 2 * STALLED
        small = best is not None and best.error <= NEAR_ROUNDING * best.size
        return small and self._stalled >= patience

    def _is_met(self, limit: Limit) -> bool:
        return limit.error <= self.accuracy * limit.size

    def _is_rounded(self, limit: Limit) -> bool:
        """Tell whether the error has come down to a noise that is too large."""
        noisy = limit.noise > self.accuracy * limit.size
        rest = limit.error - limit.noise
        return (len(self.levels) > 4 and noisy and rest < 30 * limit.noise) or self._has_stalled()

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
        if self.limit.unresolved > self.accuracy * self.limit.size:
            return (
                "the solution has a layer or a singularity that is much finer than the grids, as "
                "happens with a tiny diffusion coefficient, or where good conductors touch at a "
                "point"
            )
        if self._survey.smooth and self.limit.order > 3:
            return "the solutions converge, but need finer grids"
        order = self.limit.order
        pace = f"converge at about order {order:.1f}" if 0 < order < 3 else "show no steady order"
        return f"the solutions {pace}, as happens with jumps, corners, regions and singular kernels"

    def _add_level(self, shape: tuple[int, ...]) -> None:
        move, own = Regridding(self.problem.grid, shape), shape == self.problem.grid.shape
        written = self._refined if own else move.rebuild(self._refined)
        problem = written._equivalent or written  # what an equation of the first kind is solved as
        system, tol = problem.__steady_system__, 1e-3 * self.accuracy
        if self.levels:  # a residual below rounding would only cost a second solve
            size = self.finest.grid.norm(self.finest.u)
            tol = max(tol, min(EPS * system.A.scale * size / system.reference, 1e-6))
        solution = problem.solve(AutomaticSolver(tol=tol))
        share = 0.03 * self.accuracy
        if system.A.facts.order and self._may_have_layer:
            share = min(share, FAINT)
        u, noise = _polished(system, solution, share)
        if written is not problem:
            noise += rounding_from_differences(written.grid, u)
        self.finest, self._finest_problem = solution, written
        steps, grid = _steps(system, u), self.problem.grid
        largest = steps.max(keepdims=True)  # any step matters if u has to be interpolated
        near = _at_nodes(steps, grid) if self.cells[0] == grid.shape[0] - 1 else largest
        self.levels.append(
            Level(1 / (shape[0] - 1), _at_nodes(u, grid), noise, near, largest.item())
        )
        self._tableau = Tableau(self.levels, self._compression(problem))
        vars(self).pop("_survey", None)

    def _compression(self, problem: "Problem") -> float:
        """Return the error from compressing a general kernel, which is the same on every grid."""
        kernels = [value for _, _, value in self._arguments if isinstance(value, Kernel)]
        tolerances = [term.kernel.tolerance for kernel in kernels for term in split(kernel)[2]]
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
        system, limit, finest = self.problem.system, self.limit, self._finest_problem
        if finest._equivalent:
            slope = finest._equivalent.kernel
            check_first_kind(finest.system, finest.local_operator, self.finest.u, slope)
        domain = system.operator.domain  # an integral in a condition is extrapolated with u
        return attrs.evolve(
            self.finest,
            u=limit.u if domain.has_integrals else system.whole(domain.project(limit.u)),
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
    A, u, plan = system.A, solution.u, Plan(system.A)
    size = float(np.abs(u).max())
    error, floor = math.inf, 8 * EPS * size
    defect = A.defect(system.rhs, system.unknowns(u))
    if system.coercivity is not None:  # not the defect's norm, since it can gather in a corner
        error = 2 * float(np.abs(defect).max()) / system.coercivity
    for attempt in range(4):
        if error <= share * size:
            break
        defect = A.defect(system.rhs, system.unknowns(u)) if attempt else defect
        correction = plan.solve(defect, 1e-3)
        u, before, error = u + correction.u, error, float(np.abs(correction.u).max())
        if attempt and error > 0.3 * before:  # the corrections are themselves rounding errors
            break
    return u, error + floor


def _steps(system: LinearSystem, u: Array) -> Array:
    """Return the largest difference of u to a neighbour, if the equation is a differential one."""
    steps, domain = np.zeros(u.shape), system.operator.domain
    for axis in range(u.ndim) if system.A.facts.order else ():
        low, high = on_axis(axis, slice(-1)), on_axis(axis, slice(1, None))
        step = np.abs(u[high] - u[low])
        step *= domain.unknown[low] & domain.unknown[high]  # boundary data may jump
        for side in (low, high):
            np.maximum(steps[side], step, out=steps[side])
    return steps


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
