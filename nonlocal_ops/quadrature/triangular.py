"""The trapezoid rule for ``∫ K(x, y) u(y) dy`` over ``y ≤ x`` or ``y ≥ x``, for a general K."""

import math

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array, scale_ends
from .._base.objects import lazy
from ..space.grid import Grid
from .chebyshev import check, evaluate_all, interpolated
from .compression import ALWAYS_DENSE, require_storable
from .slips import HasValues

GROWTH = 100  # a kernel that is this much larger on the unused side is not interpolated
STEEP = 1e6  # growth along the interval that leaves two digits of a solve's default eight


@attrs.frozen(slots=False, eq=False)
class TriangularMatrix:
    """The kernel on one side of its `diagonal`: in `left` alone, or as ``leftᵀ right``.

    A sum of products ``a(x) b(y)`` is integrated by running sums, in O(N) operations.
    """

    left: Array
    right: Array | None
    diagonal: Array
    step: float
    above: bool

    is_symmetric = False

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · G u``."""
        out += factor * (self._off_diagonal(u) + self._centres * u)

    def add_adjoint_to(self, out: Array, u: Array, factor: float) -> None:
        """Do ``out += factor · W⁻¹ Gᵀ W u``."""
        out += factor * (self.transposed()._off_diagonal(u) + self._centres * u)

    def transposed(self) -> "TriangularMatrix":
        """Return the matrix of ``K(y, x)``, which shares this one's memory."""
        left, right = (self.left.T, None) if self.right is None else (self.right, self.left)
        return TriangularMatrix(left, right, self.diagonal, self.step, not self.above)

    @lazy
    def _centres(self) -> Array:
        """The weights of ``u(x)`` itself. At one end the interval is empty."""
        weights = self.diagonal * self.step / 2
        weights[-1 if self.above else 0] = 0.0
        return weights

    def _off_diagonal(self, u: Array) -> Array:
        weighted = scale_ends(u * self.step, 0.5)
        if self.right is None:
            return self.left @ weighted
        total, order = np.zeros(len(u)), slice(None, None, -1 if self.above else 1)
        for a, b in zip(self.left, self.right, strict=True):
            total[order][1:] += a[order][1:] * np.cumsum((b * weighted)[order][:-1])
        return total

    @property
    def is_nonnegative(self) -> bool:
        """Whether no entry is known to be negative."""
        return self.right is None and bool(min(self.left.min(), self.diagonal.min()) >= 0)

    @lazy
    def schur_sums(self) -> tuple[float, float]:
        """Bounds on the largest row and column integrals of ``|K|``."""
        right = None if self.right is None else np.abs(self.right)
        absolute = attrs.evolve(self, left=np.abs(self.left), right=right)
        rows, columns = (
            float((side._off_diagonal(np.ones(len(self.diagonal))) + np.abs(self._centres)).max())
            for side in (absolute, absolute.transposed())
        )
        return rows, columns

    def norm(self) -> float:
        """Return Schur's bound on ``‖G‖``."""
        return math.sqrt(math.prod(self.schur_sums))

    @property
    def bounds(self) -> tuple[float, float, float]:
        """A bound on the norm, and a lower and an upper bound on ``⟨G u, u⟩ / ‖u‖²``."""
        return self.norm(), -self.norm(), self.norm()


def triangular_matrix(
    kernel: HasValues, cut: HasValues, grid: Grid, tolerance: float, *, above: bool
) -> TriangularMatrix:
    """Return the matrix of `cut`, which is `kernel` on one side of the diagonal."""
    (h,), (x,) = grid.spacing, grid.axes
    check(kernel, grid)
    coarse = np.abs(evaluate_all(cut, [x[:: math.ceil(len(x) / 65)]]))
    lags = np.arange(len(coarse)) * (1 if above else -1)
    warn_of_growth(np.array([coarse.diagonal(lag).max() for lag in lags]))
    if grid.size > ALWAYS_DENSE and (factors := _factors(kernel, cut, grid, tolerance)):
        return TriangularMatrix(*factors, np.einsum("ri,ri->i", *factors), h, above)
    require_storable(cut, grid, tolerance)
    values = evaluate_all(cut, [x])
    diagonal = values.diagonal().copy()
    np.fill_diagonal(values, 0.0)
    return TriangularMatrix(values, None, diagonal, h, above)


def warn_of_growth(sizes: Array) -> None:
    """Warn if a kernel, of these `sizes` at evenly spaced distances, grows by many orders."""
    envelope = np.maximum.accumulate(np.trim_zeros(sizes, "b"))
    if not len(envelope):
        return
    early, middle, late = (envelope[int(share * len(envelope))] for share in (0.1, 0.5, 0.8))
    peak = envelope[-1]
    # A delayed pulse or step rises as far, but then it stops.
    if 0 < early < peak / STEEP and middle < peak / STEEP ** (1 / 3) and late < peak / 2:
        checks.warn(
            f"a VolterraKernel grows by a factor of {peak / early:.0e} along the interval. Errors "
            "are relative to the largest values, so the small ones, where the integral starts, "
            "lose about as many digits as that factor has. For a kernel like exp(a (x - y)), solve "
            "for exp(-a x) u instead: multiply the kernel by exp(-a (x - y)), and the source by "
            "exp(-a x)"
        )


def _factors(
    kernel: HasValues, cut: HasValues, grid: Grid, tolerance: float
) -> tuple[Array, Array] | None:
    """Return the kernel as a short sum of products, if it is smooth on both sides."""
    coarse = [np.linspace(*grid.bounds[0], 65)]
    try:
        whole, used = (np.abs(evaluate_all(k, coarse)).max() for k in (kernel, cut))
        if whole > GROWTH * used:
            return None
        tolerance *= used / whole if whole else 1.0
        if (found := interpolated(kernel, grid, tolerance)) is None:
            return None
    except ValueError:  # it is not defined on the other side
        return None
    core, (spread,) = found
    left, values, right = np.linalg.svd(core)
    rank = max(1, int((values > 0.1 * tolerance * np.abs(core).max()).sum()))
    return (left[:, :rank] * values[:rank]).T @ spread.T, right[:rank] @ spread.T
