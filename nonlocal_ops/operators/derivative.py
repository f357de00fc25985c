"""The first derivative, for drift, transport and first-order equations."""

import copy
from collections.abc import Sequence
from typing import Self, cast

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, differences, on_axis
from .._base.objects import lazy
from ..space.boundary_data import BoundaryData
from ..space.conditions import Boundary, Condition
from ..space.domain import FREE, Domain, enforce_ends
from ..space.grid import Grid
from ..structure.bands import Bands
from ..structure.base import BlackBox, Structure
from ..structure.facts import Facts
from ..structure.local import Banded
from .adjoint import Adjoint
from .base import ROUNDED_UP, Operator, argument, is_grid
from .integral_condition import with_term
from .lowering import (
    Adaptable,
    Differential,
    add_by_structure,
    checking_angles,
    facts_with_integral,
    with_integral,
)

MODEL = 12  # an axis of this many nodes shows the rows at both ends, with plain rows between them


@attrs.frozen(slots=False, eq=False, repr=False)
class Derivative(Adaptable, Differential):
    """The derivative ``∂u/∂x`` along one axis, at second order.

    It is the centred difference ``(u(x + h) - u(x - h)) / 2h``, which conserves mass on a periodic
    axis, and is one-sided at a free end. Where one end has a `Dirichlet` condition and the other is
    free, the solution is carried away from the first. The difference then looks back towards it,
    as in ``(3 u(x) - 4 u(x - h) + u(x - 2h)) / 2h``, so that odd and even nodes cannot drift apart.

    With ``B = Multiplication(grid, b)``, the product ``B @ D`` is the drift ``b ∂u/∂x``, and
    ``D @ B`` is its conservative form ``∂(b u)/∂x``.

    Parameters
    ----------
    grid : Grid
    axis : int
        0 for x, 1 for y, 2 for z.
    boundary : condition or sequence, optional
        As for `FiniteDifferenceLaplacian`, but `None` leaves a side, or a whole axis, free. In a
        sum of operators, a free side takes the condition that another term has there.

    Notes
    -----
    At a `Robin` side, and in ``D @ B`` at a `Neumann` side too, the end node holds the mean
    derivative over its half cell. Solutions stay of second order, and a wall through which
    diffusion and drift together carry nothing conserves mass exactly.

    Examples
    --------
    The equation ``u′ = 2 x`` with ``u(0) = 1``:

    >>> from nonlocal_ops import Dirichlet, Problem
    >>> grid = Grid(5, (0, 4))
    >>> D = Derivative(grid, boundary=(Dirichlet(1.0), None))
    >>> Problem(grid, lambda x: 2 * x, local=D).solve().u
    array([ 1.,  2.,  5., 10., 17.])
    """

    __plain_up_to__ = 2**15

    grid: Grid = attrs.field(validator=is_grid)
    axis: int = 0
    boundary: Condition | Sequence[Condition | Sequence[Condition | None] | None] | None = None

    def apply(self, u: Array) -> Array:
        """Return ``∂u/∂x`` under the homogeneous boundary conditions."""
        flux = self._carried(u := argument(self, u))
        result = self._differences(flux, self.axis)
        if self.grid.region is not None:
            result += self._at_cuts * flux
        return with_integral(self, u, result)

    def _differences(self, u: Array, axis: int) -> Array:
        """Return the differences along `axis` of an array, whatever its length."""
        h, (low, high) = self.grid.spacing[self.axis], self.domain.sides[self.axis]
        extended = self.domain.continued(u, axis, self.axis, 2)
        centred = np.ascontiguousarray(differences(extended, axis, (2,), 0.5 / h))
        u, result = u.swapaxes(0, axis), centred.swapaxes(0, axis)
        if low.fixes_value and high == FREE:
            result[2:] = (3 * u[2:] - 4 * u[1:-1] + u[:-2]) / (2 * h)
        if high.fixes_value and low == FREE:
            result[:-2] = -(3 * u[:-2] - 4 * u[1:-1] + u[2:]) / (2 * h)
        if self._balances_half_cell(low):
            result[0] = (u[1] - u[0]) / h
        if self._balances_half_cell(high):
            result[-1] = (u[-1] - u[-2]) / h
        return centred

    def _balances_half_cell(self, side: Condition) -> bool:
        return side.exchanges

    def _carried(self, u: Array) -> Array:
        """Return the function that is differentiated."""
        return u

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the terms of the differences that hold Dirichlet values and Neumann fluxes."""
        term = np.ascontiguousarray(self._differences(self._carried(data.values), self.axis))
        for axis, end, flux in data.fluxes:
            # Inside a product a side may be free, and its one-sided difference needs no flux.
            side = self.domain.sides[axis][end]
            if axis == self.axis and side.gives_slope and not self._balances_half_cell(side):
                term[on_axis(axis, end)] += flux if end else -flux
        if len(data.at_cuts):
            cuts, beyond = self.domain.cuts, np.zeros(self.grid.shape)
            np.add.at(beyond.reshape(-1), cuts.node, self._towards * data.at_cuts / cuts.fraction)
            term += self._carried(beyond)
        return term

    def adjoint(self) -> Operator:
        """Return the adjoint, which is ``-∂/∂x`` away from the ends."""
        return Adjoint(self)

    def facts(self) -> Facts:
        """Return bounds from the matrix. ``⟨∂u/∂x, u⟩`` is zero where nothing crosses the ends."""
        return facts_with_integral(self, self._facts)

    @checking_angles
    def symbol(self, angles: tuple[Array, ...]) -> ArrayLike | None:
        """Return ``i sin θ / h``, or that of the difference that looks back to a fixed end."""
        theta, h = np.asarray(angles[self.axis]), self.grid.spacing[self.axis]
        low, high = self.domain.sides[self.axis]
        back = (low.fixes_value and high == FREE) - (high.fixes_value and low == FREE)
        scale = self._carried(np.ones(())).mean() / h
        if back:
            z = np.exp(-1j * back * theta)
            return np.asarray(scale * back * (3 - 4 * z + z**2) / 2)
        return np.asarray(scale * 1j * np.sin(theta))

    def within(self, domain: Domain) -> Self:
        """Return the derivative under the conditions of a sum."""
        if domain.sides == self.domain.sides:
            return self
        twin = copy.copy(self)  # the constructor of a subclass may take other arguments
        vars(twin)["boundary"] = domain.sides
        return twin

    __copy__ = None  # type: ignore[assignment]  # so that a copy is a new object, without caches

    def after_multiplying(self, factor: Operator) -> Operator:
        """Return ``∂(b u)/∂x``, whose boundary conditions are those of ``u`` and not of ``b u``."""
        return ConservativeDerivative(self.grid, self.axis, self.boundary, factor=factor)

    def __structure__(self, domain: Domain) -> Structure:
        if self._lacks_conditions:  # a sum may still give it some; until then it cannot be applied

            def refuse(out: Array, u: Array, factor: float) -> None:
                self._bands.add_to(domain, out, u, factor)

            return BlackBox(
                domain, refuse, refuse, self.grid, own=domain, stated=lambda: self._facts
            )
        # A derivative turns sines into cosines, and so scales none of them.
        form = Banded(
            domain, self._bands, own=self.domain, stated=lambda: self._facts, formula=lambda _: 0.0
        )
        return with_term(form, self.__integral_term__)

    add_to = add_by_structure

    # The rest is checking and set-up.

    def __attrs_post_init__(self) -> None:
        if checks.integer(self.axis, "axis") >= self.grid.ndim:
            raise ValueError(
                f"axis must be below the grid's number of axes, {self.grid.ndim}; got {self.axis}"
            )
        self.__integral_term__  # noqa: B018 - checks the boundary argument now

    @lazy
    def domain(self) -> Domain:
        """The functions that meet the homogeneous conditions."""
        return Domain.of(self.grid, None if self.boundary is None else _freed(self.boundary))

    @property
    def _lacks_conditions(self) -> bool:
        return self.grid.region is not None and not self.domain.has_conditions

    @lazy
    def _towards(self) -> Array:
        """For each edge that leaves a region, the weight of its far end in the difference."""
        if self._lacks_conditions:
            raise ValueError(
                "on a grid with a region, a Derivative needs the values on the boundary: give it "
                "boundary=Dirichlet(...), or add it to an operator that has them, which cannot "
                "reach it inside a product"
            )
        cuts = self.domain.cuts
        side = np.sign(cuts.neighbour - cuts.node)
        return np.where(cuts.axis == self.axis, side / (2 * cuts.step), 0.0)

    @lazy
    def _at_cuts(self) -> Array:
        """What each node gains as the line through it and the boundary is continued outside."""
        if self.grid.region is None:
            return np.zeros(())
        gains, cuts = self._towards, self.domain.cuts
        total = np.bincount(cuts.node, gains * (1 - 1 / cuts.fraction), self.grid.size)
        return total.reshape(self.grid.shape).astype(float)

    @lazy
    def _bands(self) -> Bands:
        return self._difference_bands()

    def _difference_bands(self) -> Bands:
        model = self._differences(np.eye(min(self.grid.shape[self.axis], MODEL)), 0)
        bands = Bands.along(self.domain, self.axis, model)
        return bands.plus_diagonal(self._at_cuts[self.domain.box]) if self._at_cuts.ndim else bands

    @lazy
    def _facts(self) -> Facts:
        if self._lacks_conditions:
            return Facts(False, order=2, exact_symbol=False)
        norm, lower, upper = self._bands.bounds(self.domain)
        closed = self.domain.holds_constants and self.domain.sides[self.axis][0].wraps
        return Facts(
            False,
            norm * ROUNDED_UP,
            lower,
            upper,
            annihilates_constants=closed and not self._bands.row_sums().any(),
            order=2,
            exact_symbol=False,
        )

    def __repr__(self) -> str:
        boundary = "" if self.boundary is None else f", boundary={self.boundary!r}"
        return f"{type(self).__name__}({self.grid}, axis={self.axis}{boundary})"


@attrs.frozen(slots=False, eq=False, repr=False)
class ConservativeDerivative(Derivative):
    """The operator ``∂(b u)/∂x``, which ``Derivative(...) @ Multiplication(grid, b)`` returns."""

    factor: Operator = attrs.field(kw_only=True)  # it multiplies by b

    @lazy
    def _b(self) -> Array:
        """The velocity, with one value at the two ends of a periodic axis."""
        b = np.array(self.factor.apply(np.ones(self.grid.shape)), dtype=float)
        for axis, ends in enumerate(self.domain.sides):
            if ends[0].wraps:
                enforce_ends(b, axis, ends)
        return b

    def _carried(self, u: Array) -> Array:
        return self._b * u

    def after_multiplying(self, factor: Operator) -> Operator:
        """Return the derivative of the product with both factors."""
        return attrs.evolve(self, factor=self.factor @ factor)

    def _balances_half_cell(self, side: Condition) -> bool:
        return side.gives_slope  # which is that of u, and not of b u

    @lazy
    def _bands(self) -> Bands:
        return self._difference_bands().columns_times(self._b[self.domain.box])

    def __repr__(self) -> str:
        plain = Derivative(self.grid, self.axis, self.boundary)
        return f"{plain!r} @ {self.factor!r}"


def _freed(boundary: object) -> Boundary:
    """Return a `boundary` argument with each `None` replaced by the free condition."""
    if isinstance(boundary, list | tuple):
        boundary = [_freed(entry) for entry in boundary]
    return FREE if boundary is None else cast(Boundary, boundary)  # Domain.of checks it
