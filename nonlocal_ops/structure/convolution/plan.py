"""Everything that is set up once for a stencil, a box and a padding."""

import math
from collections.abc import Callable

import attrs
import numpy as np
import scipy.fft

from ..._base.arrays import Array, RowAction, along_sparse, scale_ends
from ..._base.linear import SHORT_LINE
from ..._base.objects import lazy
from ..._base.threads import parallel_map, serial_blas, slabs
from ...quadrature.lattice import Lattice
from ...quadrature.stencil import Stencil
from ...space.modes import Basis
from ..symbol import Symbol
from ..tensor import TensorTerm
from .fourier import ByFFT, ByModes
from .separable import FEWEST_LINES, ByAxes
from .waves import AT_ONCE, ByWaves

FEW_TERMS = 12  # with more separable terms than this, an FFT is always quicker
SYMBOL_ERROR = 1e-11  # bounds, relative to Σ|w|, what separation and rounding do to a symbol


@attrs.frozen(slots=False, eq=False)
class Convolution:
    """The map ``G u = crop(w ∗ pad(u))``."""

    stencil: Stencil
    lattice: Lattice
    _symbols: dict[Basis, Symbol] = attrs.field(factory=dict, init=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """Nodes per axis."""
        return self.lattice.shape

    @lazy
    def compact(self) -> Stencil:
        """The stencil, folded to the box."""
        return self.lattice.compact(self.stencil)

    @lazy
    def own_basis(self) -> Basis | None:
        """The basis that diagonalises the convolution, if there is one."""
        modes = tuple(axis.modes for axis in self.lattice.axes if axis.modes)
        return Basis(modes) if len(modes) == len(self.shape) and self.compact.is_even else None

    @lazy
    def is_symmetric(self) -> bool:
        """Whether G is self-adjoint: ``w(-j) = w(j)``, and w is even along each mirrored axis."""
        axes, unchanged = self.lattice.axes, self.compact.is_unchanged_by_flipping
        if not all(a.vanishes or a.modes for a in axes):
            return False
        mirrors = [k for k, a in enumerate(axes) if a.modes and not a.modes.wraps]
        return unchanged(*range(len(axes))) and all(map(unchanged, mirrors))

    @lazy
    def by_fft(self) -> ByFFT:
        """The method that also applies the transpose."""
        return ByFFT(self.compact, self.lattice)

    @lazy
    def by_axes(self) -> ByAxes:
        """The method for a stencil that is stored as separable terms."""
        return ByAxes.of(self.stencil, self.lattice)

    @lazy
    def method(self) -> ByFFT | ByModes | ByAxes:
        """The cheapest way to apply the convolution."""
        options: list[ByFFT | ByAxes] = [self.by_fft]
        # An axis's matrices must stay small beside the grid.
        lines = math.prod(self.shape) // max(self.shape)
        if self.rank <= FEW_TERMS and lines >= FEWEST_LINES:
            options.append(self.by_axes)
        best = min(options, key=lambda option: option.cost)
        if self.own_basis and ByModes.cost_in(self.own_basis, 0.0) < best.cost:  # at best
            whole = self.own_basis.wraps and math.prod(self.shape) <= AT_ONCE
            kind = ByWaves if whole else ByModes
            by_modes = kind(self.own_basis, self.symbol(self.own_basis))
            return by_modes if by_modes.cost < best.cost else best
        return best

    @lazy
    def is_short(self) -> bool:
        """Whether adding up the shifted copies of the padded array is cheaper than `method`."""
        cost = 3 + 3 * len(self.shape) + 0.5 * math.prod(2 * r + 1 for r in self.compact.reach)
        return cost < 20 and cost < self.method.cost

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · G u``."""
        if self.on_a_line is not None:
            out += factor * (self.on_a_line @ u)
        elif self.is_short:
            self._add_copies(out, u, factor)
        else:
            with serial_blas:
                self.method.add_to(out, u, factor)

    @lazy
    def on_a_line(self) -> Array | None:
        """On a short line, the matrix: a Toeplitz matrix times that of the padding."""
        (padding, *others), reach = self.lattice.axes, self.compact.reach[0]
        if others or max(padding.n, reach) > SHORT_LINE:
            return None
        n, margin = padding.n, padding.margin(reach)
        line = np.zeros(2 * (n + margin) - 1)  # row i is a window of the flipped weights
        line[n + margin - 1 - reach : n + margin + reach] = self.compact.values()[::-1]
        rows = np.ndarray((n, n + 2 * margin), float, line, 8 * (n - 1), (-8, 8))
        return padding.gather(rows, 1, reach)

    @property
    def by_rows(self) -> Callable[[Array, float], RowAction] | None:
        """The method's product in slabs, if it has one."""
        if self.is_short or len(self.shape) == 1 or isinstance(method := self.method, ByFFT):
            return None
        return method.by_rows if isinstance(method, ByModes) or method.is_uniform else None

    def _add_copies(self, out: Array, u: Array, factor: float) -> None:
        weights, reach, extended = self.compact.values(), self.compact.reach, self.padded(u)

        def add_rows(rows: slice) -> None:  # a slab at a time, which stays in the cache
            target, source = out[rows], extended[rows.start :]
            for j in np.argwhere(weights) - reach:
                shifted = tuple(map(slice, reach - j, reach - j + target.shape))
                target += factor * weights[tuple(reach + j)] * source[shifted]

        parallel_map(add_rows, slabs(len(out), out.size))

    def padded(self, u: Array) -> Array:
        """Return ``E(u)``, as far outside the box as the `compact` stencil reaches."""
        for axis, padding in enumerate(self.lattice.axes):
            u = along_sparse(padding.matrix(self.compact.reach[axis]), u, axis)
        return u

    @lazy
    def flipped(self) -> "Convolution | None":
        """The adjoint, if it is the convolution with ``K(-z)``: under zero or periodic padding."""
        shifts = all(a.vanishes or (a.modes and a.modes.wraps) for a in self.lattice.axes)
        return Convolution(self.stencil.flipped(), self.lattice) if shifts else None

    def add_adjoint_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · W⁻¹ Gᵀ W u``, where W holds the trapezoid weights."""
        if self.is_symmetric:
            self.add_to(out, u, factor)
        elif self.flipped:
            self.flipped.add_to(out, u, factor)
        else:
            image = np.zeros(self.shape)
            with serial_blas:
                low_rank = isinstance(self.method, ByAxes) and self.method.is_low_rank
                method = self.by_axes if low_rank else self.by_fft
                method.add_transposed_to(image, scale_ends(u.copy(), 0.5), factor)
            out += scale_ends(image, 2.0)

    def symbol(self, basis: Basis) -> Symbol:
        """Return ``g_k = Σ_j w_j Π_a cos(θ_a j_a)``, which is exact in `own_basis`."""
        if basis not in self._symbols:
            symbol = self._symbol_of(self.stencil, basis)
            self._symbols[basis] = attrs.evolve(symbol, exact=basis == self.own_basis)
        return self._symbols[basis]

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """The convolution as a sum of tensor products, with as few terms as an SVD can find."""
        if self.compact.is_even and (self.stencil.dense is not None or self.rank > 3):
            with serial_blas:
                if (separated := self.stencil.separated) is not None:
                    return ByAxes.of(separated, self.lattice).terms
        return self.by_axes.terms if self.stencil.factors else None

    @property
    def rank(self) -> float:
        """The number of separable terms in which the stencil is stored."""
        return len(self.stencil.factors[0]) if self.stencil.factors else math.inf

    def compact_symbol(self, basis: Basis) -> Symbol:
        """Return the symbol of the stencil as folded to the box."""
        return (
            self.symbol(basis)
            if self.compact is self.stencil
            else self._symbol_of(self.compact, basis)
        )

    def _symbol_of(self, stencil: Stencil, basis: Basis) -> Symbol:
        sums = stencil.mapped(lambda w, axis, a: basis.axes[a].cosine_sums(w, axis))
        return Symbol(sums.factors) if sums.dense is None else Symbol.of_values(sums.dense)

    @property
    def conserves(self) -> bool:
        """Whether ``G 1`` and ``G* 1`` both equal the kernel's mass."""
        wraps = all(axis.modes and axis.modes.wraps for axis in self.lattice.axes)
        closed = all(axis.modes and axis.modes.holds_constants for axis in self.lattice.axes)
        return wraps or (closed and self.is_symmetric)

    @lazy
    def is_nonnegative(self) -> bool:
        """Whether neither the weights nor the padding has a negative entry."""
        pairs = zip(self.lattice.axes, self.compact.reach, strict=True)
        return self.compact.is_nonnegative and all(axis.is_nonnegative(r) for axis, r in pairs)

    def norm(self) -> float:
        """Return Schur's bound on ``‖G‖``."""
        return math.sqrt(math.prod(self.schur_sums))

    @lazy
    def bounds(self) -> tuple[float, float, float]:
        """A bound on the norm, and a lower and an upper bound on ``⟨G u, u⟩ / ‖u‖²``."""
        # A shift cannot lengthen a function that is cut off or wrapped around.
        plain = all(a.vanishes or (a.modes and a.modes.wraps) for a in self.lattice.axes)
        norm = self.compact.size if plain or self.is_symmetric else self.norm() * (1 + 1e-12)
        return norm, *(self._extent() or (-norm, norm))

    def _extent(self) -> tuple[float, float] | None:
        """Return bounds on ``⟨G u, u⟩ / ‖u‖²`` from the symbol, where it gives any."""
        if not (self.own_basis or self.lattice.vanishes):
            return None
        if not self.compact.is_even:  # G is a corner of the circulant matrix that the FFT applies
            real, slack = self.by_fft.significant_spectrum().real, SYMBOL_ERROR * self.compact.size
            return min(float(real.min()), 0.0) - slack, max(float(real.max()), 0.0) + slack
        if self.stencil.definite:
            return 0.0, self.compact.size
        # With zero padding G is a corner of a circulant matrix whose period exceeds n + reach.
        pairs = zip(self.lattice.steps, self.stencil.reach, strict=True)
        steps = [m if r < m else scipy.fft.next_fast_len(r + 1, real=True) for m, r in pairs]
        basis = self.own_basis or Basis.of_kind("cosine", [m + 1 for m in steps])
        if math.prod(basis.shape) > 4 * math.prod(self.shape) and len(self.stencil.factors[0]) > 1:
            return None
        low, high = self.symbol(basis).extent()
        slack = SYMBOL_ERROR * self.stencil.size
        if basis.shape != self.shape or not self.own_basis:  # the modes miss some functions
            low, high = min(low, 0.0), max(high, 0.0)
        return low - slack, high + slack

    @lazy
    def schur_sums(self) -> tuple[float, float]:
        """The largest row and column integrals of ``|K|``; their geometric mean bounds ``‖G‖``."""
        lattice = attrs.evolve(self.lattice, axes=tuple(a.absolute() for a in self.lattice.axes))
        absolute = Convolution(self.compact.absolute(), lattice)
        ones, rows, columns = np.ones(self.shape), np.zeros(self.shape), np.zeros(self.shape)
        absolute.add_to(rows, ones, 1.0)
        if absolute.is_symmetric:
            return float(rows.max()), float(rows.max())
        absolute.add_adjoint_to(columns, ones, 1.0)
        return float(rows.max()), float(columns.max())
