"""How the values of u outside the domain enter a problem."""

from collections.abc import Sequence

import numpy as np

from .._base import checks
from ..operators.adjoint import Adjoint
from ..operators.algebra import Product, Sum
from ..operators.base import Operator, domain_of
from ..operators.block import column_terms
from ..operators.derivative import Derivative
from ..operators.extensions import ExtensionOperator, ZeroPadding, default_padding
from ..operators.functions import Derived
from ..operators.lowering import Operand
from ..space.boundary_data import BoundaryData
from ..space.conditions import number_or_function
from ..space.domain import FREE, Domain
from ..space.exterior_data import ExteriorData
from ..space.stacked import StackedData, StackedDomain
from .system import LinearSystem


def problem_data(A: Sum, local: Sum, exterior: object) -> BoundaryData:
    """Return the boundary data of ``A = local + λ G``, with the `exterior` if there is one."""
    for _, term in local.live_terms:
        inner = term.operator
        while isinstance(inner, Derived):
            inner = inner.original
        if domain_of(inner).has_data and not A.domain.has_data:
            checks.warn(
                f"the boundary data in {term.operator!r} have no effect, since an inverse, a power "
                "or a function has homogeneous conditions; add a term that carries the data, or "
                "subtract a function that has them from u"
            )
    if A.domain.has_data and _has_a_free_adjoint(local):
        checks.warn(
            "the adjoint of a Derivative without conditions is -∂/∂x only away from the ends, so "
            "u has at best first order; write -D in place of D.adjoint()"
        )
    if not isinstance(A.domain, StackedDomain):
        return _field_data(A.domain, local.terms, exterior)
    fields = A.domain.fields
    outside = [None] * len(fields) if exterior is None else A.domain.entries(exterior, "exterior")
    columns = (column_terms(local, j) for j in range(len(fields)))
    return StackedData.of(A.domain, list(map(_field_data, fields, columns, outside)))


def _has_a_free_adjoint(A: Operator) -> bool:
    if isinstance(A, Sum):
        return any(_has_a_free_adjoint(term.operator) for _, term in A.live_terms)
    if isinstance(A, Product):
        return _has_a_free_adjoint(A.left.operator) or _has_a_free_adjoint(A.right.operator)
    D = A.original if isinstance(A, Adjoint) else None
    return isinstance(D, Derivative) and D.domain.sides[D.axis] == (FREE, FREE)


def _field_data(
    domain: Domain, terms: Sequence[tuple[float, Operand]], exterior: object
) -> BoundaryData:
    """Return the data of one field, on which these `terms` of the local part act."""
    if exterior is None:
        return BoundaryData.sample(domain)
    if all(domain.grid.__periodic__):
        raise ValueError("exterior must be None, since nothing lies outside a periodic grid")
    given = number_or_function(exterior, "exterior")
    # A Derivative that only adopts the conditions of a nonlocal term imposes none itself.
    differential = any(
        c and term.structure.facts.order and domain_of(term.operator).has_conditions
        for c, term in terms
    )
    return ExteriorData.of(domain, given, differential=differential)


def check_extension(extension: ExtensionOperator, local: Sum) -> None:
    """Warn of a padding in a problem without a kernel, unless `local` has that padding itself."""
    if any(local.grid.__periodic__):
        extension._lattice(local.grid)  # refuses a conflict
    if extension in (ZeroPadding(), default_padding(local.grid)):
        return
    integrals = [term.operator for _, term in local.live_terms if not term.structure.bands]
    if not integrals or any(getattr(A, "extension", None) != extension for A in integrals):
        checks.warn(
            "extension has no effect, since it pads only the problem's own kernel, and there is "
            "none. Give the padding to each operator in local, as in NonlocalDiffusion(grid, "
            "kernel, padding); Grid(..., periodic=True) makes every operator periodic"
        )


def check_exterior(system: LinearSystem, *, has_kernel: bool) -> None:
    """Read the exterior now, unless it takes the time, and warn if no term depends on it."""
    if not system.in_memory:
        raise ValueError("exterior must be None when source is a Dask array")
    acts, domain = has_kernel, system.operator.domain
    if not system.data.depends_on_time:
        system.whole(np.zeros(domain.shape))
        changed = not np.array_equal(system.load, domain.project(system.source))
        acts = acts or (changed and not domain.has_data)
    if not (acts or Operand.of(system.operator).reads_exterior()):
        checks.warn(
            "exterior has no effect, since no term integrates outside the domain; give "
            "boundary values with local=-FiniteDifferenceLaplacian(grid, Dirichlet(value))"
        )
