"""The forms of a function of a map: a power, and a map that is given by its eigenvalues."""

import attrs
import numpy as np

from .._base.arrays import Array, add_scaled
from .._base.objects import lazy
from ..space.domain import Domain
from ..space.modes import Basis
from .base import Structure
from .facts import Facts
from .symbol import Symbol


@attrs.frozen(slots=False, eq=False)
class Spectral(Structure):
    """The map ``Σ_k values_k ⟨u, v_k⟩ v_k``, for orthonormal functions of the `own` domain.

    The v_k are the domain's modes, or else the packed columns of `vectors`.
    """

    own: Domain
    values: Array
    order: int  # as in `Facts`
    vectors: Array | None = None

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Expand u in the eigenfunctions, scale each coefficient, and add them up again."""
        own, x = self.own, self.own.project(u)
        if self.vectors is None:
            own.basis.forward(x)[...] *= self.values
            add_scaled(out, own.basis.inverse(x), factor)
        else:
            scaled = self.values * (own.pack(x) @ self.vectors)
            add_scaled(out, own.unpack(self.vectors @ scaled), factor)

    def adjoint(self) -> Structure:
        """Return the map itself."""
        return self

    @lazy
    def facts(self) -> Facts:
        """The extreme eigenvalues, and whether the constants have the eigenvalue 0."""
        values, conserves = self.values.ravel(), False
        if self.own.holds_constants and not values[0]:
            conserves = self.vectors is None or float(np.ptp(self._first_function())) < 1e-9
        known = Facts(
            True,
            annihilates_constants=conserves,
            order=self.order,
            exact_symbol=self.vectors is None,
        )
        return known._with_eigenvalues(values)

    def _first_function(self) -> Array:
        assert self.vectors is not None
        first = self.own.values_inside(self.own.unpack(self.vectors[:, 0]))
        return np.asarray(first / np.abs(first).max())

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Return the values, if they belong to these modes."""
        fits = self.vectors is None and basis == self.own.basis
        return Symbol.of_values(self.values, exact=True) if fits else None


@attrs.frozen(slots=False, eq=False)
class Power(Structure):
    """The map `base`, applied `count` times under its own conditions."""

    base: Structure
    count: int

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Apply the base again and again."""
        u = self.base.domain.project(u)
        for _ in range(self.count):
            u = self.base.multiply(u)
        add_scaled(out, u, factor)

    def adjoint(self) -> Structure:
        """Return ``(A*)^p``."""
        return attrs.evolve(self, base=self.base.adjoint())

    @lazy
    def facts(self) -> Facts:
        """What the base's facts imply; if it is symmetric, its bounds are raised to the power."""
        a, p = self.base.facts, self.count
        known = Facts(
            self.base.is_self_adjoint,
            _raised(a.norm, p),
            off_diagonal=0 if a.off_diagonal == 0 else None,
            nonnegative=a.nonnegative,
            annihilates_constants=a.annihilates_constants,
            order=a.order,
            exact_symbol=a.exact_symbol,
        )
        if not known.self_adjoint:
            return known
        ends = [_raised(x, p) for x in (a.lower, a.upper, min(max(a.lower, 0.0), a.upper))]
        semidefinite = a.lower >= 0 or a.upper <= 0
        gap = _raised(a.gap, p) if semidefinite and a.annihilates_constants else 0.0
        return attrs.evolve(known, lower=min(ends), upper=max(ends), gap=gap)

    @lazy
    def error(self) -> float:
        """That of a product."""
        error = self.count * self.base.error
        return error and error * _raised(self.base.scale, self.count - 1)

    def known_symbol(self, basis: Basis) -> Symbol:
        """Return the power of the base's symbol."""
        symbol = self.base.symbol(basis)
        return symbol.holding(symbol.values() ** self.count)


def _raised(x: float, p: int) -> float:
    with np.errstate(over="ignore"):
        return float(np.float64(x) ** p)
