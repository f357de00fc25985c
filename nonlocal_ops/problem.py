"""The equation ``local(u) + λ G(u) = f``."""

import contextlib
import sys
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from ._base import checks, guesses
from ._base.arrays import Array, read_only
from ._base.objects import Cached, brief, lazy, pickles
from .analysis.continuum import solve_continuum
from .analysis.report import Analysis, analyze
from .errors import IllPosedError
from .kernels.base import Kernel, is_kernel
from .operators.algebra import Sum, restricted
from .operators.base import Operator, is_grid
from .operators.diagonal import Multiplication
from .operators.extensions import ExtensionOperator, as_padding, zero_outside
from .operators.laplacian import FiniteDifferenceLaplacian
from .operators.nonlocal_operator import NonlocalOperator
from .operators.quadrature import end_corrected
from .solvers.automatic import AutomaticSolver
from .solvers.base import Solver
from .solvers.first_kind import check_first_kind, naming_regularisation, second_kind
from .solvers.problem_data import check_extension, check_exterior, problem_data
from .solvers.rim import with_slivers
from .solvers.solution import Solution
from .solvers.supersolution import PoissonSupersolution
from .solvers.system import LinearSystem
from .space.conditions import Data
from .space.grid import Field, Grid
from .space.labelled import lazy_if_too_large
from .space.stacked import StackedDomain
from .theory.drift import check_drift
from .theory.free_constants import warn_of_a_rotation
from .theory.spikes import check_spikes


def _optional(kind: type, example: str) -> Any:
    validator = checks.field_check(checks.instance, kind, example, optional=True)
    return attrs.field(default=None, kw_only=True, validator=validator)


@guesses.answered(guesses.OF_A_PROBLEM)
@attrs.frozen(slots=False, eq=False, repr=False)
class Problem(Cached):
    """The equation ``local(u) + λ G(u) = f``.

    By default it is ``-Δu + λ G(u) = f``, with ``u = 0`` on the boundary.
    A problem is immutable and keeps copies of its arrays. Derive another with `attrs.evolve`.

    Parameters
    ----------
    grid : Grid
    source : float, array or callable
        ``f``: a number, a grid-shaped array, or a function of the coordinates. A Dask array gives
        a Dask array as the solution. If `local` is a `BlockOperator`, the problem is a linear
        system: it takes a list with one source for each field, and no `kernel`.
    kernel : Kernel, optional
        The kernel of ``G(u)(x) = ∫ K(x, y) E(u)(y) dy``. Without one there is no nonlocal term.
        In a Fredholm equation on a level set, the cells on the rim count by their covered part,
        although `operator` and `NonlocalOperator` count whole cells.
    lam : float, array or callable
        ``λ``, of either sign.
    extension : ExtensionOperator or sequence
        The padding ``E`` of `kernel`, or one padding per axis. It does not reach into `local`.
    exterior : float or callable, optional
        The values of ``u`` outside the domain, for every nonlocal term. They take the place of
        the zeros of zero padding. In an `Evolution` the function may take the time after the
        coordinates. A linear system takes a list with one entry for each field.
    local : Operator, optional
        It carries the boundary conditions. The default is ``-FiniteDifferenceLaplacian(grid)``.
    solver : Solver, optional
        The solver that `solve` uses when given none.

    Examples
    --------
    >>> from nonlocal_ops import GaussianKernel
    >>> problem = Problem(Grid(257), 1.0, kernel=GaussianKernel(0.1), lam=100.0)
    >>> print(f"{problem.solve().u[128]:.6f}")
    0.010012
    """

    grid: Grid = attrs.field(validator=is_grid)
    source: Any
    kernel: Kernel | None = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(is_kernel)
    )
    lam: Field = attrs.field(default=1.0, kw_only=True)
    extension: ExtensionOperator = attrs.field(
        default=zero_outside, kw_only=True, converter=as_padding
    )
    exterior: Data | Sequence[Data | None] | None = attrs.field(default=None, kw_only=True)
    local: Operator | None = _optional(Operator, "-FiniteDifferenceLaplacian(grid)")
    solver: Solver | None = _optional(Solver, "GMRESSolver()")

    @lazy
    def local_operator(self) -> Sum:
        """`local`, or its default ``-Δ``; not part of the stable interface."""
        return 1.0 * self.local if self.local else -FiniteDifferenceLaplacian(self.grid)

    @lazy
    def nonlocal_term(self) -> Operator | None:
        """``λ G``, or `None` without a kernel; not part of the stable interface."""
        if self._G is None:
            return None
        G: Operator = self._G
        if self.local_operator.facts().order == 4:  # match the quadrature to the differences
            G = end_corrected(self._G, self.local_operator.domain)
        lam = self._lam
        return lam * G if isinstance(lam, float) else Multiplication(self.grid, lam) @ G

    @property
    def operator(self) -> Operator:
        """``A = local + λ G``, under the homogeneous boundary conditions."""
        return self.system.operator

    @lazy
    def system(self) -> LinearSystem:
        """``A u = f`` as the built-in solvers see it; not part of the stable interface."""
        local, term = self.local_operator, self.nonlocal_term
        A = local if term is None else local + term
        return LinearSystem(A, self._source, problem_data(A, local, self.exterior))

    @lazy
    def __steady_system__(self) -> LinearSystem:
        """`system`, with what a Fredholm equation on a region takes from its own solution."""
        if self._G is None or self.nonlocal_term is None:
            return self.system
        return with_slivers(self.system, self.local_operator, self._G, self.nonlocal_term)

    @guesses.answered(guesses.OF_SOLVE)
    def solve(self, solver: Solver | None = None, *, initial: Field | None = None) -> Solution:
        """Return the solution, by `solver`, the problem's own, or the fastest valid one.

        A Volterra equation of the first kind is differentiated first. The solution's `problem`
        and `residual` are then those of the resulting equation of the second kind.

        Parameters
        ----------
        solver : Solver, optional
            To set a tolerance, pass ``AutomaticSolver(tol=...)``.
        initial : float, array or callable, optional
            A first guess.

        Raises
        ------
        IllPosedError
            If the problem has no solution or many.
        ConvergenceError
            If the tolerance is not met; the error carries the last iterate.
        """
        chosen = next(s for s in (solver, self.solver, AutomaticSolver()) if s is not None)
        checks.instance(chosen, "solver", Solver, "GMRESSolver()")
        start = None if initial is None else self._first_guess(initial)
        solved = self._equivalent or self
        with naming_regularisation(solved.local_operator):
            solution = chosen.solve(solved, start)
        checks.instance(
            solution,
            f"what {type(chosen).__name__}.solve returns",
            Solution,
            "self.finish(problem, u)",
        )
        if solution.converged:
            slope = None if solved is self else solved.kernel
            check_first_kind(self.system, self.local_operator, solution.u, slope)
            warn_of_a_rotation(self.system.A, solution.u)
        A = self.system.A  # a differential operator smooths out the error beside a seam
        if self.system.in_memory and self.exterior is None and not A.facts.order:
            A.warn_of_a_seam(solution.u)
        return solution

    def solve_continuum(self, accuracy: float = 1e-8) -> Solution:
        """Return the solution of the continuous equation, at the nodes of the problem's grid.

        The problem is built and solved on finer grids, and the results are extrapolated to zero
        spacing, as far as their observed order allows. So its data must be numbers or functions.
        An operator of your own is built again by its ``__init__``, from the attributes that have
        the names of its arguments. The solver is always the automatic one.

        Parameters
        ----------
        accuracy : float
            The error allowed at any node, as a share of ``max |u|``.

        Returns
        -------
        Solution
            Its `discretization_error` is at most ``accuracy · max |u|``. That is a cautious
            estimate and no proof: a feature of the data can be too narrow to be found. Its
            `residual`, `iterations` and `history` are those of the solve on the finest grid.

        Raises
        ------
        ConvergenceError
            If the problem is too rough, or rounding errors too large. The error's `solution` is
            the best result, with the `discretization_error` that was reached.
        ValueError
            If the problem holds arrays, or an operator that cannot be built on another grid.

        Examples
        --------
        >>> from nonlocal_ops import GaussianKernel
        >>> problem = Problem(Grid(17), 1.0, kernel=GaussianKernel(0.1), lam=100.0)
        >>> print(f"{problem.solve_continuum(1e-10).u[8]:.12f}")
        0.010011565475
        """
        if self.__fields:
            raise ValueError(
                "solve_continuum handles one field, and this problem is a linear system; estimate "
                "its error with refinement_study"
            )
        return solve_continuum(self, accuracy)

    def supersolution(self) -> Array:
        """Return ``w``, the solution without the nonlocal term."""
        return np.asarray(PoissonSupersolution().solve(self).u)

    def defect(self, u: ArrayLike) -> Array:
        """Return the array ``f - A u`` on the unknowns, with the problem's boundary data in u."""
        return self.system.A.defect(self.__steady_system__.rhs, self.system.unknowns(u))

    def residual(self, u: ArrayLike) -> float:
        """Return ``‖f - A u‖ / ‖f‖`` over the unknowns."""
        return self.system.A.norm(self.defect(u)) / self.__steady_system__.reference

    def energy(self, u: ArrayLike) -> float:
        """Return ``J(u) = ½ ⟨A u, u⟩ - ⟨f, u⟩``; boundary data enter through f."""
        v = self.system.unknowns(u)
        return self.system.A.domain.inner(
            0.5 * self.system.A.multiply(v) - self.__steady_system__.rhs, v
        )

    def gradient(self, u: ArrayLike) -> Array:
        """Return ``∇J(u) = ½ (A + A*) u - f``, in which an uneven kernel appears as ``K_s``."""
        A, v = self.system.A, self.system.unknowns(u)
        image = A.multiply(v) if A.is_self_adjoint else (A.multiply(v) + A.star.multiply(v)) / 2
        return image - self.__steady_system__.rhs

    def analyze(self) -> Analysis:
        """Return which of the paper's hypotheses and conclusions hold for this problem."""
        return analyze(self.system, self.local_operator, self._G, self._lam)

    # The rest reads and checks the inputs.

    def __attrs_post_init__(self) -> None:
        # Numbers and functions stay as given, so that the problem can move to another grid.
        local = self.local_operator
        if local.grid != self.grid or local.range_grid != self.grid:
            raise ValueError(f"local acts on {local.grid}; build it on the problem's {self.grid}")
        if self.__fields and self.kernel is not None:
            raise ValueError(
                "kernel must be None when local is a BlockOperator; put NonlocalOperator(grid, "
                "kernel) into the entries that it belongs to"
            )
        f = self._source
        source = tuple(map(_kept, self.source, f)) if self.__fields else _kept(self.source, f)
        vars(self).update(source=source, lam=_kept(self.lam, self._lam))
        if isinstance(self.exterior, list):
            vars(self)["exterior"] = tuple(self.exterior)
        if local.structure.hides_conditions:
            raise ValueError(
                "local holds a product that does not preserve its factor's boundary conditions; "
                "conditions pass through sums, scalings and products with Multiplication"
            )
        parts = restricted(local).fields if self.__fields else [local.structure]
        for part in parts:
            check_drift(part)
        system = self.system  # every input is read now, and a bad one is reported here
        if system.in_memory:
            for part, f in zip(parts, system.source.reshape(-1, *self.grid.shape), strict=True):
                check_spikes(part, f)
        if self.exterior is not None:
            check_exterior(system, has_kernel=self.kernel is not None)
        with contextlib.suppress(IllPosedError, ValueError):  # these concern only a steady solve
            self._equivalent  # noqa: B018
        if self.kernel is None:
            check_extension(self.extension, local)
        if self.kernel is None and (np.ndim(self._lam) or self._lam not in (0, 1)):
            checks.warn(
                "lam has no effect, since there is no kernel; pass kernel=..., or add a local term "
                "λ u with local=-FiniteDifferenceLaplacian(grid) + Multiplication(grid, lam)"
            )

    @lazy
    def _equivalent(self) -> "Problem | None":
        """The equation of the second kind to solve instead, if this one is of the first."""
        arguments = second_kind(self.system, self.local_operator, self._G, self._lam)
        return Problem(self.grid, **arguments) if arguments else None

    def _first_guess(self, initial: Field) -> Array:
        if not self.system.in_memory:
            raise ValueError("initial must be None when source is a Dask array")
        if self.__fields and np.isscalar(initial):
            return self.__fields.sample([initial] * self.__fields.shape[0], "initial")
        if self.__fields:
            return self.__fields.sample(getattr(initial, "u", initial), "initial")
        return self.grid.sample(initial, "initial")

    @property
    def __fields(self) -> StackedDomain | None:
        """The domain of the fields, if the problem is a linear system."""
        domain = self.local_operator.domain
        return domain if isinstance(domain, StackedDomain) else None

    @lazy
    def _source(self) -> Any:
        dask = sys.modules.get("dask.array")
        if self.__fields:
            entries = self.__fields.entries(self.source, "source")
            if dask and any(isinstance(entry, dask.Array) for entry in entries):
                raise ValueError("a linear system is solved in memory; pass source.compute()")
            return read_only(self.__fields.sample(entries, "source"))
        vars(self)["source"] = lazy_if_too_large(self.source, self.grid, "source")
        if dask is None or not isinstance(self.source, dask.Array):
            return read_only(self.grid.sample(self.source, "source"))
        checks.real_array(np.zeros(0, self.source.dtype), "source")
        if self.source.shape != self.grid.shape:
            raise ValueError(
                f"source has shape {self.source.shape}, but the grid {self.grid.shape}"
            )
        plain = np.zeros((0,) * self.grid.ndim, self.source.dtype)
        return self.source.map_blocks(_without_mask, meta=plain)

    @lazy
    def _lam(self) -> float | Array:
        if callable(self.lam) or np.ndim(self.lam):
            return read_only(self.grid.sample(self.lam, "lam"))
        return checks.number(self.lam, "lam")

    @lazy
    def _G(self) -> NonlocalOperator | None:
        return (
            None
            if self.kernel is None
            else NonlocalOperator(self.grid, self.kernel, self.extension)
        )

    def __repr__(self) -> str:
        parts = [repr(self.grid), f"source={brief(self.source)}"]
        if self._G is not None:
            kernel, extension = self._G.as_built.values()
            parts += [f"kernel={kernel!r}", f"lam={brief(self.lam)}", f"extension={extension!r}"]
        if self.exterior is not None:
            parts.append(f"exterior={brief(self.exterior)}")
        if self.local is not None:
            parts.append(f"local={self.local!r}".replace(repr(self.grid), "grid"))
        return f"Problem({', '.join(parts)})"

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | (self._G.as_built if self._G else {})
        for name, values in (("source", self._source), ("lam", self._lam)):
            if (callable(state[name]) or self.__fields) and not pickles(state[name]):
                state[name] = values
        return state


def _kept(given: Field, values: float | Array) -> Field:
    """Return a number or a function as it was given, and else the problem's own copy."""
    return given if callable(given) or not np.ndim(given) else values


def _without_mask(block: Array) -> Array:
    """Return a block of a Dask source as a plain array, unless some of it is masked."""
    if np.ma.is_masked(block):
        raise ValueError("source has masked entries; fill them first, with dask.array.ma.filled")
    return np.ma.getdata(block)
