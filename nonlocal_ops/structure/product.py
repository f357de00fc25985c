"""The product of two structures, and what their facts imply for it."""

import attrs
import numpy as np

from .._base.arrays import Array, add_scaled, sum_of_products
from .._base.objects import lazy
from .._base.threads import WORTH_THREADS, serial_blas
from ..quadrature.stencil import separate
from ..space.domain import Domain
from ..space.grid import Grid
from ..space.modes import Basis
from .bands import Bands
from .base import Structure
from .facts import Facts
from .symbol import Symbol
from .tensor import TensorTerm, product


@attrs.frozen(slots=False, eq=False)
class Product(Structure):
    """The map ``u ↦ A (B u)``. Each factor, `left` or `right`, keeps its own conditions."""

    left: Structure
    right: Structure

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Apply the right factor, and add the left one's image of that."""
        if self.right.domain.sides != self.own.sides:
            u = self.right.domain.project(u)
        self.add_left(out, self.right.multiply(u), factor)

    def add_left(self, out: Array, middle: Array, factor: float) -> None:
        """Do ``out += factor · A middle``, which may change `middle`."""
        if self.left.domain.has_conditions:
            out += factor * self.left.multiply(self.left.domain.enforce(middle))
        else:
            self.left.add_to(out, middle, factor)

    def adjoint(self) -> Structure:
        """Return ``B* A*``."""
        right = self.left.adjoint()
        return Product(self.domain if self.is_square else right.domain, self.right.adjoint(), right)

    @property
    def range_grid(self) -> Grid:
        """The range of the left factor."""
        return self.left.range_grid

    @lazy
    def own(self) -> Domain:
        """The product's domain, before a sum adds conditions to it."""
        return common_domain(self.left, self.right)

    @lazy
    def hides_conditions(self) -> bool:
        """Whether a factor imposes conditions on u that the other one does not preserve."""
        return any(
            f.hides_conditions
            or (f.domain.has_conditions and not f.domain.yields and f.domain != self.own)
            for f in (self.left, self.right)
        )

    @lazy
    def error(self) -> float:
        """The factors' relative errors add. The product of their norms may be far too large."""
        relative = sum(f.error / f.scale for f in (self.left, self.right) if f.error)
        return relative and relative * self.probed_norm()

    def warn_of_a_seam(self, u: Array) -> None:
        """Ask the factor that reads `u`."""
        self.right.warn_of_a_seam(u)

    @lazy
    def facts(self) -> Facts:
        """What the factors' facts imply."""
        a, b = self.left.facts, self.right.facts
        nonnegative = a.nonnegative and b.nonnegative
        sign = 1 if nonnegative else None
        for one, other in ((a, b), (b, a)):
            if one.off_diagonal == 0 and one.nonnegative:
                sign = other.off_diagonal
        known = Facts(
            a.off_diagonal == b.off_diagonal == 0,
            0.0 if 0 in (a.norm, b.norm) else a.norm * b.norm,
            off_diagonal=sign,
            nonnegative=nonnegative,
            annihilates_constants=self._annihilates_constants,
            order=max(a.order, b.order),
            exact_symbol=a.exact_symbol and b.exact_symbol,
        )
        for scaling, G in ((self.left, self.right), (self.right, self.left)):
            if nonnegative and scaling.is_diagonal and G.facts.self_adjoint:
                return attrs.evolve(known, lower=max(known.lower, _weighted(scaling, G)))
        return self.sharpened(known)

    @property
    def _annihilates_constants(self) -> bool:
        """Whether one factor does, and the other does too or has the constants as a mode."""
        others = [f for f in (self.left, self.right) if not f.facts.annihilates_constants]
        if len(others) == 2 or not (self._is_plain and self.own.holds_constants):
            return False
        if 4 in (self.left.facts.order, self.right.facts.order):  # the means then do not vanish
            return False
        on_a_box = self.grid.region is None
        return all(on_a_box and f.symbol(self.own.basis).exact for f in others)

    @property
    def _is_plain(self) -> bool:
        """Whether both factors act on one grid, and need no projection between them."""
        return self.left.is_square and self.right.is_square and not self.hides_conditions

    def known_symbol(self, basis: Basis) -> Symbol | None:
        """Return the product of the factors' symbols."""
        return self.left.symbol(basis) @ self.right.symbol(basis) if self._is_plain else None

    @lazy
    def bands(self) -> Bands | None:
        """The matrix, if one factor is local and the other a multiplication."""
        for scaling, local, scale in (
            (self.left, self.right, Bands.rows_times),
            (self.right, self.left, Bands.columns_times),
        ):
            if scaling.is_scaling and local.bands:
                if local.is_scaling:
                    return Bands.of_coefficient(self.domain, self.coefficient())
                if local.domain.sides == self.domain.sides:
                    factor = Bands.of_coefficient(self.domain, scaling.coefficient())
                    return scale(local.bands, factor.diagonal)
        return None

    @lazy
    def line_matrix(self) -> Array | None:
        """The product of the factors' matrices, with the projections that stand between them."""
        if not (self.left.is_square and self.right.is_square):
            return None
        if self.left.line_matrix is None or self.right.line_matrix is None:
            return None
        return self.left.projected_matrix() @ self.right.projected_matrix()

    @lazy
    def tensor_terms(self) -> list[TensorTerm] | None:
        """The products of the factors' terms."""
        if not (self._is_plain and self.right.tensor_terms and self.left.tensor_terms):
            return None
        for axis, (low, _) in enumerate(self.left.domain.sides):
            if low.wraps and self.right.is_scaling:
                ends = self.right.coefficient().take([0, -1], axis)
                if np.ptp(ends, axis).max() > 1e-13 * self.right.facts.norm:
                    return None  # the projection between the factors averages that jump
        return product(self.left.tensor_terms, self.right.tensor_terms)


def common_domain(left: Structure, right: Structure) -> Domain:
    """Return one factor's conditions if the other preserves them, and else no conditions."""
    for own, other in ((right.domain, left), (left.domain, right)):
        if (
            own.has_conditions
            and other.is_square
            and (other.is_scaling or other.domain.accepts(own))
        ):
            return own.meet(other.domain)
    return right.domain.unconstrained


def _weighted(scaling: Structure, G: Structure) -> float:
    """Bound ``⟨a G u, u⟩`` from below, for a ≥ 0 and a self-adjoint G with a kernel K ≥ 0.

    With ``s = √a`` it equals ``⟨G s u, s u⟩ + ½ ∬ K(x, y) (s(x) - s(y))² u(x) u(y)``, and Schur's
    test bounds the second term, which is small if a varies little over the kernel's width.
    """
    ones = G.domain.enforce(np.ones(G.grid.shape))
    a = G.domain.project(scaling.coefficient())
    s = np.sqrt(a)
    spread = _image(G, ones)  # it becomes a G(1) - 2 s G(s) + G(a), with few temporaries
    spread *= a
    add_scaled(spread, _image(G, a), 1.0)
    s *= _image(G, s)
    add_scaled(spread, s, -2.0)
    floor = min(G.facts.lower, 0.0) - 1e-12 * G.facts.norm
    return float(a.max() * floor - 0.5 * G.domain.enforce(spread).max())


@serial_blas
def _image(G: Structure, x: Array) -> Array:
    """Return ``G x`` before its projection: axis by axis, if both G and a large x separate."""
    large = x.ndim > 1 and x.size > WORTH_THREADS and G.grid.region is None
    terms = G.tensor_terms if large else None
    lines = separate(x, 2) if terms and len(terms) == 1 else None
    if lines is None or terms is None:
        return G.multiply(x)
    pairs = zip(terms[0].factors, lines, strict=True)
    first, *rest = (f.multiply(rows, 1) if f else rows for f, rows in pairs)
    return sum_of_products([terms[0].weight * first, *rest])
