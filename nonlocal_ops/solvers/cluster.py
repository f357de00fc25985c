"""A linear system whose functions are Dask arrays. The usual residual loop solves it."""

import functools
import math
from collections.abc import Sequence

import dask.array as da
import numpy as np

from .._base import checks
from .._base.arrays import Array, spread
from .._base.objects import lazy
from ..inverse.plan import Plan
from ..inverse.woodbury.distributed import ClusterOperator
from ..operators.algebra import Product, Sum
from ..operators.base import Operator
from ..operators.lowering import BuiltIn, has_own_boundary_term, structure_of
from ..space.boundary_data import fixed_values
from ..space.domain import Face
from ..structure.tensor import TensorTerm
from ..theory.uniqueness import is_clearly_invertible
from .system import LinearSystem, load_size

NOT_SEPARABLE = (
    "the operator is not a short sum of separable terms. That needs a convolution kernel that "
    "separates, such as the Gaussian; a smooth lam; and a local operator that is built from "
    "Identity and a Laplacian"
)


def _refusal(reason: str) -> ValueError:
    return ValueError(f"source is a Dask array, but {reason}; pass source.compute() instead")


def _subclasses(A: Operator) -> list[Operator]:
    """Return the parts of A that override the `boundary_term` of a built-in class."""
    if isinstance(A, Sum):
        return [part for _, term in A.live_terms for part in _subclasses(term.operator)]
    if isinstance(A, Product):
        return _subclasses(A.right.operator)
    return [A] if isinstance(A, BuiltIn) and has_own_boundary_term(A) else []


class ClusterSystem(LinearSystem):
    """The system for a source that is a Dask array."""

    @classmethod
    def of(cls, system: LinearSystem) -> "ClusterSystem":
        """Check, without forming any grid function, that the fast solve applies."""
        if system.grid.ndim == 1 or system.grid.region is not None:
            raise _refusal("the grid is a line, or has a region")
        if system.data.exterior is not None:
            raise _refusal("the problem has exterior data")
        if system.operator.structure.tensor_terms is None:
            raise _refusal(NOT_SEPARABLE)
        if system.A.domain.mean_zero:
            raise _refusal("the operator annihilates constants")
        for A in _subclasses(system.operator) if system.data else ():
            checks.warn(
                f"source is a Dask array, so the boundary data enter as in the parent class of "
                f"{type(A).__name__}, whose own boundary_term is not called; pass source.compute()"
            )
        cluster = cls(system.operator, system.source, system.data)
        if cluster.coercivity is None and not is_clearly_invertible(Plan(cluster.A)):
            raise _refusal("the operator is neither proved coercive nor clearly invertible")
        return cluster

    def is_well_posed(self, plan: Plan) -> bool:
        """Return true, since `of` has made sure of it."""
        return True

    @lazy
    def A(self) -> ClusterOperator:
        """The operator on Dask arrays."""
        return ClusterOperator(self.operator.domain, self.operator.structure.terms)

    @lazy
    def _values(self) -> da.Array:
        """The Dirichlet data, as a Dask array."""
        slab = functools.partial(_fixed_values, self.grid.shape)
        return self.A.layout.map(slab, self.A.layout.shared(self.data.fixed))

    @lazy
    def _slabs(self) -> da.Array:
        return self.A.layout.in_slabs(self.source)

    @lazy
    def load(self) -> da.Array:
        """The source less the boundary term, in slabs."""
        if not self.data:
            return self._slabs
        terms = []
        for c, term in self.operator.live_terms:  # under its own conditions, which can see data
            if (own := structure_of(term.operator).tensor_terms) is None:
                raise _refusal(NOT_SEPARABLE)
            terms += [TensorTerm(c * weight, factors) for weight, factors in own]
        load = self.A.layout.defect(self._slabs, self._values, terms)
        inflows = [inflow for face in self.data.fluxes for inflow in _inflows(terms, face)]
        return (
            self.A.layout.map(_less_inflows, self.A.layout.shared(inflows), load)
            if inflows
            else load
        )

    @lazy
    def reference(self) -> float:
        """What residuals are relative to, as in memory."""
        if not math.isfinite(size := self.A.norm(self._slabs)):
            raise ValueError("source contains NaN or infinity; all values must be finite")
        return load_size(
            self.grid, size, self.A.norm(self.load - self._slabs) if self.data else 0.0
        )

    def whole(self, v: da.Array) -> da.Array:
        """Return the solution u, which has the boundary data."""
        return v + self._values if self.data else v


def _fixed_values(shape: tuple[int, ...], rows: slice, fixed: Sequence[Face]) -> Array:
    return fixed_values(fixed, shape, rows)


def _inflows(terms: Sequence[TensorTerm], face: Face) -> list[tuple[Array, Array]]:
    """Return what a flux adds to each term, as a line across its side and the values along it."""
    axis, end, flux = face
    found = []
    for weight, factors in terms:
        across = factors[axis]
        if across and (line := across.flux_line(end)) is not None:
            values = weight * np.expand_dims(flux, axis)
            for other, factor in enumerate(factors):
                values = factor.multiply(values, other) if factor and other != axis else values
            found.append((spread(line, axis, len(factors)), values))
    return found


def _less_inflows(rows: slice, inflows: Sequence[tuple[Array, Array]], block: Array) -> Array:
    for pair in inflows:
        line, values = (x[rows] if len(x) > 1 else x for x in pair)
        block = block - line * values
    return block
