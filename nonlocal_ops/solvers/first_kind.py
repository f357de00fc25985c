"""A Volterra equation of the first kind, ``λ G u = f``, as one of the second kind.

The trapezoid rule says nothing of u at the start of the interval, so its matrix is singular.
Differentiating gives ``K(x, x) u + ∫ ∂K/∂x u dy = (f / λ)'``, which is well posed.
"""

from typing import Any

import numpy as np

from ..errors import IllPosedError
from ..kernels.volterra import OneSided, differentiated
from ..operators.algebra import Sum
from ..operators.diagonal import Multiplication
from ..operators.nonlocal_operator import NonlocalOperator
from .system import LinearSystem


def second_kind(system: LinearSystem, local: Sum, G: Any, lam: Any) -> dict[str, Any] | None:
    """Return the arguments of the equivalent `Problem`, if ``local + λ G`` is of the first kind."""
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
    if not any(isinstance(term.kernel, OneSided) for term in given._terms()):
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
    (diagonal, kernel), f = parts, system.load / lam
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
    start = -1 if kernel.above else 0
    if abs(f[start]) > 0.1 * np.abs(np.diff(f)).max():
        raise IllPosedError(
            f"no solution exists: at x = {grid.axes[0][start]:g} the integral is over an empty "
            "interval, so in an equation of the first kind the source must be zero there"
        )
    source = np.gradient(f, *grid.spacing, edge_order=2)
    return {"source": source, "kernel": kernel, "local": Multiplication(grid, diagonal)}
