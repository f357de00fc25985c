"""Checks for subclasses. Each returns nothing, or raises an `AssertionError` that explains."""

import inspect
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.ndimage
from numpy.typing import ArrayLike

from ._base import checks
from ._base.arrays import Array, Indices, Map, noise, spread
from ._base.linear import CHEAP_DENSE, lanczos
from ._base.threads import serial_blas
from .kernels.base import ConvolutionKernel, Kernel, RadialKernel
from .kernels.gaussian import GaussianKernel
from .operators.adapter import Adapter
from .operators.base import Hooks, Operator, declared_facts, range_of
from .operators.extensions import ExtensionOperator
from .operators.functions import InverseOperator
from .operators.laplacian import FiniteDifferenceLaplacian
from .operators.lowering import Operand, has_own_boundary_term, structure_of
from .operators.nonlocal_operator import NonlocalOperator
from .operators.resizing import Restriction
from .problem import Problem
from .solvers.base import Solver
from .solvers.direct import DirectSolver
from .solvers.solution import Solution
from .solvers.supersolution import PoissonSupersolution
from .space.boundary_data import BoundaryData
from .space.conditions import Dirichlet
from .space.domain import Domain
from .space.grid import Grid
from .space.stacked import StackedDomain
from .structure import probes
from .structure.base import Structure

__all__ = ["check_extension", "check_kernel", "check_operator", "check_solver"]

# Axes that differ in length and spacing expose swapped axes and forgotten weights.
_GRID = Grid((21, 17), [(0.0, 1.0), (0.0, 0.7)])


def _require(condition: object, subject: object, explanation: str) -> None:
    if not condition:
        raise AssertionError(f"{type(subject).__name__}: {explanation}")


def _close(a: Array, b: ArrayLike, rtol: float) -> bool:
    return bool(np.abs(np.subtract(a, b)).max() <= rtol * max(np.abs(a).max(), np.abs(b).max()))


def _applied(operator: Operator, u: Array) -> Array:
    """Return ``A u``, after checking its shape and type, and that `u` is unchanged."""
    argument = u.copy()
    result = np.array(operator.apply(argument))
    shape = range_of(operator).shape
    _require(np.array_equal(argument, u), operator, "apply changed its argument; work on a copy")
    _require(result.shape == shape, operator, f"apply returned shape {result.shape}, not {shape}")
    finite = result.dtype.kind in "fiu" and np.isfinite(result).all()
    _require(finite, operator, "apply must return finite, real values")
    return result


@serial_blas
def check_operator(operator: Operator, *, rtol: float = 1e-9) -> None:
    """Check an operator's linearity, adjoint, norm bound, and all that it declares.

    A `boundary_term` is tested on the operator's own boundary data, so give it some.

    Parameters
    ----------
    operator : Operator
    rtol : float
        The relative error allowed in each identity.
    """
    checks.instance(operator, "operator", Operator, "MyOperator(grid)")
    if isinstance(operator, InverseOperator):  # it is linear only to its tolerance
        operator = InverseOperator(operator.original, min(operator.tol, rtol / 1e3))
    known = structure_of(operator)
    domain, target = known.domain, known.range
    # An operator that declares conditions is only ever shown functions that meet them.
    u, v = (domain.enforce(noise(domain.shape, seed)) for seed in (1, 2))
    au, av = _applied(operator, u), _applied(operator, v)
    _require(
        _close(au, _applied(operator, u), rtol), operator, "two calls of apply on one array differ"
    )
    _require(
        _close(_applied(operator, 3 * u - 0.5 * v), 3 * au - 0.5 * av, rtol),
        operator,
        "it is not linear: A(3u - v/2) differs from 3 A u - A v / 2",
    )

    adjoint = operator.adjoint()
    _require(isinstance(adjoint, Operator), operator, "adjoint() must return an Operator")
    w = noise(target.shape, 3) if not known.is_square else v
    left, right = target.inner(au, w), domain.inner(u, _applied(adjoint, w))
    _require(
        abs(left - right) <= rtol * target.norm(au) * target.norm(w),
        operator,
        f"the adjoint is wrong: ⟨A u, v⟩ = {left:.9g} but ⟨u, A* v⟩ = {right:.9g}. The inner "
        "product is the trapezoid rule, so A* = W⁻¹ Aᵀ W, with W halved at the boundary nodes",
    )

    def acting(x: Array) -> Array:
        image = _applied(operator, x).astype(float)
        return domain.enforce(image) if known.is_square else image

    x, gain = u / domain.norm(u), 0.0
    for _ in range(30):  # the power method finds a function that A stretches almost most
        image = acting(x)
        gain = target.norm(image)
        x = domain.enforce(_applied(adjoint, image / (gain or 1.0)).astype(float))
        x /= domain.norm(x) or 1.0
    bound = operator.norm_estimate()
    _require(
        gain <= bound * (1 + rtol),
        operator,
        f"norm_estimate() gives {bound:.6g}, but some u has ‖A u‖ = {gain:.6g} ‖u‖",
    )

    if Hooks.of(operator).add_to:
        _require(_close(known.multiply(u), acting(u), rtol), operator, "add_to differs from apply")
    if known.is_square:
        claimed, probed = operator.is_self_adjoint(), probes.is_symmetric(acting, domain)
        _require(
            claimed == probed,
            operator,
            f"is_self_adjoint() says {claimed}, but probes say {probed}",
        )
        _check_declarations(operator, known, acting, rtol)
        if has_own_boundary_term(operator):
            check = _check_boundary_term if domain.grid.region is None else _check_sign_on_a_region
            check(Operand.of(operator), acting, rtol)


def _check_sign_on_a_region(operand: Operand, A: Map, rtol: float) -> None:
    """Test that `boundary_term` cancels, and does not double, the jump of u at the boundary."""
    domain = operand.domain
    if not domain.has_data:
        return
    data = BoundaryData.sample(domain, 0.0)
    term, u = domain.project(operand.boundary_term(data)), np.zeros(domain.shape)
    u.flat[domain.cuts.node] = data.at_cuts
    rim = np.zeros(domain.shape, dtype=bool)
    rim.flat[domain.cuts.node] = True
    nearest = scipy.ndimage.distance_transform_edt(~rim, return_indices=True)[1]
    image, level = rim * A(domain.enforce(u[tuple(nearest)])), A(domain.unknown.astype(float))
    # A term c u that is as strong as the differences would hide the jump.
    hidden = 4 * np.abs(level[~rim]).max(initial=0.0) > np.abs(level[rim]).max(initial=0.0)
    _require(
        hidden or 3 * domain.norm(image - term) >= (1 - rtol) * domain.norm(image + term),
        operand.operator,
        "boundary_term does not fit apply: it has the wrong sign. apply(u) plus "
        "boundary_term(data) must be the operator's action on a u that has those data",
    )


def _check_boundary_term(operand: Operand, A: Map, rtol: float) -> None:
    """Test that `apply` and `boundary_term` together treat the nodes beside a side like others."""
    operator, domain, grid = operand.operator, operand.domain, operand.domain.grid
    if not domain.has_conditions:
        ones = None if all(grid.__periodic__) else Dirichlet(1.0)
        data = BoundaryData.sample(Domain.of(grid, ones))
        term, image = domain.project(operand.boundary_term(data)), A(data.values)
        _require(
            _close(data.domain.enforce(term), data.domain.enforce(image), rtol),
            operator,
            "it has no conditions, so boundary_term(data) must equal apply(data.values)",
        )
    if not domain.has_data or min(grid.shape) < 9:
        return
    data = BoundaryData.sample(domain, 0.0)
    term, reach = operand.boundary_term(data), 5 if operand.structure.facts.order == 4 else 1
    level = A(domain.enforce(np.ones(grid.shape)))
    for axis, end, values in (*data.fixed, *data.fluxes):
        first = int(domain.sides[axis][end].fixes_value)
        nodes = np.arange(grid.shape[axis])[:: 1 + 2 * end]
        depth = spread(nodes, axis, grid.ndim)
        # The line starts where the data are largest, but keeps clear of the other sides.
        middle = np.abs(values[(slice(3, -3),) * (grid.ndim - 1)])
        across = [3 + int(i) for i in np.unravel_index(middle.argmax(), middle.shape)]
        line: tuple[int | Indices, ...] = (*across[:axis], nodes[first:][:6], *across[axis:])
        # Smooth functions that meet the condition. Only one need pass, which allows for a drift,
        # or for a term c u, that is as strong as the differences.
        misfits = []
        for profile in [depth**0, 1 - depth] if first else [-depth * grid.spacing[axis]]:
            u = domain.project(np.expand_dims(values, axis) * profile)
            image, given = A(u), term[line][0]
            inner = (image + term)[line][2:]
            needed = 3 * inner[0] - 2 * inner[1] - image[line][0]
            # A rough coefficient, or an integral, makes the image less smooth.
            distant = abs(A(u * (depth > first + reach))[line][0])
            slack = 6 * (np.abs(np.diff(inner, 2)).max() + distant) + rtol * np.abs(image).max()
            slack += np.abs(level[line][2:]).max() * np.abs(u[line][:2]).max() / 2
            if abs(needed - given) <= 0.25 * max(abs(needed), abs(given)) + slack:
                break
            misfits.append((given, needed))
        else:
            raise AssertionError(
                f"{type(operator).__name__}: boundary_term does not fit apply on the "
                f"{'high' if end else 'low'} side of axis {axis}: it gives {misfits[0][0]:.4g} at "
                f"the first unknown, where about {misfits[0][1]:.4g} is needed. apply(u) plus "
                "boundary_term(data) must be the operator's action on a u that has those data"
            )


def _last_parameter(method: Callable[..., object]) -> str:
    return list(inspect.signature(method).parameters)[-1]


def _check_declarations(operator: Operator, known: Structure, A: Map, rtol: float) -> None:
    """Test the facts and the symbol: on the whole matrix if it is small, and else on samples."""
    domain, kind, hooks = known.domain, type(operator), Hooks.of(operator)
    if (facts := declared_facts(operator)) is None:
        for method, default, used in (
            (kind.facts, Operator.facts, None),
            (kind.symbol, Operator.symbol, hooks.symbol),
            (kind.boundary_term, Operator.boundary_term, hooks.boundary_term),
        ):
            written = inspect.isfunction(method) and method is not default
            meant = written and _last_parameter(method) == _last_parameter(default)
            _require(
                used or not meant,
                operator,
                f"{default.__name__} counts only if facts() returns Facts",
            )
        return
    if isinstance(known, Adapter):
        exact = known.exact_symbol()
    elif isinstance(domain, StackedDomain):
        exact = None
    else:
        symbol = known.symbol(domain.basis)
        exact = symbol if symbol.exact and domain.grid.region is None else None
    false_claim = probes.false_claim(A, domain, facts, exact)
    _require(false_claim is None, operator, str(false_claim))

    def on_vector(x: Array) -> Array:
        return domain.pack(A(domain.unpack(x)))

    n = domain.size
    columns = np.arange(n) if n <= CHEAP_DENSE else np.random.default_rng(0).choice(n, 24)
    matrix = np.array([on_vector(np.eye(1, n, j)[0]) for j in columns]).T
    size = float(np.abs(matrix).sum(axis=0).max())
    _require(
        not facts.nonnegative or matrix.min() >= -rtol * size,
        operator,
        "it claims to be nonnegative, but its matrix has a negative entry",
    )
    if n <= CHEAP_DENSE:
        symmetric = (matrix + matrix.T) / 2
        form = np.linalg.eigvalsh(symmetric)
        _require(
            np.linalg.norm(matrix, 2) <= facts.norm + rtol * size, operator, "its norm is false"
        )
        if facts.gap and domain.holds_constants:
            others = scipy.linalg.null_space(domain.pack(np.ones(domain.grid.shape))[None])
            gap = np.abs(np.linalg.eigvalsh(others.T @ symmetric @ others)).min()
            _require(facts.gap <= gap + rtol * size, operator, f"its gap is only {gap:.6g}")
    else:  # Ritz values are values of the form, so they can refute a bound
        adjoint = known.adjoint()
        form = lanczos(
            lambda x: (on_vector(x) + domain.pack(adjoint.multiply(domain.unpack(x)))) / 2,
            noise([n]),
            60,
        )
    _require(
        facts.lower - rtol * size <= form[0] and form[-1] <= facts.upper + rtol * size,
        operator,
        f"it claims lower={facts.lower:.6g} and upper={facts.upper:.6g}, but ⟨A u, u⟩ / ‖u‖² "
        f"ranges from {form[0]:.6g} to {form[-1]:.6g}",
    )
    if (sign := facts.off_diagonal) is not None:
        matrix[columns, np.arange(len(columns))] = 0.0
        wrong = (-sign * matrix if sign else np.abs(matrix)).max()
        _require(wrong <= rtol * size, operator, f"an entry contradicts off_diagonal={sign}")


def check_kernel(kernel: Kernel, grid: Grid | None = None) -> None:
    """Check that a kernel broadcasts, acts point by point, and is what its base class declares.

    Its `NonlocalOperator` must integrate the kernel's formula, and goes through `check_operator`.

    Parameters
    ----------
    kernel : Kernel
    grid : Grid, optional
        Where to try it. The default is a small 2-D box of about unit size.
    """
    checks.instance(kernel, "kernel", Kernel, "MyKernel()")
    grid = grid or _GRID
    low, high = np.array(grid.bounds).T
    rng = np.random.default_rng(0)
    x = rng.uniform(low, high, (12, grid.ndim))
    y = np.clip(x + (high - low) * noise(x.shape) * np.geomspace(1e-3, 0.5, 12)[:, None], low, high)
    x, y = x[:, None], y[None, :11]

    def values(p: Array, q: Array) -> Array:
        shape, before = np.broadcast_shapes(p.shape, q.shape)[:-1], (p.copy(), q.copy())
        try:
            result = checks.broadcast_result(kernel.evaluate(*before), shape, "evaluate(x, y)")
        except (ValueError, TypeError, IndexError) as error:
            hint = "points come as broadcastable arrays, with the coordinates on the last axis"
            raise AssertionError(f"{type(kernel).__name__}: {error} ({hint})") from error
        _require(all(map(np.array_equal, before, (p, q))), kernel, "evaluate changed its arguments")
        return result

    table = values(x, y)
    singly = np.array([[values(p[None], q[None, None]).item() for q in y[0]] for p in x])
    _require(
        _close(table, singly, 1e-10),
        kernel,
        "a value depends on the other points in the call; reduce over the last axis only",
    )
    if isinstance(kernel, ConvolutionKernel):
        shifted = "evaluate(x, y) differs from at(x - y), so it is not a convolution kernel"
        _require(_close(table, kernel.at(x - y), 1e-10), kernel, shifted)
        short = kernel.reach is not None and kernel._outlives(kernel.reach, grid.ndim)
        _require(
            not short, kernel, f"it is not zero beyond the reach={kernel.reach} that it declares"
        )
    if isinstance(kernel, RadialKernel):
        radial = kernel.profile(np.linalg.norm(x - y, axis=-1))
        _require(
            _close(table, radial, 1e-10),
            kernel,
            "it differs from profile(|x - y|), so it is not radial",
        )
    G = NonlocalOperator(grid, kernel)
    _check_weights(kernel, G)
    check_operator(G)


@checks.quiet()  # the user never sees the functions that are tried
def _check_weights(kernel: Kernel, G: NonlocalOperator) -> None:
    """Compare G at three nodes with the formula's integral on a finer grid.

    A kernel may choose its own weights, so only a gap above the error of any sound rule counts.
    """
    box = Grid(G.grid.shape, G.grid.bounds)
    G = G if G.grid == box else NonlocalOperator(box, kernel)
    ratio = 3 if box.size < 2**18 else 1
    finer = Grid([ratio * (n - 1) + 1 for n in box.shape], box.bounds)
    y = np.stack(np.broadcast_arrays(*finer.coordinates), axis=-1)
    for share in (0.25, 0.5, 0.75):
        node = tuple(round(share * (n - 1)) for n in box.shape)
        x = y[tuple(ratio * i for i in node)].copy()
        steps = np.moveaxis(y - x, -1, 0) / max(box.spacing)
        with np.errstate(all="ignore"):
            row = np.broadcast_to(kernel.evaluate(x, y.copy()), finer.shape)
        # A singular kernel meets only functions that vanish at its singularity.
        base = np.ones(finer.shape) if np.isfinite(row).all() else (steps**2).sum(axis=0)
        for u in (base, *(base * steps)):
            integrand = np.where(np.isfinite(row), row, 0.0) * u
            own = (G @ u[(slice(None, None, ratio),) * box.ndim])[node]
            fine, size = finer.integrate(integrand), finer.integrate(np.abs(integrand))
            variation = sum(np.abs(np.diff(integrand, axis=a)).sum() for a in range(box.ndim))
            slack = 0.1 * size + ratio / 2 * variation * np.prod(finer.spacing)
            _require(
                slack >= size or abs(own - fine) <= slack,
                kernel,
                f"its weights do not belong to its formula: for some u they give G(u) = {own:.4g} "
                f"at x = {x.tolist()}, where the formula's integral is about {fine:.4g}. The "
                "method quadrature_weights, also an inherited one, must follow the formula, and "
                "its weight at the offset j multiplies u(x - j h)",
            )


def check_extension(extension: ExtensionOperator, grid: Grid | None = None) -> None:
    """Check that a padding keeps the box's values, and is one rule at every width.

    Its operators ``E`` and ``G`` then go through `check_operator`.

    Parameters
    ----------
    extension : ExtensionOperator
    grid : Grid, optional
        Where to try it. The default is a small 2-D box.
    """
    checks.instance(extension, "extension", ExtensionOperator, "MyPadding()")
    grid = grid or _GRID
    u, widest = noise(grid.shape), 2 * max(grid.shape) + 3
    try:
        whole = extension.on(grid, widest) @ u
    except (ValueError, TypeError) as error:
        hint = "a padding must fold as often as needed when the kernel is wider than the box"
        raise AssertionError(f"{type(extension).__name__}: {error} ({hint})") from error
    _require(_close(Restriction(grid, widest) @ whole, u, 1e-12), extension, "R E u differs from u")
    for width in (1, 4, widest):
        E = extension.on(grid, width)
        _require(
            _close(
                E @ u, whole[(slice(widest - width, -(widest - width) or None),) * grid.ndim], 1e-12
            ),
            extension,
            f"widths {width} and {widest} disagree; fold must treat each position by itself",
        )
        check_operator(E)
    for axis, line in enumerate(extension._lattice(grid).axes):
        if line.period is not None:
            rows = line.matrix(widest).toarray()
            constant = line.period == 1  # on each side, that is
            parts = (rows[:widest], rows[-widest:]) if constant else (rows,)
            _require(
                all(np.allclose(p[line.period :], p[: -line.period]) for p in parts),
                extension,
                f"fold_period gives {line.period} on axis {axis}, but fold does not repeat so",
            )
    check_operator(NonlocalOperator(grid, GaussianKernel(2 * max(grid.spacing)), extension))


def check_solver(solver: Solver, problem: Problem | None = None, *, rtol: float = 1e-5) -> None:
    """Check a solver against the dense solve, and check that its diagnostics are true.

    Parameters
    ----------
    solver : Solver
    problem : Problem, optional
        A small problem that the solver should handle. By default it gets three self-adjoint,
        definite ones: in 2-D, with boundary data, and with a zero source.
    rtol : float
        The error allowed in u, relative to its largest value.
    """
    checks.instance(solver, "solver", Solver, "MySolver()")
    for case in [problem] if problem else _solver_problems():
        truth = case
        if isinstance(solver, PoissonSupersolution):
            truth = Problem(case.grid, case.source, local=case.local)
        exact = truth.solve(DirectSolver()).u
        solution = solver.solve(case, None)
        _require(
            isinstance(solution, Solution), solver, "solve must return a Solution; use finish()"
        )
        _require(np.shape(solution.u) == exact.shape, solver, "u must have the shape of the grid")
        true = truth.residual(solution.u)
        _require(
            abs(solution.residual - true) <= 0.01 * true + 1e-13,
            solver,
            f"it reports the residual {solution.residual:.3g}, but that of its u is {true:.3g}",
        )
        _require(solution.converged, solver, f"it did not converge on {case!r}")
        _require(
            _close(solution.u, exact, rtol), solver, f"u differs from the dense solve of {case!r}"
        )
        if solution.error_bound is not None:
            error = case.grid.norm(solution.u - exact) - 1e-12 * case.grid.norm(exact)
            _require(
                error <= solution.error_bound, solver, "its error_bound is below the true error"
            )
        guess = exact / 2
        try:
            again = solver.solve(case, guess)
        except ValueError as refusal:  # a solver may decline a first guess, by name
            _require("initial" in str(refusal), solver, f"it fails on a first guess: {refusal}")
            continue
        _require(np.array_equal(guess, exact / 2), solver, "it changed the caller's initial array")
        _require(_close(again.u, exact, rtol), solver, "a first guess changes its answer")


def _solver_problems() -> list[Problem]:
    plane, line, kernel = Grid((11, 9), _GRID.bounds), Grid(13), GaussianKernel(0.15)
    local = -FiniteDifferenceLaplacian(line, Dirichlet(0.1))
    return [
        Problem(plane, lambda x, y: 1 + x * y, kernel=kernel, lam=8.0),
        Problem(line, 2.0, kernel=kernel, lam=3.0, local=local),
        Problem(line, 0.0, kernel=kernel),
    ]
