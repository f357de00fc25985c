"""Sums of structures."""

import functools
import operator as op
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from .._base.arrays import Array
from .._base.objects import lazy
from ..space.grid import Grid
from ..space.modes import Basis
from .bands import Bands
from .base import Structure
from .facts import Facts
from .symbol import Symbol
from .tensor import TensorTerm

Terms = Sequence[tuple[float, Structure]]


@attrs.frozen(slots=False, eq=False)
class Sum(Structure):
    """The map ``Σ c_i A_i``."""

    terms: Terms

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Let each term add its part."""
        for c, term in self.terms:
            if c:
                term.add_to(out, u, factor * c)

    def adjoint(self) -> Structure:
        """Return ``Σ c_i A_i*``."""
        terms = [(c, term.adjoint()) for c, term in self.terms]
        return attrs.evolve(
            self, domain=self.domain if self.is_square else terms[0][1].domain, terms=terms
        )

    @property
    def range_grid(self) -> Grid:
        """The terms' range."""
        return self.terms[0][1].range_grid

    @lazy
    def live_terms(self) -> Terms:
        """The terms that are not zero, but at least one, with plain sums among them spelt out."""
        flat = [
            (c * d, term)
            for c, part in self.terms
            for d, term in (part.live_terms if type(part) is Sum else [(1.0, part)])
        ]
        return [(c, term) for c, term in flat if c] or flat[:1]

    @lazy
    def facts(self) -> Facts:
        """The sum of the terms' facts."""
        parts = [c * term.facts for c, term in self.live_terms]
        if self.domain.mean_zero:
            parts = [part._on_mean_zero() for part in parts]
        total: Facts = functools.reduce(op.add, parts)
        if total.annihilates_constants and not self.domain.holds_constants:
            return attrs.evolve(total, annihilates_constants=False)
        return total

    @lazy
    def is_self_adjoint(self) -> bool:
        """Ask each term. Those that say no may still cancel, as in ``A + A*``, so probe those."""
        skew = [(c, term) for c, term in self.live_terms if c and not term.is_self_adjoint]
        return self.is_square and (
            not skew or (len(skew) > 1 and Sum(self.domain, skew).probed_symmetry)
        )

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Return the sum of the terms' symbols."""
        total: Symbol = functools.reduce(op.add, (c * t.symbol(basis) for c, t in self.live_terms))
        return total

    @lazy
    def bands(self) -> Bands | None:
        """The sum of the terms' matrices, if they all have one."""
        parts = [term.bands and term.bands.rows_times(c) for c, term in self.live_terms]
        return functools.reduce(op.add, parts) if all(parts) else None

    @lazy
    def line_matrix(self) -> Array | None:
        """The sum of the terms' matrices, if they all have one."""
        parts = [c * m for c, term in self.live_terms if (m := term.line_matrix) is not None]
        return functools.reduce(op.iadd, parts) if len(parts) == len(self.live_terms) else None

    def warn_of_a_seam(self, u: Array) -> None:
        """Ask each term."""
        for _, term in self.live_terms:
            term.warn_of_a_seam(u)

    @lazy
    def error(self) -> float:
        """The sum of the terms' errors."""
        return sum(abs(c) * term.error for c, term in self.terms)

    @lazy
    def hides_conditions(self) -> bool:
        """Whether a term does."""
        return any(term.hides_conditions for _, term in self.terms)

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """The terms' tensor products, if they all have them."""
        if not all(term.tensor_terms for _, term in self.live_terms):
            return None
        parts = [(c, term.tensor_terms or []) for c, term in self.live_terms]
        return [TensorTerm(c * w, factors) for c, terms in parts for w, factors in terms]


@attrs.frozen(slots=False, eq=False)
class Diffusion(Sum):
    """The sum ``m - G``. Its two terms nearly cancel, so it has facts that they do not show."""

    stated: Callable[[], Facts]
    deep_mass: float | None  # the value of m far from the boundary, if G is a convolution

    @lazy
    def facts(self) -> Facts:
        """The stated facts."""
        return self.stated()

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Return the mass less the symbol of G, as one term: the cancellation is the operator."""
        if self.deep_mass is None:
            return None
        (_, mass), *integrals = self.terms
        symbol = Symbol.constant(self.deep_mass, basis.shape, exact=mass.symbol(basis).exact)
        symbol += Sum(self.domain, integrals).symbol(basis)
        values = symbol.values()
        values[np.abs(values) < 1e-14 * abs(self.deep_mass)] = 0.0
        return symbol.holding(values)
