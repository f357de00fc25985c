"""Newton's method for ``A v = f + R(v)``, with GMRES and a line search."""

import contextlib
import copy
import math
from collections.abc import Callable

import attrs
import numpy as np

from .._base.arrays import EPS, Array, Map
from ..inverse.fairness import evened
from ..inverse.gmres import gmres
from ..inverse.monitor import Breakdown, Monitor
from ..space.domain import Domain
from ..structure.base import BlackBox, Structure
from ..structure.facts import Facts
from .reaction import NotFinite, Reaction, ReactionFunction

GMRES_ITERATIONS = 300
HALVINGS = 20  # of a step, in the line search
NOISE_MARGIN = 10  # a step within this factor of its own rounding error is no evidence

STALLED = "it stalled, as no step lowers the residual; there may be no solution near"


def diagonal_block(derivative: Map, field: int, count: int, domain: Domain) -> Structure:
    """Return a field's part of ``R′(u)``: the change in its reaction, when it alone moves."""

    def add(out: Array, u: Array, factor: float) -> None:
        w = np.zeros((count, *u.shape))
        w[field] = u
        out += factor * derivative(w)[field]

    return BlackBox(domain, add, None, domain.grid, own=domain, stated=lambda: Facts(False))


@attrs.frozen(eq=False)
class _State:
    v: Array
    value: Array  # the reaction
    defect: Array
    sizes: Array  # the norm of the defect in each field


class Newton:
    """The iteration. Every size in it is an array with one number for each field."""

    def __init__(
        self, reaction: Reaction, jacobian: Callable[[Array], object] | None, tol: float
    ) -> None:
        self.reaction, self.jacobian, self.tol = reaction, jacobian, tol
        self.fields, self.norms = reaction.fields, reaction.fields.norms
        self.load = self.fields.load()
        # A few huge rows must not hide the defect in the others, so they are scaled down.
        rows, roundings = zip(*map(evened, self.fields.operators), strict=True)
        self.rows, self._roundings = np.array(rows), np.diag(roundings)
        if coupling := self.fields.coupling:
            self._roundings += 16 * EPS * coupling.sizes
        self.load_sizes = self.fields.load_sizes()
        self.load_sizes *= self.sizes(self.load) / np.maximum(self.norms(self.load), 1e-300)

    def with_reaction(self, function: ReactionFunction) -> "Newton":
        """Return the iteration for another reaction, without repeating the set-up."""
        other = copy.copy(self)
        other.reaction = Reaction(function, self.fields)
        return other

    def rounding(self, v: Array) -> Array:
        """Return a bound on the rounding error in the size of the defect."""
        return np.asarray(self._roundings @ self.norms(v))

    def terms(self, state: _State) -> Array:
        """Return the size of the terms that balance: the load, the reaction and the coupling."""
        terms, coupling = np.maximum(self.load_sizes, self.sizes(state.value)), self.fields.coupling
        return np.maximum(terms, self.sizes(coupling.multiply(state.v))) if coupling else terms

    def sizes(self, r: Array) -> Array:
        """Return the norms of a term of the equation, with its rows evened out."""
        return self.norms(self.rows * r)

    def image(self, v: Array) -> Array:
        """Return ``A v``, without the rounding error from a constant that A annihilates."""
        image = self.fields.coupling.multiply(v) if self.fields.coupling else np.zeros(v.shape)
        for A, field, out in zip(self.fields.operators, v, image, strict=True):
            out += A.multiply(
                field - (A.domain.mean(field) if A.facts.annihilates_constants else 0)
            )
        return image

    def state(self, v: Array) -> _State:
        """Return `v` with its defect."""
        value = self.reaction(v)
        # A v is formed by itself: added term by term, its large entries would absorb a small rest.
        defect = self.load + value - self.image(v)
        return _State(v, value, defect, self.sizes(defect))

    def references(self, state: _State) -> tuple[Array, Array]:
        """Return the size of the terms that balance, and that with the reaction's slope too."""
        terms = slopes = self.terms(state)
        with contextlib.suppress(NotFinite):
            for shrink in 1 - 1e-6 * np.eye(len(terms)):
                change = self.reaction(self.fields.per_field(shrink) * state.v) - state.value
                slopes = np.maximum(slopes, 1e4 * self.sizes(change))
        return terms, np.where(slopes > 0, slopes, slopes.max() or 1.0)

    def run(self, v: Array, monitor: Monitor) -> tuple[Array, str | None]:
        """Return the last iterate, and why it is not a solution if it is not."""
        try:
            state = self.state(v)
        except NotFinite:
            monitor.record(np.nan)
            return v, "reaction(u) is NaN or infinite at the initial guess; start elsewhere"
        tol, vanishing = self.tol, self.tol * self.norms(v)
        while True:
            state = self.try_zero(state, vanishing)
            terms, reference = self.references(state)
            monitor.record(float((state.sizes / reference).max()))
            rounding = self.rounding(state.v)
            if (state.sizes <= tol * terms).all():
                faded = "the reaction has faded below rounding; there may be no solution"
                return state.v, faded if (rounding > 4 * reference).any() else None
            small = state.sizes <= np.maximum(
                tol * reference, np.minimum(rounding, reference / 100)
            )
            weights = np.maximum(reference, state.sizes)
            try:
                step, M = self.step(state, weights)
            except NotFinite:
                return state.v, "reaction(u) is NaN or infinite right beside this iterate"
            if small.all() and self.is_negligible(step, state, M):
                return state.v, None
            if not monitor.remaining:
                return state.v, "it used all of max_iter; raise that, or start nearer a solution"
            better = self.search(state, step, M, weights, rounding * small)
            if better is None:
                return state.v, STALLED
            state = better

    def linear_guess(self) -> Array:
        """Return about ``A⁻¹ f``, or ``A⁻¹ R(0)`` without a load: a guess of the right scale."""
        load = self.load if self.load.any() else self.reaction(0 * self.load)
        return self.fields.approximate_inverse(self.fields.operators)(load)

    def try_zero(self, state: _State, vanishing: Array) -> _State:
        """No relative residual ever falls on the way to a field that is zero, so try that."""
        norms = self.norms(state.v)
        if (gone := (norms > 0) & (norms <= vanishing)).any():
            with contextlib.suppress(NotFinite):
                trial = self.state(state.v * self.fields.per_field(np.where(gone, 0.0, 1.0)))
                if (trial.sizes[gone] < state.sizes[gone]).all():
                    return trial
        return state

    def step(self, state: _State, weights: Array) -> tuple[Array, Map]:
        """Return Newton's step, and the preconditioner, in which the reaction couples no fields."""
        fields, operators = self.fields, self.fields.operators
        if self.jacobian is None:
            derivative = self.reaction.differences(state.v, state.value)
        else:
            derivative = self.reaction.given_derivative(state.v, self.jacobian)
        M = fields.approximate_inverse(
            [
                A.plus(-1.0, diagonal_block(derivative, i, len(weights), A.domain))
                for i, A in enumerate(operators)
            ]
        )
        units = fields.per_field(weights) / self.rows

        def pack(r: Array) -> Array:
            return fields.domain.pack(r / units)

        def solution(y: Array) -> Array:
            return M(fields.domain.unpack(y) * units)

        def apply(y: Array) -> Array:
            w = solution(y)
            return pack(fields.multiply(w) - derivative(w))

        # The linear solves tighten as the residual falls, which keeps convergence quadratic.
        size = math.hypot(*state.sizes / weights)
        target = size * min(max(0.01 * size, 0.1 * self.tol / size, 1e-7), 0.01)
        monitor = Monitor(GMRES_ITERATIONS, history=[size])
        try:
            y = gmres(apply, pack(state.defect), fields.domain.size, target, monitor)
        except Breakdown as error:
            if error.partial is None:
                raise NotFinite from None
            y = error.partial
        # If GMRES made no headway, the smoothed defect is the better measure of the distance.
        return M(state.defect) if monitor.residual > 0.9 * size else solution(y), M

    def is_negligible(self, step: Array, state: _State, M: Map) -> bool:
        """Tell whether a step is below the tolerance, or cannot be told from rounding error.

        A small residual alone proves nothing: on a fine grid the rounding error of ``A v`` hides a
        smooth defect, even one that no v can remove. The step shows it.
        """
        noise = self.norms(M(self.image(3 * state.v) / 3 - self.image(state.v)))
        allowed = np.maximum(max(self.tol, 16 * EPS) * self.norms(state.v), NOISE_MARGIN * noise)
        return bool((self.norms(step) <= allowed).all())

    def search(
        self, state: _State, step: Array, M: Map, weights: Array, floor: Array
    ) -> _State | None:
        """Return the state after a step, halved until the residual falls.

        A residual at its rounding `floor` cannot fall, so there the smoothed residual must.
        """
        # On a fine grid a rough first guess rules the residual, and any step would lower that.
        # The smoothed residual is the same on every grid, and shows an overshoot.
        smoothed = math.hypot(*self.norms(M(state.defect)))
        for length in 0.5 ** np.arange(HALVINGS):
            with contextlib.suppress(NotFinite):
                trial, share = self.state(state.v + length * step), 1 - 1e-4 * length
                falls = any(
                    math.hypot(*trial.sizes / unit) <= share * math.hypot(*state.sizes / unit)
                    for unit in (weights, 1.0)
                )
                if falls or (trial.sizes <= np.maximum(floor, share * state.sizes)).all():
                    limit = 2 * smoothed if falls else share * smoothed
                    if math.hypot(*self.norms(M(trial.defect))) <= limit:
                        return trial
        return None
