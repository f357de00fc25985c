"""The ends of an operator's spectrum, without its matrix."""

import math
from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np
import scipy.linalg

from .._base import checks
from .._base.arrays import Array, Map, noise, outer
from .._base.linear import CHEAP_DENSE, eig, eigvals, lanczos
from .._base.objects import lazy
from .._base.threads import serial_blas
from ..inverse.dense import FACTORISABLE
from ..inverse.plan import PATIENCE, Plan
from ..space.calculus import regridded
from ..structure.restricted import Restricted
from .conditioning import Values, balanced, perturbed
from .davidson import Davidson, modes, starting_vectors

MARGIN = 0.003  # Ritz values lie inside the spectrum; this much is added to the top one
LARGE = 100_000  # unknowns above which the iterations are short, and start from a coarser grid
COARSE = 15_000  # unknowns, roughly, of that grid
SETTLED = 2e-5  # an eigenvalue that a step changes by less than this share is taken as found
CONVERGED = 2e-3  # a Ritz value counts if its residual is below this share of it


class _Found(NamedTuple):
    """Some eigenvalues, and packed rows from which an iteration would find them again."""

    values: Values
    rows: Array
    converged: bool = True


@attrs.frozen(slots=False, eq=False)
class Spectrum:
    """Exact for a diagonal or small operator, and otherwise estimated by iterations."""

    A: Restricted

    @property
    def is_exact(self) -> bool:
        """Whether the numerical range and the singular values are right to rounding."""
        return self.A.domain.size <= CHEAP_DENSE or self.A.diagonal.exact

    @lazy
    @serial_blas
    def has_exact_eigenvalues(self) -> bool:
        """Whether that also holds for the eigenvalues that decide where ``I - τ A`` contracts.

        Far from normal, rounding alone can move an eigenvalue by as much as its own size.
        """
        if not self.is_exact or self.A.is_self_adjoint:
            return self.is_exact
        ours, others = self._plain_eigenvalues, eigvals(perturbed(self._matrix))
        least = ours.real.min()
        if abs(others.real.min() - least) > 1e-9 * abs(least) + self.A.resolution:
            return False
        if least <= self.A.resolution:
            return True
        slack, tau = 1e-9 + self.A.resolution / least, _fastest_step(ours)
        same_limit = math.isclose(_step_limit(others), _step_limit(ours), rel_tol=slack)
        return same_limit and abs(contraction(tau, ours) - contraction(tau, others)) <= 1e-9

    @lazy
    def _plain_eigenvalues(self) -> Values:
        return eigvals(self._matrix)

    @lazy
    def _matrix(self) -> Array:
        return self.A.dense()

    @lazy
    def _symmetric_part(self) -> Restricted:
        A = self.A
        return (
            A if A.is_self_adjoint else Restricted(A.domain, [*A.terms, *A.star.terms]).times(0.5)
        )

    @lazy
    @serial_blas
    def _exact_range(self) -> tuple[float, float]:
        if self.A.diagonal.exact:
            return self.A.diagonal.extent()
        values = np.linalg.eigvalsh((self._matrix + self._matrix.T) / 2)
        return float(values[0]), float(values[-1])

    @property
    def least(self) -> float:
        """The least value of ``⟨A u, u⟩ / ‖u‖²``. An estimate is one that some u attains."""
        return self._exact_range[0] if self.is_exact else float(self._lowest_form.values[0])

    @lazy
    @serial_blas
    def greatest(self) -> float:
        """The greatest value of ``⟨A u, u⟩ / ‖u‖²``. An estimate errs high."""
        if self.is_exact:
            return self._exact_range[1]
        A = self._symmetric_part
        if self._top_mode_attains(upper := A.facts.upper):
            return upper
        ritz = lanczos(A.on_vector, self._rough_start, 80, _has_settled())
        return float(min(upper, ritz[-1] + MARGIN * np.abs(ritz).max()))

    @serial_blas
    def reaches_below(self, bound: float) -> bool:
        """Tell whether a short search finds a u with ``⟨A u, u⟩ < bound ‖u‖²``."""
        if self.is_exact:
            return self.least < bound
        A = self._symmetric_part
        mode = _extreme_mode(A, np.argmin)
        # Faded towards the edges of the box, a mode comes closest to its symbol.
        window = outer([np.sin(np.linspace(0, np.pi, n)) ** 4 for n in A.grid.shape])
        packet = A.domain.pack(A.domain.enforce(window * A.domain.unpack(mode)))
        if packet @ A.on_vector(packet) < bound * (packet @ packet):
            return True
        start = mode + self._rough_start
        return bool(lanczos(A.on_vector, start, 40, lambda ritz: ritz[0] < bound)[0] < bound)

    @lazy
    @serial_blas
    def eigenvalues(self) -> Values:
        """Enough of the eigenvalues to decide where ``I - τ A`` contracts."""
        A = self.A
        if A.is_self_adjoint:
            return np.array([self.least, self.greatest])
        if self.has_exact_eigenvalues:
            return self._plain_eigenvalues
        if self.is_exact:
            return eigvals(balanced(self._matrix))
        # No imaginary part exceeds the skew part's norm, so a small one leaves only the real ends.
        skew = [(c, t) for c, t in A.live_terms if not t.is_self_adjoint]
        bounded = sum(abs(c) * t.facts.norm for c, t in skew if not t.facts.order)
        only_ends = bounded < 0.05 * A.scale and self._leftmost.converged
        only_ends = only_ends and bounded**2 < 0.05 * A.scale * abs(self._leftmost.values[0].real)
        patient = A.domain.size <= LARGE and not only_ends
        if only_ends:
            near = self._leftmost.values
            if not any(t.facts.order for _, t in skew) and self._top_mode_attains(A.facts.norm):
                return np.append(near, A.facts.norm)
        else:
            # Far from normal, an inexact solve would move the eigenvalues by much more.
            inverse = _inverse(A, 1e-12 if patient else 1e-3)
            near = 1 / _arnoldi(inverse, self._smooth_start, 60 if patient else 8).values
        far = _arnoldi(A.on_vector, self._rough_start, 100 if patient else 30).values
        found = np.concatenate([near, far, [(1 + 2 * MARGIN) * far[0]]])
        # Far from normal, Ritz values can stray across the axis, which would rule out every step.
        if found.real.min() <= 0 and A.domain.size <= FACTORISABLE:
            return eigvals(balanced(self._matrix))
        return found

    @lazy
    @serial_blas
    def singular_values(self) -> tuple[float, float]:
        """The least and the greatest value of ``‖A u‖ / ‖u‖``."""
        A = self.A
        if A.is_self_adjoint:
            low, high = sorted(map(abs, (self.least, self.greatest)))
            if self.least * self.greatest > 0:
                return low, high
        if self.is_exact:
            exact = A.diagonal.exact
            sizes = np.abs(A.diagonal.values()) if exact else scipy.linalg.svdvals(self._matrix)
            return float(sizes.min()), float(sizes.max())
        if not A.is_self_adjoint and not self._top_mode_attains(high := A.facts.norm):
            normal = lanczos(
                lambda x: A.star.on_vector(A.on_vector(x)), self._rough_start, 24, _has_settled()
            )
            high = math.sqrt(normal[-1])
        growth = self._most_amplified.values[0].real
        return 1 / math.sqrt(growth) if growth > 0 else 0.0, high

    @property
    def tau_max(self) -> float | None:
        """The supremum of the τ for which ``|1 - τ μ| < 1`` at every eigenvalue μ, if any."""
        mu = self.eigenvalues
        return _step_limit(mu) if mu.real.min() > self.A.resolution else None

    @lazy
    def tau_optimal(self) -> float | None:
        """The τ that contracts fastest: ``2 / (μ_min + μ_max)`` for a real spectrum."""
        return None if self.tau_max is None else _fastest_step(self.eigenvalues)

    # The rest is the iterations. A coarser grid only lends them their first vectors.

    @lazy
    @serial_blas
    def _lowest_form(self) -> _Found:
        """The lowest eigenvalue of the symmetric part."""
        return _lowest(self._symmetric_part, self._lent(lambda coarse: coarse._lowest_form))

    @lazy
    def _leftmost(self) -> _Found:
        """The eigenvalues of least real part."""
        return _lowest(self.A, self._lent(lambda coarse: coarse._leftmost))

    @lazy
    def _most_amplified(self) -> _Found:
        """The largest eigenvalue of ``(A A*)⁻¹``."""
        forth, back = _inverse(self.A), _inverse(self.A.star)
        lent = self._lent(lambda coarse: coarse._most_amplified)
        start, enough = (self._smooth_start, 0.0) if lent is None else (lent[0], 0.05)
        return _arnoldi(lambda x: back(forth(x)), start, 6, enough)

    @lazy
    def _coarse(self) -> "Spectrum | None":
        grid, size = self.A.grid, self.A.domain.size
        if size <= LARGE or not self.A.on_grid or self.A.block:
            return None
        ratio = (COARSE / size) ** (1 / grid.ndim)
        shape = tuple(min(n, 8 * math.ceil(ratio * n / 8) + 1) for n in grid.shape)
        try:
            with checks.quiet():
                A = self.A.on_grid(shape)
        except Exception:  # a user's class may fail in any way on a grid it was not meant for
            return None
        return Spectrum(A) if A.domain.size > CHEAP_DENSE else None

    def _lent(self, find: Callable[["Spectrum"], _Found]) -> Array | None:
        """Return the vectors that the coarse grid finds, interpolated to this one."""
        if self._coarse is None:
            return None
        with checks.quiet():
            rows = find(self._coarse).rows
        domain, unpack = self.A.domain, self._coarse.A.domain.unpack
        fields = (regridded(unpack(x), domain.grid.shape, 4) for x in rows)
        return np.array([domain.pack(domain.enforce(u)) for u in fields])

    def _top_mode_attains(self, bound: float) -> bool:
        return math.isfinite(bound) and bound - self._form_of_top_mode <= MARGIN * abs(bound)

    @lazy
    def _form_of_top_mode(self) -> float:
        x = _extreme_mode(self.A, np.argmax)
        return float(x @ self.A.on_vector(x))

    @lazy
    def _rough_start(self) -> Array:
        x = self.A.domain.pack(self.A.domain.enforce(noise(self.A.domain.shape)))
        return np.asarray(x / np.linalg.norm(x))

    @lazy
    def _smooth_start(self) -> Array:
        smooth, domain = Plan(self.A).definite_approximation, self.A.domain
        return domain.pack(smooth(smooth(domain.unpack(self._rough_start))))


def _step_limit(mu: Values) -> float:
    return float((2 * mu.real / np.abs(mu) ** 2).min())


def contraction(tau: float, mu: Values) -> float:
    """Return the spectral radius of ``I - τ A``, if A has the eigenvalues μ."""
    return float(np.abs(1 - tau * mu).max())


def _fastest_step(mu: Values) -> float:
    if not mu.imag.any():
        return float(2 / (mu.real.min() + mu.real.max()))
    low, high = 0.0, _step_limit(mu)
    for _ in range(100):  # the radius is convex in τ
        a, b = low + (high - low) / 3, high - (high - low) / 3
        low, high = (low, b) if contraction(a, mu) < contraction(b, mu) else (a, high)
    return low


def _extreme_mode(A: Restricted, pick: Callable[[Array], np.intp]) -> Array:
    """Return, packed, the mode at which the symbol is least or greatest."""
    return np.asarray(modes(A, np.array([pick(A.best_modes[1].values())]))[0])


def _has_settled() -> Callable[[Array], bool]:
    """Return a test for `lanczos`: the top Ritz value has stopped, as an isolated one soon does."""
    tops: list[float] = []

    def test(ritz: Array) -> bool:
        tops.append(ritz[-1])
        return len(tops) > 8 and tops[-1] - tops[-5] <= SETTLED * abs(tops[-1])

    return test


def _lowest(A: Restricted, start: Array | None) -> _Found:
    """Run Davidson's method until the lowest eigenvalue settles; its vector takes much longer."""
    block, most = (1, 40) if A.domain.size > LARGE else (3, 80)
    # From a cold start a pause can be a plateau. A lent vector need only be confirmed.
    wait, share = (3, SETTLED) if start is None else (1, 5 * SETTLED)
    search = Davidson.of(
        A, block, starting_vectors(A, 2 * block, noise=1.0) if start is None else start
    )
    history: list[float] = []
    converged = False
    while not converged and len(history) <= most:
        history.append(search.values[:2].real.mean())
        slack = share * abs(search.values[0].real) + A.resolution
        converged = (
            search.values[0].real - A.facts.lower <= slack
            or (len(history) > wait and np.ptp(history[-wait - 1 :]) <= slack)
            or not search.step()
        )
    count = 2 if search.values[0].imag else 1
    return _Found(search.values[:count], search.vectors[:count], bool(converged))


def _inverse(A: Restricted, share: float = 1e-3) -> Map:
    """Return ``A⁻¹`` on packed vectors. A stalled iteration would invent eigenvalues."""
    plan, steps = Plan(A), 100 if A.domain.size > FACTORISABLE else 2 * PATIENCE
    return lambda x: A.domain.pack(plan.solve(A.domain.enforce(A.domain.unpack(x)), share, steps).u)


def _arnoldi(multiply: Map, start: Array, steps: int, enough: float = 0.0) -> _Found:
    """Return the largest Ritz value of a map, with its vector, and the others that converge.

    The rest can lie far from the spectrum of an operator that is not normal. The steps end early
    once the largest has a residual below the share `enough`.
    """
    basis, hessenberg = np.empty((steps + 1, len(start))), np.zeros((steps + 1, steps))
    basis[0] = start / np.linalg.norm(start)
    for k in range(steps):
        w = multiply(basis[k])
        size = np.linalg.norm(w)
        for _ in range(2):  # Gram-Schmidt, twice
            overlaps = basis[: k + 1] @ w
            w -= overlaps @ basis[: k + 1]
            hessenberg[: k + 1, k] += overlaps
        hessenberg[k + 1, k] = rest = np.linalg.norm(w)
        last = rest <= 1e-10 * size or k == steps - 1
        if last or enough:
            values, vectors = eig(hessenberg[: k + 1, : k + 1])
            order = np.argsort(-np.abs(values))
            values, vectors = values[order], vectors[:, order]
            residuals = np.abs(rest * vectors[-1])
            if last or residuals[0] <= enough * abs(values[0]):
                break
        basis[k + 1] = w / rest
    sizes = np.abs(values)  # the built-in abs of a complex number may round differently
    kept = (residuals <= CONVERGED * sizes) | (sizes == sizes[0])
    return _Found(values[kept], vectors[:, :1].real.T @ basis[: k + 1])
