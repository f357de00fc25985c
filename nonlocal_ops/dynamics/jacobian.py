"""The linearisation ``K = A - R′(u)`` of a steady problem: its products, and its lowest spectrum.

Each eigenvalue of K with a negative real part is a growing mode of ``u_t = f + R(u) - A u``.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.arrays import Array, Map, noise
from .._base.linear import eigvals, matrix_of
from .._base.objects import lazy
from ..inverse.dense import FACTORISABLE
from ..inverse.monitor import Breakdown
from ..structure.restricted import Restricted
from ..theory.davidson import Davidson, least_indices, modes
from .newton import diagonal_block
from .reaction import Reaction, peaks
from .slopes import SMOOTH, difference, in_field, probe

DENSE = 130  # unknowns up to which all the eigenvalues cost no more than a few
STABLE = 3  # decaying modes that are followed; the last only guards the others
MOST_MODES = 200  # that are followed by iteration
LOOSE = 1e-4  # an eigenvalue below this share of the usual ones hardly fixes its mode
PATIENCE = 150  # steps of Davidson's method

Values = NDArray[np.inexact]  # real or complex


class Uncounted(Breakdown):
    """The lowest eigenvalues could not be found, and no shorter step would help."""


def unit_rows(rows: ArrayLike) -> Array:
    """Return the rows, each divided by its norm."""
    return np.asarray(rows / np.linalg.norm(np.asarray(rows), axis=1, keepdims=True))


@attrs.frozen(slots=False, eq=False)
class Jacobian:
    """The map K at the state `v`, on packed vectors in which each entry is divided by its unit."""

    reaction: Reaction
    v: Array
    steps: Array
    share: float  # bounds the relative error of R′
    jitter: float  # the absolute error that was measured in R′
    units: Array
    masses: Array  # orthonormal rows r with r K = 0, whose zero eigenvalues are `lifted`
    like: "Jacobian | None" = None  # one nearby, whose preconditioner serves this one too

    @lazy
    def _slopes(self) -> Array:
        """Entry j is the change of the reaction when field j rises by one everywhere."""
        ones = (in_field(self.reaction.fields, j, 1.0) for j in range(len(self.v)))
        return np.array([difference(self.reaction, self.v, w, self.steps) for w in ones])

    def _by_slopes(self, w: Array) -> Array:
        return np.asarray(np.einsum("ji...,j...->i...", self._slopes, w))

    @lazy
    def _is_pointwise(self) -> bool:
        """Whether the reaction acts node by node, so that the slopes are all of its derivative."""
        if self.like and peaks(self.like.v).all():
            return self.like._is_pointwise  # only a field at zero can hide a nonlocal term
        fields = self.reaction.fields
        w = fields.enforce(fields.per_field(self.steps) * probe(fields.shape))
        image = difference(self.reaction, self.v, w, self.steps)
        allowed = 3 * max(SMOOTH, min(self.share, 1e-3)) * peaks(image)
        return bool((peaks(image - self._by_slopes(w)) <= allowed).all())

    def _derivative(self, w: Array) -> Array:
        return difference(self.reaction, self.v, w, self.steps)

    def _unpack(self, x: Array) -> Array:
        domain = self.reaction.fields.domain  # the unit of a single field cancels in K
        return (
            domain.unpack(x * self.units) if len(self.v) > 1 else domain.fields[0].unpack(x)[None]
        )

    def _pack(self, w: Array) -> Array:
        domain = self.reaction.fields.domain
        return domain.pack(w) / self.units if len(self.v) > 1 else domain.fields[0].pack(w[0])

    def __call__(self, x: Array) -> Array:
        """Return ``K x``."""
        image = self.reaction.fields.multiply(w := self._unpack(x))
        image -= self._by_slopes(w) if self._is_pointwise else self._derivative(w)
        return self.lifted(self._pack(image), x, self.masses)

    def lifted(self, image: Array, x: Array, rows: Array) -> Array:
        """Add to the `image` of x a term that gives the neutral `rows` an ordinary eigenvalue."""
        return image + self.rates.max() * (rows @ x) @ rows if len(rows) else image

    @lazy
    def _couplings(self) -> Array:
        """The mean slopes between each two fields, in a form that their units do not change."""
        means = np.abs(self._slopes).reshape(len(self.v), len(self.v), -1).mean(axis=-1)
        return np.asarray(np.sqrt(means * means.T))

    @lazy
    def _stand_ins(self) -> list[tuple[Restricted, float]]:
        """Each field's part of K, with its typical slope and made positive, and its `rates`."""
        slopes, found = self._slopes, []
        couplings = self._couplings * (1 - np.eye(len(slopes)))
        for i, A in enumerate(self.reaction.fields.operators):
            if not self._is_pointwise:
                rest = diagonal_block(
                    lambda w: self._derivative(w) - self._by_slopes(w), i, len(slopes), A.domain
                )
                A = A.plus(-1.0, rest)
            own = slopes[i, i][A.domain.unknown]
            typical, symbol = float(np.median(own)), A.best_modes[1].values()
            lowest = symbol.flat[least_indices(symbol, 4)] - typical
            rate = max(np.ptp(lowest) / 4, np.abs(own - typical).mean(), couplings[i].max())
            rate = max(rate, 1e-3 * abs(typical), 1e-3 * abs(lowest[0]), 1e3 * A.resolution) or 1.0
            least = max(rate, lowest[0])
            found.append((A.shifted(least - lowest[0] - typical), float(least)))
        return found

    @lazy
    def rates(self) -> Array:
        """For each field, the size beside which an eigenvalue counts as small."""
        return np.array([rate for _, rate in (self.like or self)._stand_ins])

    def imbalance(self) -> Array:
        """Return, for each field, the factor by which its unit is too small for what drives it.

        In such units K is far from normal, and an iteration would find false eigenvalues.
        """
        fields, columns = self.reaction.fields, []
        for j, A in enumerate(fields.operators):
            (mode,) = modes(A, least_indices(A.best_modes[1].values(), 1))
            x = fields.domain.pack(in_field(fields, j, A.domain.unpack(mode)))
            columns.append(fields.norms(fields.domain.unpack(self(x))))
        drives = np.transpose(columns)
        usual = np.maximum(np.sqrt(drives * drives.T), self.rates[:, None])
        return np.asarray(np.maximum(0.1 * (drives / usual).max(axis=1), 1.0))

    @lazy
    def smooth(self) -> Map:
        """The preconditioner: near ``K⁻¹`` but for the lowest modes, and never near singular."""
        if self.like:
            return self.like.smooth
        M = self.reaction.fields.approximate_inverse([B for B, _ in self._stand_ins])
        return lambda x: self._pack(M(self._unpack(x)))

    @lazy
    def _errors(self) -> tuple[float, float]:
        """The errors in K that come from the tolerance, and from rounding."""
        rounding = 4 * max(A.resolution for A in self.reaction.fields.operators) + self.jitter
        return self.share * float(self._couplings.max(axis=1).min()), rounding

    @property
    def blur(self) -> float:
        """The size below which an eigenvalue cannot be told from zero."""
        return 100 * self._errors[0] + 2 * self._errors[1]

    def spectrum(self, before: "Spectrum | None", seed: int) -> "Spectrum":
        """Return the lowest eigenvalues, of which those near zero are the most accurate.

        The search starts from the modes `before`, which are those of a point nearby.
        """
        n, operators = len(self.units), self.reaction.fields.operators
        symmetric = len(operators) == 1 and self._is_pointwise and operators[0].is_self_adjoint
        if n > DENSE and (found := self._iterate(before, symmetric, seed)):
            return found
        if n > FACTORISABLE:
            raise Uncounted(
                "the growing modes cannot be counted, as the lowest eigenvalues are too many or "
                f"too crowded; up to {FACTORISABLE:,} unknowns a dense matrix is used instead, so "
                "try a coarser grid"
            )
        values = (np.linalg.eigvalsh if symmetric else eigvals)(self._matrix)
        return Spectrum(np.sort(values), self.blur, None)

    @lazy
    def _matrix(self) -> Array:
        return matrix_of(self, len(self.units), len(self.units))

    def null_vectors(self, modes: Array | None, count: int, held: Array) -> Array:
        """Return the `count` rows in the span of `modes` that K shrinks most, normal to `held`."""
        rows = np.eye(len(self.units)) if modes is None else modes
        matrix = self._matrix if modes is None else rows @ np.transpose([self(x) for x in rows])
        stacked = np.vstack([matrix, self.rates.max() * held @ rows.T])
        return np.asarray(np.linalg.svd(stacked, full_matrices=False)[2][::-1][:count] @ rows)

    def conserved(self, sums: Array, defect: Array) -> Array:
        """Return the combinations of the orthonormal `sums` that annihilate K and the `defect`."""
        trials = unit_rows([self.smooth(x) for x in noise((len(sums) + 3, len(self.units)))])
        mixes, changes, _ = np.linalg.svd(sums @ np.transpose([defect, *map(self, trials)]))
        return np.asarray(mixes.T[changes <= self.blur] @ sums)

    def freedoms(self, spectrum: "Spectrum", before: int) -> Array:
        """Return the modes of the zero eigenvalues, such as the shift of a pattern, as rows.

        As many as there were `before` are returned for as long as their eigenvalues stay small.
        """
        sizes, none = np.abs(spectrum.values), self.masses[:0]
        small = min(before, int((sizes <= LOOSE * self.rates.min()).sum()))
        count = max(small, int((sizes <= spectrum.blur).sum()))
        return self.null_vectors(spectrum.modes, count, none) if count else none

    def _iterate(self, before: "Spectrum | None", symmetric: bool, seed: int) -> "Spectrum | None":
        """Search until `STABLE` decaying modes are known, and fresh noise finds none below them."""
        n, rng, last = len(self.units), np.random.default_rng(seed), np.zeros(0)
        error, blur = sum(self._errors), self.blur
        rows = np.zeros((0, n)) if before is None or before.modes is None else before.modes
        share = min(3e-2 if symmetric else 1e-3, before.share if before else 1.0)
        block = max(len(rows) + 1, STABLE)
        while block <= min(MOST_MODES, n // 10):
            # A symmetry can hide a mode from the old ones, but not from noise.
            fresh = [
                self.smooth(self.smooth(x)) for x in rng.uniform(-1, 1, (block - len(rows), n))
            ]
            start = np.vstack([rows, *fresh])
            search = Davidson(self, symmetric, lambda _: self.smooth, block, start)
            if not (share := _converge(search, symmetric, share, error, blur)):
                return None
            real = search.values.real
            vectors, kept = search.vectors, int((real <= blur).sum()) + STABLE - 1
            if kept >= len(real):
                rows, block = vectors, max(kept + 1, len(real) * 3 // 2)
                continue
            known = (np.linalg.norm(vectors[:kept] @ rows.T, axis=1) > 0.7).all()
            same = len(last) == kept and (real[:kept] > last - 0.05 * np.abs(last) - blur).all()
            if known or same:
                return Spectrum(search.values, blur, vectors[:kept], share)
            rows, block, last = vectors[:kept], kept + 1, real[:kept]
        return None


def _converge(search: Davidson, symmetric: bool, share: float, error: float, blur: float) -> float:
    """Step until each residual is a `share` of its value, or too few modes decay.

    Return the share that proved to be needed, or zero if the search is too slow.
    """
    before = search.values.real
    for _ in range(PATIENCE):
        real = search.values.real
        goals = np.maximum(share * np.abs(real), error)
        goals[-1] = max(goals[-1], (3 if symmetric else 30) * share * real[-1])
        if not symmetric:  # each Schur vector rests on those before it
            goals = np.minimum.accumulate(goals[::-1])[::-1]
        if real[1 - STABLE] <= blur:
            return share
        if (search.residuals <= goals).all():
            # Far from normal, as with a strong drift, a small residual allows a large error.
            if symmetric or share < 1e-9 or abs(real[0] - before[0]) < 0.003 * np.abs(real).max():
                return share
            share /= 1e4
        else:
            before = real
            search.step(goals)
    return 0.0


@attrs.frozen(eq=False)
class Spectrum:
    """The lowest eigenvalues of K, by rising real part."""

    values: Values
    blur: float  # a real part within this of zero is neutral, as that of a pattern's shift is
    modes: Array | None  # rows that span the first eigenvectors, unless all the values are here
    share: float = 1.0  # of each value, to which the search had to reduce its residual

    @property
    def growing(self) -> int:
        """The number of growing modes."""
        return int((self.values.real < -self.blur).sum())

    @property
    def neutral(self) -> int:
        """The number of modes that neither grow nor decay."""
        return int((np.abs(self.values.real) <= self.blur).sum())

    def without(self, neutral: int) -> Values:
        """Return the values, less this many whose real part is nearest to zero."""
        return np.delete(self.values, np.argsort(np.abs(self.values.real))[:neutral])
