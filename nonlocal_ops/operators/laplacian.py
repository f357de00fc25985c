"""The finite-difference Laplacian."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from .._base.arrays import Array, differences, on_axis
from .._base.objects import lazy
from ..space.boundary_data import BoundaryData
from ..space.conditions import Boundary
from ..space.domain import Domain, default_boundary
from ..space.grid import Grid
from ..structure.base import Structure
from ..structure.differences import SecondDifference
from ..structure.facts import Facts
from ..structure.local import SecondDifferences
from .adjoint import Adjoint
from .base import ROUNDED_UP, Operator, argument, is_grid, zero_on_the_sides
from .integral_condition import with_term
from .lowering import (
    Differential,
    add_by_structure,
    checking_angles,
    facts_with_integral,
    with_integral,
)


@attrs.frozen(slots=False, eq=False, repr=False)
class FiniteDifferenceLaplacian(Differential):
    """The Laplacian ``Δ u = Σ_a (u(x + h_a) - 2 u(x) + u(x - h_a)) / h_a²``; negative definite.

    `apply` is the linear part: it reads and returns Dirichlet nodes as 0. `Problem` adds the
    boundary data. On a grid with a region, an edge cut at ``θ h`` contributes ``(g - u) / (θ h²)``.

    Parameters
    ----------
    grid : Grid
    boundary : condition or sequence, optional
        One of `Dirichlet`, `Neumann`, `Robin` and `Periodic`, or one entry per axis, each a
        condition or a (low, high) pair. The default is ``u = 0``. A periodic axis of the grid
        needs no condition, and its entry may be `None`.
    order : {2, 4}
        Order 4 uses the weights ``(-1, 16, -30, 16, -1) / 12`` with one-sided rows at the ends,
        which are not self-adjoint. A `Problem` then also raises the order of its quadrature.

    Examples
    --------
    >>> FiniteDifferenceLaplacian(Grid(5, spacing=1.0)).apply([0, 1, 4, 1, 0])
    array([ 0.,  2., -6.,  2.,  0.])
    """

    __plain_up_to__ = 2**15

    grid: Grid = attrs.field(validator=is_grid)
    boundary: Boundary = attrs.field(default=zero_on_the_sides)
    order: int = 2

    def apply(self, u: Array) -> Array:
        """Return ``Δ u``. The boundary conditions supply the ghost nodes beyond each end."""
        u = argument(self, u)
        result = np.zeros(self.grid.shape)
        for axis, h in enumerate(self.grid.spacing):
            extended = self.domain.with_ghost_nodes(u, axis, self.order)
            second = differences(extended, axis, (1, 1), h**-2)  # of u[i + 1] - 2 u[i] + u[i - 1]
            if self.order == 4:  # cancel the leading error, which is h² u'''' / 12
                second = second[on_axis(axis, slice(1, -1))] - np.diff(second, 2, axis) / 12
            result += second
        self.domain.cuts.add_stiffening(result, u, -1.0)
        return with_integral(self, u, result)

    def adjoint(self) -> Operator:
        """Return the operator itself, unless it has one-sided rows or an integral."""
        return self if self._is_symmetric and not self.domain.has_integrals else Adjoint(self)

    def norm_estimate(self) -> float:
        """Return a bound on ``‖Δ‖``, which at second order on a box is about ``Σ_a 4 / h_a²``."""
        return facts_with_integral(self, self._facts).norm * ROUNDED_UP

    @checking_angles
    def symbol(self, angles: tuple[Array, ...]) -> Array:
        """Return ``-Σ_a 4 sin²(θ_a / 2) / h_a²``, with its correction at fourth order."""
        total = np.zeros(())
        for theta, h in zip(angles, self.grid.spacing, strict=True):
            mu = 4 * np.sin(theta / 2) ** 2
            total = total - (mu if self.order == 2 else mu + mu**2 / 12) / h**2
        return total

    def facts(self) -> Facts:
        """Return bounds that add up over the axes; ``-upper`` is ``1 / C_P²`` on a box."""
        return facts_with_integral(self, self._facts)

    @lazy
    def _facts(self) -> Facts:
        least, second, norm = zip(*(d.bounds for d in self._differences), strict=True)
        exchanges = self.domain.exchanges
        conserves = self.domain.holds_constants and not exchanges
        bound = sum(norm) + self.domain.cuts.largest_stiffening
        for axis, end, alpha in exchanges:
            rows = self._differences[axis].flux_rows(end)
            bound += np.abs(alpha).max() * sum(abs(w) * (1 if r == end else 2) for r, w in rows)
        upper = -sum(least)
        if exchanges:
            upper = -self._least_with_exchange(np.min) if self.order == 2 else bound
        return Facts(
            self._is_symmetric,
            bound,
            upper=upper,
            off_diagonal=1 if self.order == 2 else None,
            annihilates_constants=conserves,
            gap=min(second) if conserves else 0.0,
            order=int(self.order),
            exact_symbol=self._is_symmetric and not exchanges,
        )

    def _least_with_exchange(self, pick: Callable[[Array], float]) -> float:
        """Bound ``-Δ`` at second order from below, with one α picked from each Robin side."""
        alphas = [[0.0, 0.0] for _ in self._differences]
        for axis, end, alpha in self.domain.exchanges:
            alphas[axis][end] = pick(alpha)
        return sum(d.least_with_exchange(a) for d, a in zip(self._differences, alphas, strict=True))

    def _on_modes(self, angles: tuple[Array, ...]) -> Array:
        """Return the symbol. No mode meets a Robin side, so shift it to the first eigenvalue."""
        return FiniteDifferenceLaplacian.symbol(self, angles) - self._first_mode_shift

    @lazy
    def _first_mode_shift(self) -> float:
        if not self.domain.exchanges:
            return 0.0
        least = self._least_with_exchange
        return least(lambda alpha: np.abs(alpha).mean()) - least(lambda _: 0.0)

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the terms of the differences that hold Dirichlet values and Neumann fluxes."""
        if data.conservative and self.order == 4:
            return FiniteDifferenceLaplacian(self.grid, self.boundary).boundary_term(data)
        term = np.zeros(self.grid.shape)
        for axis, difference in enumerate(self._differences):
            difference.add_fixed(term, data.values, axis)
        for axis, end, flux in data.fluxes:
            self._differences[axis].add_flux(term, flux, axis, end)
        self.domain.cuts.add_data(term, data.at_cuts)
        return term

    def __structure__(self, domain: Domain) -> Structure:
        differences = SecondDifferences(
            domain,
            self._differences,
            own=self.domain,
            stated=lambda: self._facts,
            formula=partial(FiniteDifferenceLaplacian._on_modes, self),
        )
        return with_term(differences, self.__integral_term__)

    add_to = add_by_structure

    # The rest is checking and set-up.

    def __attrs_post_init__(self) -> None:
        if self.boundary is None:
            raise TypeError("boundary must be a condition such as Dirichlet(), got None")
        if self.order not in (2, 4) or not isinstance(self.order, int | np.integer):
            raise ValueError(f"order must be 2 or 4, got {self.order!r}")
        if self.order == 4 and self.domain.grid.region is not None:
            raise ValueError("order=4 needs a box: a region's boundary is located to second order")
        if self.order == 4 and min(self.grid.shape) < 7:
            raise ValueError(f"order=4 needs at least 7 nodes per axis, got {self.grid.shape}")
        if self.order == 4 and self.domain.has_integrals:
            raise ValueError("order must be 2, which is that of a Dirichlet condition's integral")
        self.__integral_term__  # noqa: B018 - checks the boundary argument now

    @lazy
    def domain(self) -> Domain:
        """The functions that meet the homogeneous conditions."""
        return Domain.of(self.grid, self.boundary)

    @lazy
    def _differences(self) -> tuple[SecondDifference, ...]:
        axes = zip(self.grid.shape, self.grid.spacing, self.domain.sides, strict=True)
        return tuple(SecondDifference(n, h, ends, self.order) for n, h, ends in axes)

    @property
    def _is_symmetric(self) -> bool:
        return all(d.is_symmetric for d in self._differences)

    def __repr__(self) -> str:
        boundary = f", boundary={self.boundary!r}" * (self.boundary != default_boundary(self.grid))
        order = "" if self.order == 2 else f", order={self.order}"
        return f"{type(self).__name__}({self.grid}{boundary}{order})"
