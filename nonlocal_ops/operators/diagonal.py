"""Operators that act node by node."""

from functools import partial

import attrs
import numpy as np

from .._base.arrays import Array, read_only
from .._base.objects import brief, lazy, overridable, pickles
from ..space.domain import Domain
from ..space.grid import Field, Grid
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.local import Pointwise, Scalar
from .base import Operator, is_grid
from .lowering import BuiltIn, add_by_structure


@attrs.frozen(slots=False, eq=False)
class Identity(BuiltIn):
    """The operator ``I u = u``.

    As the `local` part of a `Problem` it gives a Fredholm equation of the second kind.

    Parameters
    ----------
    grid : Grid
    """

    grid: Grid = attrs.field(validator=is_grid)

    def apply(self, u: Array) -> Array:
        """Return a copy of `u`."""
        return self.domain.project(self.grid._check(u, "u"))

    def adjoint(self) -> Operator:
        """Return the operator itself."""
        return self

    def norm_estimate(self) -> float:
        """Return 1."""
        return 1.0

    def facts(self) -> Facts:
        """Return the facts that follow from ``⟨I u, u⟩ = ‖u‖²``."""
        return Facts(True, 1.0, 1.0, 1.0, off_diagonal=0, nonnegative=True)

    def symbol(self, angles: tuple[Array, ...]) -> float:
        """Return 1 for every mode."""
        return 1.0

    def __structure__(self, domain: Domain) -> Structure:
        return Scalar(domain)

    add_to = add_by_structure


@attrs.frozen(slots=False, eq=False, init=False)
class Multiplication(BuiltIn):
    """The operator ``(M u)(x) = a(x) u(x)``.

    Parameters
    ----------
    grid : Grid
    values : float, array or callable
        The coefficient ``a``: a number, a grid-shaped array, or a function of the coordinates.
    """

    grid: Grid
    values: Array = attrs.field(repr=brief)

    def __init__(self, grid: Grid, values: Field) -> None:
        is_grid(self, attrs.fields(Multiplication).grid, grid)
        vars(self).update(grid=grid, values=read_only(grid.sample(values, "values")))
        vars(self)["_given"] = values if callable(values) or not np.ndim(values) else self.values

    def apply(self, u: Array) -> Array:
        """Return ``a u``."""
        return self.domain.enforce(self.values * self.domain.project(self.grid._check(u, "u")))

    def adjoint(self) -> Operator:
        """Return the operator itself, since ``a`` is real."""
        return self

    def norm_estimate(self) -> float:
        """Return ``max |a|``."""
        return max(map(abs, self._range))

    def facts(self) -> Facts:
        """Return the facts that follow from ``min a ≤ ⟨a u, u⟩ / ‖u‖² ≤ max a``."""
        low, high = self._range
        return Facts(
            True,
            max(high, -low),
            low,
            high,
            off_diagonal=0,
            nonnegative=low >= 0,
            annihilates_constants=low == high == 0,
            exact_symbol=low == high,
        )

    def symbol(self, angles: tuple[Array, ...]) -> float:
        """Return the mean of ``a``, which is exact if ``a`` is constant."""
        return self._mean

    def __structure__(self, domain: Domain) -> Structure:
        low, high = self._range
        if low == high:
            return Scalar(domain, low)
        facts, symbol = partial(Multiplication.facts, self), partial(Multiplication.symbol, self)
        return Pointwise(domain, self.values, own=self.domain, stated=facts, formula=symbol)

    add_to = add_by_structure

    @overridable
    def as_built(self) -> dict[str, Field]:
        """The `values` as they were given, so that a number or a function can change grids."""
        return {"values": given_values(self)}

    def __getstate__(self) -> dict[str, object]:
        state = super().__getstate__()
        if callable(state.get("_given")) and not pickles(state["_given"]):
            del state["_given"]
        return state

    @lazy
    def _range(self) -> tuple[float, float]:
        used = self.domain.values_inside(self.values)
        return float(used.min()), float(used.max())

    @lazy
    def _mean(self) -> float:
        return float(np.clip(self.domain.values_inside(self.values).mean(), *self._range))


def given_values(M: Multiplication) -> Field:
    """Return the coefficient as the user gave it, unless pickling has dropped a function."""
    given: Field = vars(M).get("_given", M.values)
    return given
