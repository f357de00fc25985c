"""The condition ``u(x) = g(x) + ∫ K(x, y) u(y) dy`` on a side.

The integrals over the nodes of those sides have a low rank r, so they are ``Σ_i c_i φ_i`` with r
fixed sets of boundary data ``φ_i``, and ``c_i = ⟨r_i, u⟩``. An operator treats each ``φ_i`` as it
treats any data, so the condition adds the term ``Σ_i boundary_term(φ_i) ⟨r_i, u⟩`` to it.
"""

from collections.abc import Callable

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array, Indices
from ..kernels.base import Kernel
from ..kernels.product import is_one_sided, split
from ..quadrature.chebyshev import check, finite_values
from ..quadrature.lattice import Lattice
from ..quadrature.padded_axis import PaddedAxis
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain
from ..space.grid import Grid
from ..space.stacked import StackedData, StackedDomain
from ..structure.algebra import Sum
from ..structure.base import Structure
from ..structure.block import Block
from ..structure.integrals import Matrix
from ..structure.local import Scalar
from ..structure.low_rank import LowRank, trapezoid_weights
from .integral import discretise

MAX_WEIGHTS = 2**25


class IntegralData(BoundaryData):
    """One of the ``φ_i``. It is part of an operator, so it says nothing of a problem's exterior."""


@attrs.frozen(eq=False)
class BoundaryIntegral:
    """The data ``φ_i``, and the functions ``r_i`` as rows."""

    parts: list[BoundaryData]
    readers: Array

    @classmethod
    def of(cls, domain: Domain) -> "BoundaryIntegral":
        """Return the integral of a domain's conditions, which the domain then keeps."""
        if "_integral" not in vars(domain):
            vars(domain)["_integral"] = cls._build(domain)
        integral: BoundaryIntegral = vars(domain)["_integral"]
        return integral

    @classmethod
    def _build(cls, domain: Domain) -> "BoundaryIntegral":
        grid, weights = domain.grid, trapezoid_weights(domain.grid)
        numbers = np.arange(grid.size).reshape(grid.shape)
        sides = {place: numbers.take(place[1], place[0]) for place in domain.integrals}
        if (count := sum(nodes.size for nodes in sides.values()) * grid.size) > MAX_WEIGHTS:
            raise ValueError(
                f"the kernel of a Dirichlet condition needs {count:,} weights on this grid, past "
                f"the limit of {MAX_WEIGHTS:,}; use a coarser grid"
            )
        blocks = [_rows(domain.integrals[p], grid, nodes.ravel()) for p, nodes in sides.items()]
        U, sizes, rows = np.linalg.svd(np.vstack(blocks), full_matrices=False)
        rank = max(int((sizes > 1e-14 * sizes[0]).sum()), 1)
        faces = np.split(U[:, :rank] * sizes[:rank], np.cumsum(list(map(len, blocks)))[:-1])
        zero = IntegralData.zero(domain)
        parts = [
            zero.plus(
                {p: f[:, i].reshape(sides[p].shape) for p, f in zip(sides, faces, strict=True)}
            )
            for i in range(rank)
        ]
        # The integral also holds the values on those sides, so solve for them.
        own = np.eye(rank) - rows[:rank] @ np.transpose([part.values.ravel() for part in parts])
        if np.linalg.eigvals(own).real.min() < 0.1:
            raise ValueError(
                "the kernel of a Dirichlet condition puts nearly all of its weight on the side "
                "itself, so the condition does not determine u there; use a finer grid"
            )
        return cls(parts, np.linalg.solve(own, rows[:rank]) / weights)

    def coefficients(self, u: Array) -> Array:
        """Return the ``c_i``, for a `u` that holds g alone on the sides with an integral."""
        return np.asarray(self.readers @ (trapezoid_weights(self.parts[0].domain.grid) * u.ravel()))


def _rows(kernel: object, grid: Grid, nodes: Indices) -> Array:
    """Return the quadrature weights of ``∫ K(x, y) u(y) dy``, with x at each of these nodes."""
    checks.instance(kernel, "the kernel of a Dirichlet condition", Kernel, "TopHatKernel(1.0)")
    assert isinstance(kernel, Kernel)
    weights, (shifts, products, _) = trapezoid_weights(grid), split(kernel)
    if shifts is None and not products and not is_one_sided(kernel):
        check(kernel, grid)
        points = np.stack(np.broadcast_arrays(*grid.coordinates), -1).reshape(-1, grid.ndim)
        return np.asarray(finite_values(kernel, points[nodes, None], points[None]) * weights)
    # A convolution has weights of its own, which allow for its jumps and singularities.
    box = Domain.of(grid)
    axes = [
        PaddedAxis(n, lambda t, length: (t % length, 1.0), n - 1)
        if wraps
        else PaddedAxis.of_zeros(n, lambda t, length: (0.0, 0.0))
        for n, wraps in zip(grid.shape, grid.__periodic__, strict=True)
    ]
    integrals = discretise(grid, kernel, Lattice(grid.spacing, tuple(axes)))
    star = Sum(box, [(c, Matrix(box, part)) for c, part in integrals]).adjoint()
    impulses = (np.eye(1, grid.size, node).reshape(grid.shape) / weights[node] for node in nodes)
    return np.array([star.image(impulse).ravel() * weights for impulse in impulses])


def integral_term(domain: Domain, boundary_term: Callable[[BoundaryData], Array]) -> LowRank | None:
    """Return what the domain's integrals add to an operator with this `boundary_term`."""
    if isinstance(domain, StackedDomain) or not domain.integrals:  # a block's entries add theirs
        return None
    integral, shape = BoundaryIntegral.of(domain), domain.shape
    left = np.array([domain.project(boundary_term(part)).ravel() for part in integral.parts])
    right = np.array([domain.project(row.reshape(shape)).ravel() for row in integral.readers])
    return LowRank(domain, left, right) if left.any() else None


def with_term(form: Structure, term: LowRank | None) -> Structure:
    """Return the sum of the two."""
    return Sum(form.domain, [(1.0, form), (1.0, term)]) if term else form


def settled(data: BoundaryData) -> BoundaryData:
    """Return the data, with the part of each integral that the data themselves give."""
    if isinstance(data, StackedData) and data.domain.has_integrals:
        return StackedData.of(data.domain, list(map(settled, data.fields)))
    if not data.domain.has_integrals:
        return data
    integral = BoundaryIntegral.of(data.domain)
    for c, part in zip(integral.coefficients(data.values), integral.parts, strict=True):
        data = data.plus({(axis, end): c * values for axis, end, values in part.fixed})
    return data


def complete(domain: Domain, u: Array) -> Array:
    """Add the values of the integrals to their sides of `u`, in place, and return it."""
    if isinstance(domain, StackedDomain) and domain.has_integrals:
        for field, values in zip(domain.fields, u, strict=True):
            complete(field, values)
    elif domain.has_integrals:
        integral = BoundaryIntegral.of(domain)
        for c, part in zip(integral.coefficients(u), integral.parts, strict=True):
            u += c * part.values
    return u


def completion(conditions: Domain, domain: Domain) -> Structure:
    """Return the structure of `complete` for these `conditions`, on a `domain`."""
    if isinstance(conditions, StackedDomain) and isinstance(domain, StackedDomain):
        forms = enumerate(map(completion, conditions.fields, domain.fields))
        return Block(domain, {(j, j): Sum(form.domain, [(1.0, form)]) for j, form in forms})
    if not conditions.has_integrals:
        return Scalar(domain)
    integral = BoundaryIntegral.of(conditions)
    values = np.array([part.values.ravel() for part in integral.parts])
    return with_term(Scalar(domain), LowRank(domain, values, integral.readers))
