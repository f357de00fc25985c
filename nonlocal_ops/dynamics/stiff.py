"""The solve of a step that is implicit in the reaction too, by Newton's method and GMRES."""

import math

import numpy as np

from .._base.arrays import Array, Map, dot
from ..inverse.gmres import gmres
from ..inverse.monitor import Breakdown, Monitor
from ..inverse.spectral import SpectralPreconditioner
from ..structure.probes import frozen_symbol
from ..structure.symbol import Symbol
from .fields import Fields
from .reaction import Linearisation, Reaction, Unsolved

NEWTON_ITERATIONS, GMRES_ITERATIONS = 6, 200
SHARES = 1e-6, 1e-2  # the least and the most of its residual that GMRES leaves
KEPT_FOR = 1.5, 10  # a preconditioner lasts until the shift changes so much, or so many steps


def approximate_inverse(K: Map, fields: Fields, shift: float) -> Map:
    """Return a preconditioner for ``K = A - R′ + shift``, from three products for each field.

    It inverts each field's part of K by transforms, with the coefficients frozen at the centre. It
    then corrects each node by K's own entries there, which couple the fields.
    """
    m, shape = len(fields.operators), fields.grid.shape
    at_nodes, frozen = np.zeros((*shape, m, m)), []
    for j, domain in enumerate(A.domain for A in fields.operators):

        def column(w: Array, j: int = j) -> Array:
            state = np.zeros(fields.shape)
            state[j] = w
            return K(fields.enforce(state))

        # In the mean of these two probes the neighbours of a node cancel.
        for pattern in (1.0, 1.0 - 2 * (np.indices(domain.basis.shape).sum(axis=0) % 2)):
            signs = domain.from_box(np.broadcast_to(pattern, domain.basis.shape))
            at_nodes[..., j] += np.moveaxis(signs * column(signs) / 2, 0, -1)
        at_nodes[..., j, j] = np.maximum(at_nodes[..., j, j], shift / 2)
        values = frozen_symbol(lambda w, j=j: column(w)[j], domain, domain.basis).values()  # type: ignore[misc]
        values = np.maximum(np.abs(values), shift / 2)
        symbol = Symbol.of_values(values / values.mean())
        frozen.append(
            SpectralPreconditioner.of(domain, domain.basis, symbol, True, definite=False, shift=0.0)
        )
    try:
        local = 1 / at_nodes if m == 1 else np.linalg.inv(at_nodes)
    except np.linalg.LinAlgError:
        raise Unsolved from None

    def apply(r: Array) -> Array:
        smoothed = np.array([invert(part) for invert, part in zip(frozen, r, strict=True)])
        return fields.enforce(np.einsum("...ij,j...->i...", local, smoothed))

    return apply


class StiffSolver:
    """Solves ``(A + shift) v - R(v) = b``, and keeps its preconditioner for a few steps."""

    def __init__(self, fields: Fields) -> None:
        self.fields, self.work = fields, 0  # the products with R′ so far
        self._shift, self._age = math.inf, 0
        self._M: Map = np.copy

    def __call__(
        self, shift: float, b: Array, reaction: Reaction, guess: Array, allowed: Array
    ) -> Linearisation:
        """Return the solution to within `allowed` in each field, or raise `Unsolved`."""
        fields, v, before = self.fields, guess, math.inf
        self._age += 1
        for iteration in range(NEWTON_ITERATIONS):
            state = reaction.at(v)
            defect = b - shift * v + (rate := state.value - fields.multiply(v))
            # A dissipative step divides the defect by at least the shift.
            size = (fields.norms(defect) / (shift * allowed)).max()
            if iteration and size <= 1:
                break
            correction = self.inverse(state, shift, allowed, 0.5 / (size or 1.0))(defect)
            if (change := (fields.norms(correction) / allowed).max()) <= 1 and iteration:
                break
            if not change < 2 * before or iteration == NEWTON_ITERATIONS - 1:
                self._shift = math.inf
                raise Unsolved
            v, before = v + correction, change
        for field, its_rate, its_defect in zip(v, rate, defect, strict=True):
            # Where the equation conserves mass, the error of the iteration must not change that.
            total, weight = fields.grid.integrate, np.abs(field)
            if abs(total(its_rate)) < 1e-11 * total(np.abs(its_rate)) and weight.any():
                field += weight * (total(its_defect - its_rate) / (shift * total(weight)))
        return state

    def inverse(self, state: Linearisation, shift: float, units: Array, share: float) -> Map:
        """Return ``(A - R′ + shift)⁻¹``, which leaves a `share` of a residual in these `units`."""
        fields, J, unit = self.fields, state.derivative(), self.fields.per_field(units)

        def K(w: Array) -> Array:
            self.work += 1
            return fields.multiply(w) + shift * w - J(w)

        if abs(math.log(self._shift / shift)) > math.log(KEPT_FOR[0]) or self._age > KEPT_FOR[1]:
            self._M, self._shift, self._age = approximate_inverse(K, fields, shift), shift, 0

        def solve(r: Array) -> Array:
            r = r / unit
            size = math.sqrt(dot(r, r))
            target = size * np.clip(share, *SHARES)
            monitor = Monitor(GMRES_ITERATIONS, history=[size])
            try:
                y = gmres(lambda y: K(self._M(unit * y)) / unit, r, r.size, target, monitor)
            except Breakdown:
                raise Unsolved from None
            if monitor.residual > 10 * target:
                raise Unsolved
            return self._M(unit * y)

        return solve
