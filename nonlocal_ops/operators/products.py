"""What the facts and the tuned forms of two operators imply for their product."""

import attrs
import numpy as np

from .._base.arrays import Array, add_scaled, sum_of_products
from .._base.threads import WORTH_THREADS, serial_blas
from ..inverse.poisson import Helmholtz
from ..inverse.woodbury.smoothing import Combination
from ..inverse.woodbury.weighted import Weighted
from ..quadrature.stencil import separate
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain
from ..space.grid import Grid
from ..structure.bands import Bands
from ..structure.difference_factor import DifferenceFactor, sum_over_axes
from ..structure.differences import SecondDifference
from ..structure.facts import Facts
from ..structure.tensor import TensorTerm, product
from .term import Term, declares_facts


def _is_diagonal(term: Term) -> bool:
    return declares_facts(type(term.operator)) and term.facts.off_diagonal == 0


def is_scaling(term: Term) -> bool:
    """Tell whether an operator only multiplies by a function, and carries no conditions."""
    return not term.domain.has_conditions and _is_diagonal(term)


def multiple_of_identity(term: Term) -> float | None:
    """Return the number c, if an operator without conditions is known to be ``c I``."""
    if not is_scaling(term):
        return None
    given = getattr(term.operator, "as_built", None)
    if isinstance(given, dict) and any(map(callable, given.values())):
        return None  # a function may vary between the nodes, which a finer grid would show
    return term.facts.lower if term.facts.lower == term.facts.upper else None


def outside_only(grid: Grid) -> BoundaryData:
    """Return data that are 1 outside the domain, and that put no condition on its boundary."""
    return attrs.evolve(BoundaryData.sample(Domain.of(grid)), exterior=1.0)


def reads_exterior(term: Term) -> bool:
    """Tell whether an operator depends on the values outside the domain."""
    return bool(term.boundary_term(outside_only(term.domain.grid)).any())


def common_domain(left: Term, right: Term) -> Domain:
    """Return one factor's conditions if the other preserves them, and else no conditions."""
    for own, other in ((right, left), (left, right)):
        square = other.operator.grid == other.operator.range_grid
        if (
            own.domain.has_conditions
            and square
            and (is_scaling(other) or other.domain == own.domain)
        ):
            return own.domain
    return Domain.of(right.domain.grid)


def bands(left: Term, right: Term, domain: Domain) -> Bands | None:
    """Return the matrix of the product, if one factor is local and the other a multiplication."""
    for scaling, local, scale in (
        (left, right, Bands.rows_times),
        (right, left, Bands.columns_times),
    ):
        if local.domain == domain and is_scaling(scaling) and local.bands:
            factor = scaling.under(domain).bands
            return factor and scale(local.bands, factor.diagonal)
    return None


def facts(left: Term, right: Term) -> Facts:
    """Return the facts of the product."""
    a, b = left.facts, right.facts
    nonnegative = a.nonnegative and b.nonnegative
    sign = 1 if nonnegative else None
    for one, other in ((a, b), (b, a)):
        if one.off_diagonal == 0 and one.nonnegative:
            sign = other.off_diagonal
    known = Facts(
        a.off_diagonal == b.off_diagonal == 0,
        0.0 if 0 in (a.norm, b.norm) else a.norm * b.norm,
        off_diagonal=sign,
        nonnegative=nonnegative,
        order=max(a.order, b.order),
    )
    if nonnegative and left.domain.grid == right.domain.grid == left.operator.range_grid:
        for scaling, integral in ((left, right), (right, left)):
            if scaling.facts.off_diagonal == 0 and integral.facts.self_adjoint:
                return attrs.evolve(known, lower=max(known.lower, _weighted(scaling, integral)))
    return known


def _weighted(scaling: Term, G: Term) -> float:
    """Bound ``⟨a G u, u⟩`` from below, for a ≥ 0 and a self-adjoint G with a kernel K ≥ 0.

    With ``s = √a`` it equals ``⟨G s u, s u⟩ + ½ ∬ K(x, y) (s(x) - s(y))² u(x) u(y)``, and Schur's
    test bounds the second term, which is small if a varies little over the kernel's width.
    """
    ones = G.domain.enforce(np.ones(G.domain.grid.shape))
    a = G.domain.enforce(scaling.multiply(ones))
    s = np.sqrt(a)
    spread = _image(G, ones)  # it becomes a G(1) - 2 s G(s) + G(a), with few temporaries
    spread *= a
    add_scaled(spread, _image(G, a), 1.0)
    s *= _image(G, s)
    add_scaled(spread, s, -2.0)
    floor = min(G.facts.lower, 0.0) - 1e-12 * G.facts.norm
    return float(a.max() * floor - 0.5 * G.domain.enforce(spread).max())


@serial_blas
def _image(G: Term, x: Array) -> Array:
    """Return ``G x`` before its projection: axis by axis, if both G and a large x separate."""
    large = x.ndim > 1 and x.size > WORTH_THREADS and G.domain.grid.region is None
    terms = G.ask("tensor_form") if large else None
    lines = separate(x, 2) if terms and len(terms) == 1 and None not in terms[0].factors else None
    if lines is None or terms is None:
        return G.multiply(x)
    first, *rest = (f.multiply(rows, 1) for f, rows in zip(terms[0].factors, lines, strict=True))
    return sum_of_products([terms[0].weight * first, *rest])


def tensor_form(term: Term) -> list[TensorTerm] | None:
    """Return an operator's own tensor products, or those that an exact symbol implies."""
    own: list[TensorTerm] | None = term.ask("tensor_form")
    domain, basis = term.domain, term.domain.basis
    if own is not None or not declares_facts(type(term.operator)) or domain.grid.region is not None:
        return own
    if (local := Helmholtz.of(term.symbol(basis), basis)) is None:
        return None
    axes = list(zip(domain.grid.shape, domain.grid.spacing, domain.sides, strict=True))
    weights = [-slope * h**2 for slope, h in zip(local.slopes, domain.grid.spacing, strict=True)]
    differences = sum_over_axes(
        [DifferenceFactor(SecondDifference(*axis, 2)) for axis in axes], weights
    )
    return [TensorTerm(local.shift, (None,) * len(axes)), *differences]


def tensor_product(left: Term, right: Term) -> list[TensorTerm] | None:
    """Return the tensor products of the product, if both factors have them."""
    if not left.domain.grid == right.domain.grid == left.operator.range_grid:
        return None
    first = tensor_form(right)
    second = first and tensor_form(left)
    return product(second, first) if first and second else None


def weighted_smoothing(left: Term, right: Term) -> Combination | None:
    """Return the smoothing form of ``a G`` or ``G a``, for a coefficient a."""
    for scaling, other in ((left, right), (right, left)):
        inner = other.ask("smoothing_form") if is_scaling(scaling) else None
        if inner is not None and not inner.shift:
            values = scaling.multiply(np.ones(scaling.domain.grid.shape))
            return Combination(((1.0, Weighted(values, inner, afterwards=scaling is left)),))
    return None
