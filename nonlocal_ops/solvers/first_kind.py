"""Equations of the first kind, ``λ G u = f``, which have no term outside the integral.

G smooths, so solving amplifies whatever is rough in f, and many sources have no solution.

For a Volterra kernel the trapezoid rule says nothing of u at the start of the interval, so its
matrix is singular. Differentiating gives ``K(x, x) u + ∫ ∂K/∂x u dy = (f / λ)'``, which is of the
second kind. It forgets ``f(a)``, so its solution is checked against the original equation.
"""

import contextlib
from collections.abc import Iterator
from typing import TypedDict

import numpy as np
import scipy.ndimage

from .._base import checks
from .._base.arrays import EPS, Array
from ..errors import ConvergenceError, IllPosedError
from ..kernels.base import Kernel
from ..kernels.product import is_one_sided
from ..kernels.volterra import VolterraKernel, differentiated
from ..operators.adjoint import Adjoint
from ..operators.algebra import Product, Sum
from ..operators.base import Operator
from ..operators.diagonal import Multiplication
from ..operators.nonlocal_operator import NonlocalOperator
from ..space.grid import Grid
from .system import LinearSystem

ROUGH = 0.2  # of u's norm; white noise has 0.5 in its rough part, and a wave on 6 nodes has 0.06
FEWEST = 9  # nodes along an axis; on fewer, a smooth function can look rough
DAMPED = 0.1  # an operator amplifies noise if it damps the rough part to this share of its norm
EDGE = 6.0  # at an integrable singularity, u on the edge is below this many times u beside it
MISFIT = 0.05  # the largest defect of the original equation that passes, as a share of max |f|
REGULARISE = (
    "Tikhonov regularisation gives a stable approximation: with G the whole integral operator, "
    "solve Problem(grid, G.adjoint() @ f, local=G.adjoint() @ G + alpha * Identity(grid)), and "
    "raise alpha > 0 until G @ u - f is as large as the error in f"
)


class SecondKind(TypedDict):
    """The arguments of a `Problem`."""

    source: Array
    kernel: Kernel
    local: Operator


def second_kind(
    system: LinearSystem, local: Sum, G: Operator | None, lam: float | Array
) -> SecondKind | None:
    """Return the equivalent problem, if ``local + λ G`` is a Volterra integral and nothing else."""
    grid = system.grid
    if grid.ndim > 1 or not system.in_memory:
        return None
    if G is None and len(local.live_terms) == 1:  # the integral was passed as the local part
        ((lam, term),) = local.live_terms
        G = term.operator
    elif G is not None and local.facts().norm:
        return None
    if not isinstance(G, NonlocalOperator):
        return None
    given = G.as_built["kernel"]
    if not is_one_sided(given):
        return None
    if system.operator.domain.has_conditions:
        raise IllPosedError(
            "this is a Volterra equation of the first kind, which determines u at both ends and "
            "so takes no boundary conditions; use local=0 * Identity(grid)"
        )
    plain = grid.region is None and G._lattice.vanishes and np.all(lam)
    if not plain or (parts := differentiated(given, grid)) is None:
        raise IllPosedError(
            "this is a Volterra equation of the first kind, which is solved by differentiating it. "
            "That needs a whole interval with zero padding, a lam that is nowhere zero, and a "
            "kernel whose terms all integrate over the same side"
        )
    (diagonal, a, kernel), f = parts, system.load / lam
    if not np.isfinite(diagonal).all():
        raise IllPosedError(
            "this equation of the first kind has a singular kernel, as Abel's has, so its solution "
            "is a fractional derivative of the source. For (x - y)^-p, apply the VolterraKernel of "
            "(x - y)^(p - 1) sin(π p) / π to the source, and differentiate the result"
        )
    if not ((diagonal > 0).all() or (diagonal < 0).all()):
        raise IllPosedError(
            "this equation of the first kind has a kernel that vanishes at y = x, so its solution "
            "depends on higher derivatives of the source. Differentiate the equation until "
            "K(x, x) is not zero, and solve that"
        )
    start, inwards = (-1, f[::-1]) if kernel.above else (0, f)
    steps, offset = np.abs(np.diff(inwards)), _offset(system, inwards)
    if abs(f[start]) > 0.1 * steps.max() or offset > max(0.1 * steps[0], 1e-6 * np.abs(f).max()):
        raise IllPosedError(f"no solution exists: {_must_vanish(grid.axes[0][start])}")
    source = np.gradient(f, *grid.spacing, edge_order=2)
    return {"source": source, "kernel": kernel, "local": Multiplication(grid, a)}


def rounding_from_differences(grid: Grid, u: Array) -> float:
    """Estimate the error in u from differentiating a source whose values and nodes are rounded."""
    (x,), (h,) = grid.axes, grid.spacing
    return float(EPS * np.abs(x).max() * np.abs(u).max() / (2 * h))


def _offset(system: LinearSystem, f: Array) -> float:
    """Return ``|f[0]|``, or 0 if rounding or the noise in the first values explains it."""
    if system.data.has_exterior:  # f holds the error of the integral over the exterior
        return 0.0
    first = f[:12]
    noise = min(np.abs(np.diff(first, k)).max() / 2**k for k in range(1, min(len(first), 5)))
    return float(abs(f[0])) if abs(f[0]) > 10 * noise + 1e-14 * np.abs(f).max() else 0.0


def _must_vanish(x: float) -> str:
    return (
        f"at x = {x:g} the integral is over an empty interval, so in an equation of the first "
        "kind the source must be zero there. If its value there is an error in the data, "
        "subtract it"
    )


def _has_only_integrals(local: Sum) -> bool:
    """Tell whether the local part is zero, or consists of integral operators itself."""
    return not local.facts().order and (_is_integral(local) or not local.facts().norm)


def _is_integral(operator: Operator) -> bool:
    if isinstance(operator, Sum):
        return all(_is_integral(term.operator) for _, term in operator.live_terms)
    if isinstance(operator, Product):
        return _is_integral(operator.left.operator) or _is_integral(operator.right.operator)
    if isinstance(operator, Adjoint):
        return _is_integral(operator.original)
    return isinstance(operator, NonlocalOperator)


@contextlib.contextmanager
def naming_regularisation(local: Sum) -> Iterator[None]:
    """Add the cause and the remedy to a solver's failure on an equation of the first kind."""
    try:
        yield
    except (IllPosedError, ConvergenceError) as error:
        if _has_only_integrals(local):
            note = f"An equation of the first kind is ill posed. {REGULARISE}"
            if local.grid.ndim == 1:
                note += (
                    ". A Volterra equation needs none, if you give its whole integral as "
                    "kernel=VolterraKernel(...), with local=0 * Identity(grid)"
                )
            error.args = (f"{error.args[0]}. {note}", *error.args[1:])
        raise


def check_first_kind(system: LinearSystem, local: Sum, u: Array, slope: Kernel | None) -> None:
    """Warn if the equation is of the first kind, and u is mostly noise or does not solve it.

    If it was differentiated, `slope` is the kernel that `second_kind` gave.
    """
    if not system.in_memory:
        return
    A, f = system.A, system.load
    if not _has_only_integrals(local):
        # With a tiny term outside a Volterra integral, the trapezoid rule zigzags on a smooth f.
        may_be_volterra = u.ndim == 1 and not (A.facts.order or A.facts.self_adjoint)
        if not may_be_volterra or A.norm(_rough_part(f, 0)) > 0.01 * A.norm(f):
            return
    rough = A.domain.project(max((_rough_part(u, axis) for axis in range(u.ndim)), key=A.norm))
    if (
        A.norm(rough) > ROUGH * A.norm(u)
        and not _is_rough_at_the_edge_alone(system.grid, u, rough)
        and (slope is not None or A.norm(A.multiply(rough)) < DAMPED * A.scale * A.norm(rough))
    ):
        checks.warn(
            "u jumps from node to node. In an equation that is of the first kind, or nearly so, "
            "that is the mark of amplified noise, of a source for which no bounded solution "
            f"exists, or of a grid that is too coarse. If more nodes do not help, {REGULARISE}"
        )
        return
    if not isinstance(slope, VolterraKernel):
        return
    start, inwards = (-1, f[::-1]) if slope.above else (0, f)
    size = np.abs(f).max()
    if _offset(system, inwards) > min(1e-8 * size, abs(inwards[1] - inwards[0])):
        x = system.grid.axes[0][start]
        checks.warn(f"u solves the equation only up to a constant: {_must_vanish(x)}")
    elif _has_jump(f):
        checks.warn(
            "the source jumps between two nodes, and the integral of a bounded u cannot, so u has "
            "a spike there. If the source is only steep, use more nodes; otherwise this equation "
            "of the first kind has no solution until you remove the jump"
        )
    elif (misfit := np.abs(A.defect(f, u)).max()) > MISFIT * size:
        checks.warn(
            f"u misses this equation of the first kind by {misfit / size:.0%} of the source. The "
            "grid does not resolve the kernel or the source; use more nodes"
        )


def _is_rough_at_the_edge_alone(grid: Grid, u: Array, rough: Array) -> bool:
    """Tell whether u has only an integrable singularity there, as the charge on a plate has."""
    inside = np.ones(grid.shape, dtype=bool) if grid.inside is None else grid.inside
    depth = scipy.ndimage.distance_transform_cdt(np.pad(inside, 1))[(slice(1, -1),) * grid.ndim]
    if not (core := depth > 3).any() or grid.norm(core * rough) > ROUGH * grid.norm(core * u):
        return False
    return bool(np.abs(u[depth == 1]).mean() < EDGE * np.abs(u[depth == 2]).mean())


def _has_jump(f: Array) -> bool:
    """Tell whether one of the largest steps of f dwarfs the two steps on each side of it."""
    if len(f) < FEWEST:
        return False
    steps = np.abs(np.diff(f))
    beside = np.maximum.reduce([steps[:-4], steps[1:-3], steps[3:-1], steps[4:]])
    return bool((steps[2:-2] > np.maximum(3 * beside, steps.max() / 2)).any())


def _rough_part(u: Array, axis: int) -> Array:
    """Return what a filter keeps that passes a zigzag whole, and removes a cubic."""
    if u.shape[axis] < FEWEST:
        return np.zeros(u.shape)
    widths = [(2, 2) if a == axis else (0, 0) for a in range(u.ndim)]
    return np.diff(np.pad(u, widths, "reflect"), 4, axis) / 16
