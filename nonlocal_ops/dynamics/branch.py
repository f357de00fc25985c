"""Branches of steady states, as a parameter changes."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from numpy.typing import NDArray

from .._base import checks
from .._base.arrays import Array
from ..errors import ConvergenceError
from ..inverse.monitor import Breakdown
from ..solvers.progress import progress_bar
from .arclength import Curve, Point
from .fields import State
from .reaction import NotFinite
from .semilinear import SemilinearProblem
from .tracer import Stop, Tracer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CANNOT_SWITCH = {
    "Hopf": "a Hopf point, where an oscillation sets in and no steady branch leaves; run an "
    "Evolution near it to see the oscillation",
    "multiple": "a multiple eigenvalue, where several branches may leave; break the symmetry that "
    "causes it, as with Neumann sides in place of periodic ones, or start a new continuation from "
    "the end of an Evolution",
}


@attrs.frozen(eq=False)
class _Rules:
    """What a branch shares with those that leave it."""

    curve: Curve
    max_step: float
    max_points: int
    progress: bool | None


@attrs.frozen(eq=False, repr=False)
class Branch:
    """A curve of solutions of ``A u = f + R(u)``, with its points in the order met.

    Attributes
    ----------
    parameters : ndarray
        The value of p at each point. The folds and the bifurcations are among the points.
    u : ndarray
        ``u[i]`` is the solution at ``parameters[i]``.
    unstable : ndarray of int
        At each point, the number of growing modes of ``u_t = f + R(u) - A u``. A complex pair
        counts twice, and a mode that neither grows nor decays does not count.
    folds : ndarray
        The values of p at which the branch turns back.
    bifurcations : ndarray
        The values of p at which a mode starts or stops growing without a fold, or at which the
        branch meets another.
    reason : str
        Why the branch ends.
    """

    parameters: Array
    u: Array
    unstable: NDArray[np.int_]
    reason: str
    _labels: tuple[str, ...]
    _origins: tuple[Point, ...]
    _rules: _Rules | None

    @property
    def folds(self) -> Array:  # noqa: D102
        return self.parameters[[label == "fold" for label in self._labels]]

    @property
    def bifurcations(self) -> Array:  # noqa: D102
        return self.parameters[[label not in ("", "fold") for label in self._labels]]

    @property
    def _kinds(self) -> tuple[str, ...]:
        return tuple(label for label in self._labels if label not in ("", "fold"))

    def switch(self, index: int, *, side: int = 1) -> "Branch":
        """Follow one side of the branch that leaves ``bifurcations[index]``.

        The new branch starts at that point, in the same interval and with the same keywords. On
        ``side=1`` the largest value of the new mode is positive, and ``side=-1`` is the other.

        Raises
        ------
        ValueError
            If the bifurcation is not simple.
        """
        count = len(self._kinds)
        if not -count <= checks.integer(index, "index", -(2**63)) < count:
            raise IndexError(f"index is {index}, but len(bifurcations) is {count}")
        if side not in (1, -1):
            raise ValueError(f"side must be 1 or -1, got {side!r}")
        if why := CANNOT_SWITCH.get(self._kinds[index]):
            raise ValueError(f"cannot switch at p={self.bifurcations[index]:g}: it is {why}")
        if self._rules is None:
            raise ValueError("cannot switch on a branch that was pickled; run continuation again")
        return _collect(self._rules, lambda t: t.from_bifurcation(self._origins[index], side))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        measure: Callable[[Array], float] | None = None,
        **options: Any,
    ) -> "Axes":
        """Draw the branch against p: stable parts solid, unstable dashed, special points marked.

        Parameters
        ----------
        ax : Axes, optional
            Pass the axes that another branch returned, to draw both in one diagram.
        measure : callable, optional
            Maps u to the number that is drawn. The default is ``max |u|``.
        **options
            Passed to Matplotlib's `plot`, such as `color` and `label`.
        """
        from ..plotting.branches import plot_branch

        return plot_branch(self, ax, measure, options)

    def __reduce__(self) -> tuple[type["Branch"], tuple[object, ...]]:
        results = self.parameters, self.u, self.unstable, self.reason, self._labels
        return Branch, (*results, (), None)  # `build` is seldom a function that can be pickled

    def __repr__(self) -> str:
        counts = f"folds: {len(self.folds)}, bifurcations: {len(self._kinds)}"
        return f"Branch(points: {len(self.parameters)}, {counts}; {self.reason})"


def continuation(
    build: Callable[[float], SemilinearProblem],
    start: float,
    stop: float,
    *,
    initial: State | None = None,
    tol: float = 1e-8,
    max_step: float | None = None,
    max_points: int = 500,
    progress: bool | None = None,
) -> Branch:
    """Follow the solutions of ``build(p)`` from ``p = start`` towards `stop`, round any folds.

    Each step goes along the tangent, and returns to the curve by Newton's method in the plane
    normal to it (pseudo-arclength continuation). The branch ends when it leaves the interval at
    either end, grows without bound, or has `max_points` points. If the equation conserves a mass,
    or its pattern can shift, the branch keeps the mass and the position of its first point.

    Parameters
    ----------
    build : callable
        Maps p to a `SemilinearProblem`, always on the same grid. It is called only within the
        interval. Differences give every derivative, so a `jacobian` serves the first solve only.
    start, stop : float
    initial : float, array or callable, optional
        A guess of the solution at `start`. It defaults to 0.
    tol : float
        The relative residual of each point, from 1e-12 to 1e-5.
    max_step : float, optional
        The most by which a step is to change p, if less than a twentieth of the interval. A change
        of stability can be missed if it is undone within one step, with no sign outside it, or if
        another mode changes the opposite way at the very same p.
    max_points : int
    progress : bool, optional
        Show a progress bar. By default it shows on a terminal, once the run has taken two seconds.

    Raises
    ------
    ConvergenceError
        If there is no solution near `initial`, or the branch cannot be followed further. Like any
        other error that stops the run, and Ctrl-C, it has the branch so far as its `solution`.

    Examples
    --------
    >>> from nonlocal_ops import Grid, Problem
    >>> rod = Problem(Grid(129), 0.0)
    >>> branch = continuation(lambda p: SemilinearProblem(rod, lambda u: p * np.exp(u)), 1, 5)
    >>> print(branch.folds.round(3), branch.unstable[[0, -1]])
    [3.514] [0 1]
    """
    checks.function(build, "build")
    start, stop = checks.number(start, "start"), checks.number(stop, "stop")
    if abs(stop - start) <= 1e-9 * abs(start):
        raise ValueError(f"stop must differ from start in the first nine digits, got {stop!r}")
    if not 1e-12 <= checks.positive(tol, "tol") <= 1e-5:
        raise ValueError(f"tol must lie between 1e-12 and 1e-5, got {tol!r}")
    max_step = math.inf if max_step is None else checks.positive(max_step, "max_step")
    max_points = checks.integer(max_points, "max_points", 1)
    curve = Curve(build, start, stop, tol)

    def walk(tracer: Tracer) -> Iterator[Stop]:
        try:
            u = curve.problem.solve(initial, tol=tol).u
        except ConvergenceError as error:
            raise Breakdown(
                f"no solution was found at start={start:g} ({error}). Give an initial near one, or "
                "start where one is known"
            ) from None
        return tracer.from_solution(curve.fields.sample(u, "initial"), stop - start)

    return _collect(_Rules(curve, max_step, max_points, progress), walk)


def _collect(rules: _Rules, walk: Callable[[Tracer], Iterator[Stop]]) -> Branch:
    """Run a walk, and attach the branch so far to whatever stops it."""
    rules = attrs.evolve(rules, curve=rules.curve.fresh())
    tracer, fields = Tracer(rules.curve, rules.max_step), rules.curve.fields
    rows: list[tuple[float, Array, int, str]] = []
    origins: list[Point] = []

    def branch(reason: str) -> Branch:
        p, u, unstable, labels = zip(*rows, strict=True) if rows else ((),) * 4
        states = np.reshape(u, (-1, *fields.shape[not fields.coupled :]))
        counts = np.array(unstable, int)
        return Branch(np.array(p), states, counts, reason, labels, (*origins,), rules)

    delay = 0 if rules.progress else 2
    try:
        with progress_bar(rules.progress, desc="continuation", unit=" points", delay=delay) as bar:
            for point, kind in itertools.islice(walk(tracer), rules.max_points):
                rows.append((point.p, point.u, point.spectrum.growing, kind))
                origins += [point] * (kind not in ("", "fold"))
                bar.set_postfix(p=point.p, unstable=rows[-1][2], refresh=False)
                bar.update()
    except (Breakdown, NotFinite) as error:
        why = str(error) or "the reaction is NaN or infinite beside the solution"
        where = f"stopped at p={rows[-1][0]:.8g}" if rows else "could not start"
        raise ConvergenceError(f"the continuation {where}: {why}", branch(why)) from None
    except BaseException as error:
        vars(error)["solution"] = branch(f"{type(error).__name__} stopped it")
        raise
    return branch(tracer.reason or f"it has max_points={rules.max_points} points")
