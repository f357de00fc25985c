"""Diffusion with a conductivity that varies."""

import math
from collections.abc import Callable

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, on_axis, read_only
from .._base.objects import brief, lazy, pickles
from ..space.boundary_data import BoundaryData
from ..space.conditions import Boundary
from ..space.domain import Domain, default_boundary, enforce_ends
from ..space.grid import Field, Grid
from ..structure.bands import Bands, diffusion_bands
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.local import Banded
from .adjoint import Adjoint
from .base import Operator, argument, is_grid, zero_on_the_sides
from .integral_condition import with_term
from .laplacian import FiniteDifferenceLaplacian
from .lowering import Differential, add_by_structure, facts_with_integral, with_integral


@attrs.frozen(slots=False, eq=False, repr=False)
class DivergenceForm(Differential):
    """The operator ``∇·(a ∇u)``, which has the sign of the Laplacian and equals it for ``a = 1``.

    Each edge of the grid carries the flux ``a (u(x + h) - u(x)) / h``, and each node collects the
    fluxes of its edges. So the operator conserves mass, is self-adjoint, and is of second order
    for a smooth ``a``. On an edge, ``a`` is the harmonic mean over its two halves, which is exact
    for layers that meet halfway between two nodes, or, if ``a`` is a function, at a node.

    Parameters
    ----------
    grid : Grid
    coefficient : float, array or callable
        The conductivity ``a > 0``: a number, a grid-shaped array, or a function of the coordinates.
    boundary : condition or sequence, optional
        As for `FiniteDifferenceLaplacian`. `Neumann` and `Robin` prescribe the derivative
        ``∂u/∂n``, so the flux through the side is ``a`` times that.

    Examples
    --------
    Two layers in series, of which the second conducts three times as well:

    >>> from nonlocal_ops import Dirichlet, Problem
    >>> grid = Grid(5)
    >>> wall = DivergenceForm(grid, lambda x: np.where(x < 0.5, 1.0, 3.0), Dirichlet(lambda x: x))
    >>> Problem(grid, 0.0, local=-wall).solve().u
    array([0.   , 0.375, 0.75 , 0.875, 1.   ])
    """

    grid: Grid = attrs.field(validator=is_grid)
    coefficient: Field
    boundary: Boundary = attrs.field(default=zero_on_the_sides)

    def apply(self, u: Array) -> Array:
        """Return ``∇·(a ∇u)`` under the homogeneous boundary conditions."""
        u = argument(self, u)
        result = self._net_inflow(u)
        for axis, end, alpha in self.domain.exchanges:  # a Robin side has ∂u/∂n = -α u
            self._add_flux(result, -alpha * u[on_axis(axis, end)], axis, end)
        self.domain.cuts.add_stiffening(result, self._a.nodes * u, -1.0)
        return with_integral(self, u, result)

    def _net_inflow(self, u: Array) -> Array:
        """Return what flows into each node's cell along the edges, over the cell's volume."""
        result = np.zeros(self.grid.shape)
        for axis, (h, a) in enumerate(zip(self.grid.spacing, self._a.edges, strict=True)):
            flux = a * np.diff(u, axis=axis) / h
            inflow = np.diff(flux, axis=axis, prepend=0.0, append=0.0) / h
            inflow[on_axis(axis, [0, -1])] *= 2  # the cell of an end node is half as wide
            result += inflow
        return result

    def _add_flux(self, out: Array, slope: Array, axis: int, end: int) -> None:
        side = on_axis(axis, end)
        out[side] += self._a.nodes[side] * slope / (self.grid.spacing[axis] / 2)

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the inflow from the Dirichlet values, and through the sides with a flux."""
        term = self._net_inflow(data.values)
        for axis, end, slope in data.fluxes:
            self._add_flux(term, slope, axis, end)
        self.domain.cuts.add_data(term, data.at_cuts, self._a.nodes)
        return term

    def adjoint(self) -> Operator:
        """Return the operator itself, unless its condition has an integral."""
        return Adjoint(self) if self.domain.has_integrals else self

    def symbol(self, angles: tuple[Array, ...]) -> Array:
        """Return the Laplacian's symbol times a middling ``a``; it is exact for a constant one."""
        return self._a.middling * self._laplacian.symbol(angles)

    def facts(self) -> Facts:
        """Return the Laplacian's facts, with its bounds scaled by the extreme values of ``a``."""
        return facts_with_integral(self, self.__facts)

    @lazy
    def __facts(self) -> Facts:
        (least, greatest), plain = self._a.extent, self._laplacian._facts
        gains = any(alpha.min() < 0 for _, _, alpha in self.domain.exchanges)
        return attrs.evolve(
            plain,
            norm=greatest * plain.norm,
            lower=greatest * plain.lower,
            upper=greatest * plain.norm if gains else least * plain.upper,
            gap=least * plain.gap,
            exact_symbol=plain.exact_symbol and least == greatest,
        )

    def __structure__(self, domain: Domain) -> Structure:
        def symbol(angles: tuple[Array, ...]) -> Array:
            return self._a.middling * self._laplacian._on_modes(angles)

        facts = self.__facts
        form = Banded(domain, self._bands, own=self.domain, stated=lambda: facts, formula=symbol)
        return with_term(form, self.__integral_term__)

    add_to = add_by_structure

    # The rest is checking and set-up.

    def __attrs_post_init__(self) -> None:
        self._laplacian  # noqa: B018 - checks the boundary argument now
        vars(self)["_samples"] = Conductivity.sample(self.domain, self.coefficient)
        if not callable(self.coefficient) and np.ndim(self.coefficient):
            vars(self)["coefficient"] = self._a.nodes

    @property
    def _a(self) -> "Conductivity":
        samples: Conductivity = vars(self)["_samples"]
        return samples

    @lazy
    def _laplacian(self) -> FiniteDifferenceLaplacian:
        return FiniteDifferenceLaplacian(self.grid, self.boundary)

    @property
    def domain(self) -> Domain:
        """The functions that meet the homogeneous conditions."""
        return self._laplacian.domain

    @lazy
    def _bands(self) -> Bands:
        return diffusion_bands(self.domain, self._a.nodes, self._a.edges)

    def __getstate__(self) -> dict[str, object]:
        portable = self.coefficient if pickles(self.coefficient) else self._a.nodes
        return super().__getstate__() | {"coefficient": portable}

    def __repr__(self) -> str:
        boundary = f", boundary={self.boundary!r}" * (self.boundary != default_boundary(self.grid))
        return f"{type(self).__name__}({self.grid}, {brief(self.coefficient)}{boundary})"


@attrs.frozen(eq=False)
class Conductivity:
    """A coefficient at the nodes and on the edges of each axis, and its extreme values."""

    nodes: Array
    edges: tuple[Array, ...]
    extent: tuple[float, float]

    @property
    def middling(self) -> float:
        """The geometric mean of the extreme values."""
        least, greatest = self.extent
        return least * math.sqrt(greatest / least)

    @classmethod
    def sample(cls, domain: Domain, coefficient: Field) -> "Conductivity":
        """Read a number, an array or a function. Values outside a region are not used."""
        grid = domain.grid
        inside = np.broadcast_to(True if grid.inside is None else grid.inside, grid.shape)
        nodes = grid.sample(coefficient, "coefficient")
        least = _require_positive(domain.values_inside(nodes))
        nodes[~inside] = least
        edges = []
        for axis in range(grid.ndim):
            low, high = on_axis(axis, slice(-1)), on_axis(axis, slice(1, None))
            first, second = nodes[low], nodes[high]
            if callable(coefficient):
                first = _beside_nodes(grid, coefficient, nodes, axis, 0.25)[low]
                second = _beside_nodes(grid, coefficient, nodes, axis, -0.25)[high]
            edge = first * (2 * second / (first + second))
            if grid.inside is not None:  # an edge that leaves the region takes the value inside
                edge = np.where(inside[high], edge, nodes[low])
                edge = np.where(inside[low], edge, nodes[high])
            edges.append(read_only(_periodic_mean(domain, edge, axis)))
        extremes = [float(f(a)) for a in (nodes, *edges) for f in (np.min, np.max)]
        return cls(read_only(nodes), tuple(edges), (min(extremes), max(extremes)))


def _require_positive(values: Array) -> float:
    if not (least := float(values.min())) > 0:
        raise ValueError(
            f"coefficient must be positive everywhere, but it falls to {least:g}; for the "
            "opposite sign write -DivergenceForm(...), and for an insulator use a small value"
        )
    return least


def _beside_nodes(
    grid: Grid, function: Callable[..., ArrayLike], nodes: Array, axis: int, steps: float
) -> Array:
    """Evaluate a function some `steps` from each node along `axis`, but within the box."""
    points = list(grid.coordinates)
    points[axis] = np.clip(points[axis] + steps * grid.spacing[axis], *grid.bounds[axis])
    with np.errstate(divide="ignore", invalid="ignore"):
        result = function(*points)
    name = "coefficient(...)"
    values = checks.broadcast_result(result, grid.shape, name, finite=grid.region is None)
    if grid.region is not None:  # the point may lie outside, where the function is not defined
        values = np.where(np.isfinite(values) & (values > 0), values, nodes)
    _require_positive(values)
    return values


def _periodic_mean(domain: Domain, edge: Array, axis: int) -> Array:
    """Give the two copies of an edge, at the ends of another periodic axis, their mean."""
    for other, ends in enumerate(domain.sides):
        if other != axis and ends[0].wraps:
            enforce_ends(edge, other, ends)
    return edge
