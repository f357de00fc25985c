"""An operator on its unknowns, with what iterations and proofs need to know of it."""

import math
from typing import Self

import attrs
import numpy as np

from .._base.arrays import EPS, Array, Map, copied
from .._base.objects import lazy
from ..inverse.spectral import SpectralPreconditioner
from ..operators.base import Operator, Sum
from ..operators.matrices import matrix_of
from ..space.domain import Domain
from ..space.modes import Basis
from ..structure.probes import random_function
from ..structure.symbol import Symbol
from .causal import causal_preconditioner
from .local_solver import LocalPart, modes_may_misfit


class Restricted(Sum):
    """The operator ``P A P``, with ``P`` the projection onto a domain within that of ``A``."""

    @classmethod
    def to(cls, operator: Operator, domain: Domain | None = None) -> Self:
        """Return `operator` on `domain`, which defaults to its own."""
        whole = Sum.of((1.0, operator))
        domain = domain or whole.domain
        conditions = attrs.evolve(domain, mean_zero=False) if domain.mean_zero else domain
        return cls(tuple((c, term.under(conditions)) for c, term in whole.terms), domain)

    def norm(self, u: Array) -> float:
        """Return the grid's norm of `u`."""
        return self.grid.norm(u)

    def defect(self, b: Array, u: Array) -> Array:
        """Return ``b - P A u``."""
        out = copied(b)
        self.add_to(out, u, -1.0)
        return self.domain.enforce(out)

    def on_vector(self, x: Array) -> Array:
        """Apply the operator to packed unknowns."""
        u = self.domain.unpack(x)
        return self.domain.pack(
            self.multiply(self.domain.enforce(u) if self.domain.mean_zero else u)
        )

    def dense(self) -> Array:
        """Return the matrix on the packed unknowns; excluded constants get a usual eigenvalue."""
        matrix = matrix_of(self.on_vector, self.domain.size, self.domain.size)
        if self.domain.mean_zero:
            constant = self.domain.pack(np.ones(self.grid.shape))
            typical = np.trace(matrix) / (len(matrix) - 1)
            if abs(typical) <= self.resolution:  # a skew matrix has no trace
                typical = np.abs(matrix).max()
            matrix += np.outer(constant, constant * typical / (constant @ constant))
        return matrix

    @lazy
    def star(self) -> "Restricted":
        """The adjoint ``P A* P``."""
        return Restricted.to(self.adjoint(), self.domain)

    @lazy
    def diagonal(self) -> Symbol:
        """The operator's symbol in the domain's basis of modes, or a stand-in for it."""
        symbol = self.spectral_form(self.domain.basis)
        if self.grid.region is not None:
            return attrs.evolve(symbol, exact=False)
        if not self.domain.mean_zero:
            return symbol
        # The constant mode is absent from every vector, so any usual value can stand in its place.
        values = symbol.values()
        values.flat[0] = values.flat[-1]
        return symbol.holding(values)

    @lazy
    def best_modes(self) -> tuple[Basis, Symbol]:
        """The domain's basis and symbol; without conditions, sines if the box's edge absorbs."""
        domain, symbol = self.domain, self.diagonal
        if domain.has_conditions or symbol.exact or domain.mean_zero:
            return domain.basis, symbol
        ones = domain.enforce(np.ones(self.grid.shape))
        expected = float(symbol.rows(slice(1)).flat[0])
        if self.norm(self.multiply(ones) - expected * ones) <= abs(expected) * self.norm(ones):
            return domain.basis, symbol
        sines = Basis.of_kind("sine", self.grid.shape)
        return sines, self.spectral_form(sines)

    def preconditioner(self, *, definite: bool, shift: float = 0.0) -> Map:
        """Return ``M ≈ (A - shift)⁻¹``, or with `definite` a positive definite stand-in for it."""
        if not (definite or shift) and (causal := causal_preconditioner(self)):
            return causal
        local = LocalPart.of(self) if modes_may_misfit(self) else None
        sparse = local and local.preconditioner(definite=definite, shift=shift)
        return sparse or SpectralPreconditioner.of(
            self.domain, *self.best_modes, self.facts().order > 0, definite=definite, shift=shift
        )

    @lazy
    def scale(self) -> float:
        """A bound on the norm where one is proved, and otherwise its order of magnitude."""
        if math.isfinite(self.facts().norm):
            return self.facts().norm
        u = random_function(self.domain)
        for _ in range(3):
            u = self.multiply(u / (self.norm(u) or 1.0))
        return 2 * self.norm(u)

    @property
    def resolution(self) -> float:
        """The size below which rounding cannot tell an eigenvalue from zero."""
        return 32 * EPS * self.scale

    def rounding(self, u: Array) -> float:
        """Return a bound on the rounding error in a computed ``b - A u``, when it is small."""
        return 16 * EPS * self.scale * self.norm(u)
