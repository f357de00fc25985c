"""A matrix of structures, which acts on stacked fields."""

import itertools
import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from .._base.arrays import Array, add_scaled
from .._base.objects import lazy
from ..space.domain import Domain
from ..space.modes import Basis
from ..space.stacked import StackedDomain
from . import probes
from .algebra import Sum, Terms
from .base import Structure
from .block_convolution import BlockConvolution
from .convolution.fourier import ByFFT
from .facts import Facts
from .functions import Power
from .integrals import Convolved
from .local import Scalar
from .product import Product
from .symbol import Symbol


@attrs.frozen(slots=False, eq=False)
class Block(Structure):
    """The map ``(A u)_i = Σ_j A_ij u_j``. The `entries` that are missing are zero.

    Entry (i, j) reads a function of field j's domain, and its image is projected onto field i's.
    """

    domain: StackedDomain
    entries: dict[tuple[int, int], Sum]

    @classmethod
    def of(cls, A: Structure) -> "Block":
        """Return any map of stacked fields as a matrix."""
        assert isinstance(A.domain, StackedDomain)
        match A:
            case Sum(live_terms=[(1.0, Block() as only)]) if only._has_no_zeros:
                return only  # with what has been learnt of it
        found: dict[tuple[int, int], list[tuple[float, Structure]]] = {}
        for place, terms in _parts(A.equivalent, A.domain):
            found.setdefault(place, []).extend((c, term) for c, term in terms if c)
        fields = A.domain.fields
        return cls(A.domain, {(i, j): Sum(fields[j], t) for (i, j), t in found.items() if t})

    @property
    def _has_no_zeros(self) -> bool:
        return all(c for entry in self.entries.values() for c, _ in entry.live_terms)

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Let each entry add its part. Convolutions share their transforms, where that pays."""
        shared, rest = self._split
        if self.grid.ndim == 1 or sum(not G.is_short for *_, G in shared.terms) <= len(u):
            rest = self
        else:
            shared.add_to(out, u, factor)
        for (i, j), entry in rest.entries.items():
            entry.add_to(out[i], u[j], factor)

    @lazy
    def _split(self) -> tuple[BlockConvolution, "Block"]:
        """The constants with the convolutions that have zero padding and an FFT, and the rest."""
        constants, convolutions, rest = np.zeros((len(self.domain.fields),) * 2), [], {}
        for (i, j), entry in self.entries.items():
            others = []
            for c, term in _spelt_out(entry):
                G = term.convolution if isinstance(term, Convolved) else None
                if G and G.lattice.vanishes and isinstance(G.method, ByFFT):
                    convolutions.append((i, j, c, G))
                elif isinstance(term, Scalar):
                    constants[i, j] += c * term.c
                else:
                    others.append((c, term))
            if others:
                rest[i, j] = Sum(entry.domain, others)
        return BlockConvolution(constants, convolutions), Block(self.domain, rest)

    def warn_of_a_seam(self, u: Array) -> None:
        """Ask each entry."""
        for (_, j), entry in self.entries.items():
            entry.warn_of_a_seam(u[j])

    def adjoint(self) -> "Block":
        """Transpose the matrix, and take the adjoint of each entry."""
        fields, pairs = self.domain.fields, self.entries.items()
        stars = {
            (j, i): Sum(fields[i], [(c, t.adjoint()) for c, t in e.terms]) for (i, j), e in pairs
        }
        return Block(self.domain, stars)

    def entry_times(self, i: int, j: int, u: Array) -> Array:
        """Return ``A_ij u``, as a function of field i's domain."""
        out = np.zeros(u.shape)
        if entry := self.entries.get((i, j)):
            entry.add_to(out, u, 1.0)
        return self.domain.fields[i].enforce(out)

    def rows_times(self, factors: Array) -> "Block":
        """Return the block with equation i multiplied by ``factors[i]``."""
        entries = {
            (i, j): Sum(entry.domain, [(factors[i] * c, term) for c, term in entry.terms])
            for (i, j), entry in self.entries.items()
        }
        return Block(self.domain, entries)

    @lazy
    def sizes(self) -> Array:
        """The matrix of the entries' norms, or of estimates where none is proved."""
        sizes = np.zeros((len(self.domain.fields),) * 2)
        for (i, j), entry in self.entries.items():
            sizes[i, j] = entry.facts.norm
            if math.isinf(entry.facts.norm):
                u = probes.random_function(entry.domain)
                tests = (u, entry.domain.enforce(np.abs(u)))  # a smoothing entry hardly sees noise
                sizes[i, j] = 2 * max(
                    map(self.grid.norm, (self.entry_times(i, j, x) for x in tests))
                )
                sizes[i, j] /= self.grid.norm(u)
        return sizes

    @lazy
    def _parities(self) -> dict[tuple[int, int], int]:
        """For each coupled pair i < j: 1 if ``A_ij = A_ji*``, -1 if ``A_ij = -A_ji*``, else 0."""
        grid, found = self.grid, {}
        for i, j in {(min(place), max(place)) for place in self.entries if len(set(place)) > 1}:
            u, v = (probes.random_function(self.domain.fields[k], k) for k in (i, j))
            av, au = self.entry_times(i, j, v), self.entry_times(j, i, u)
            scale = grid.norm(av) * grid.norm(u) + grid.norm(au) * grid.norm(v)
            slack = probes.SKEW * scale / math.sqrt(grid.size)
            forth, back = grid.inner(av, u), grid.inner(v, au)
            found[i, j] = next((s for s in (1, -1) if abs(forth - s * back) <= slack), 0)
        return found

    def bounds(self, diagonal: Sequence[Facts]) -> tuple[float, float]:
        """Bound ``⟨A u, u⟩`` by a quadratic form in the fields' norms, given facts of the A_ii."""
        coupling = np.zeros((len(diagonal),) * 2)
        for (i, j), parity in self._parities.items():
            norms = (self.entries[p].facts.norm for p in ((i, j), (j, i)) if p in self.entries)
            coupling[i, j] = coupling[j, i] = 0.0 if parity < 0 else sum(norms) / 2
        least = _least_eigenvalue(np.diag([known.lower for known in diagonal]) - coupling)
        return least, -_least_eigenvalue(np.diag([-known.upper for known in diagonal]) - coupling)

    def diagonal_entry(self, j: int) -> Sum:
        """Return ``A_jj``."""
        field = self.domain.fields[j]
        return self.entries.get((j, j)) or Sum(field, [(0.0, Scalar(field))])

    @lazy
    def facts(self) -> Facts:
        """What the entries' facts imply, and whether probes find ``A_ij = A_ji*``."""
        diagonal = [self.diagonal_entry(j) for j in range(len(self.domain.fields))]
        known = [entry.facts for entry in self.entries.values()]
        proved = all(math.isfinite(k.norm) for k in known)
        norm = float(np.linalg.norm(self.sizes, 2)) * (1 + 1e-12) if proved else math.inf
        lower, upper = self.bounds([entry.facts for entry in diagonal])
        order = max((k.order for k in known), default=0)
        if self._parities and lower <= 0 < upper and not order and self._split[0].terms:
            lower = max(lower, self._split[0].lower_bound() + self._split[1].facts.lower)
        multiplies = not self._parities and all(k.off_diagonal == 0 for k in known)
        return Facts(
            set(self._parities.values()) <= {1} and all(e.is_self_adjoint for e in diagonal),
            norm,
            max(lower, -norm),
            min(upper, norm),
            off_diagonal=0 if multiplies else None,
            order=order,
            exact_symbol=False,
        )

    @lazy
    def is_self_adjoint(self) -> bool:
        """Whether the facts say so; they have probed each pair of entries on its own scale."""
        return self.facts.self_adjoint

    @lazy
    def may_be_modal(self) -> bool:
        """False if a quick look shows that the modes do not give one matrix for each mode."""
        if all(low.wraps for low, _ in self.domain.sides):
            return True
        basis = self.domain.fields[0].basis
        terms = (term.equivalent for e in self.entries.values() for _, term in e.live_terms)
        return all(term.weights.own_basis == basis for term in terms if isinstance(term, Convolved))

    @lazy
    def hides_conditions(self) -> bool:
        """Whether an entry does."""
        return any(entry.hides_conditions for entry in self.entries.values())


def _spelt_out(A: Structure, factor: float = 1.0) -> Terms:
    """Return the terms of a sum, and of all sums within it."""
    if not isinstance(A, Sum):
        return [(factor, A)]
    return [part for c, term in A.terms if c for part in _spelt_out(term, factor * c)]


def _least_eigenvalue(matrix: Array) -> float:
    """Return a lower bound on that of a small symmetric matrix, which allows for rounding."""
    if not np.isfinite(matrix).all():
        return -math.inf
    if np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix)):
        return float(np.diag(matrix).min())
    return float(np.linalg.eigvalsh(matrix)[0] - 1e-14 * np.abs(matrix).max())


def _parts(A: Structure, domain: StackedDomain) -> Iterator[tuple[tuple[int, int], Terms]]:
    """Yield places of the matrix, each with terms that belong there."""
    if isinstance(A, Block):
        yield from ((place, entry.live_terms) for place, entry in A.entries.items())
    elif isinstance(A, Sum):
        for c, term in A.live_terms:
            for place, terms in _parts(term.equivalent, domain):
                yield place, [(c * d, part) for d, part in terms]
    elif isinstance(A, Scalar):
        yield from (((j, j), [(A.c, Scalar(field))]) for j, field in enumerate(domain.fields))
    else:
        for i, j in itertools.product(range(len(domain.fields)), repeat=2):
            yield (i, j), [(1.0, _Entry(domain.fields[j], A, i, j))]


@attrs.frozen(slots=False, eq=False)
class _Entry(Structure):
    """What field j contributes to field i under a map of stacked fields that is no `Block`."""

    whole: Structure
    i: int
    j: int

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Apply the whole map to fields of which all others are zero."""
        fields = np.zeros(self.whole.domain.shape)
        fields[self.j] = u
        add_scaled(out, self.whole.multiply(fields)[self.i], factor)

    def adjoint(self) -> Structure:
        """Return the opposite entry of the whole map's adjoint."""
        assert isinstance(self.whole.domain, StackedDomain)
        return _Entry(self.whole.domain.fields[self.i], self.whole.adjoint(), self.j, self.i)

    @lazy
    def facts(self) -> Facts:
        """The whole map's bounds, which also hold on the diagonal."""
        known = self.whole.facts
        if self.i != self.j:
            return Facts(False, known.norm, order=known.order)
        return Facts(known.self_adjoint, known.norm, known.lower, known.upper, order=known.order)

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Multiply the factors' matrices of symbols, if the whole map is a product or a power."""
        A = self.whole
        if isinstance(A, Power):
            rest = A.base if A.count == 2 else attrs.evolve(A, count=A.count - 1)
            A = Product(A.base.domain, A.base, rest)
        if not isinstance(A, Product) or A.hides_conditions:
            return None
        left, right = Block.of(A.left), Block.of(A.right)
        total = Symbol.constant(0.0, basis.shape, exact=True)
        for k in range(len(left.domain.fields)):
            if (a := left.entries.get((self.i, k))) and (b := right.entries.get((k, self.j))):
                total += a.symbol(basis) @ b.symbol(basis)
        return total


@attrs.frozen(slots=False, eq=False)
class Mean(Structure):
    """The map from a function to the constant that is its mean."""

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Add a multiple of the mean everywhere."""
        out += factor * self.domain.mean(u)

    def adjoint(self) -> Structure:
        """Return the map itself."""
        return self

    @lazy
    def facts(self) -> Facts:
        """Those of an orthogonal projection."""
        return Facts(True, 1.0, 0.0, 1.0)

    def known_symbol(self, basis: Basis) -> Symbol:
        """Return 1 for the constant mode, and 0 for the others."""
        exact = all(modes.holds_constants for modes in basis.axes)
        return Symbol(tuple(np.eye(1, n) for n in basis.shape), exact=exact)


@attrs.frozen(slots=False, eq=False)
class Border(Block):
    """The map ``c Ψ Φᵀ mean(u)``, which settles the constants that another block leaves free."""

    right: Array  # Φ
    left: Array  # Ψ

    def adjoint(self) -> Block:
        """Swap Φ and Ψ."""
        return Border(self.domain, super().adjoint().entries, self.left, self.right)

    def remove_means(self, f: Array) -> Array:
        """Subtract ``Ψ Ψᵀ mean(f)`` in place, and return `f`."""
        means = list(map(Domain.mean, self.domain.fields, f))
        f -= (self.left @ (self.left.T @ means)).reshape(-1, *[1] * self.grid.ndim)
        return self.domain.enforce(f)
