"""The integral operator G."""

import functools
import math
import operator as op
from typing import Any, ClassVar

import attrs
import numpy as np

from .._base import guesses
from .._base.arrays import Array, Waves, outer
from .._base.objects import lazy, snapshot
from .._base.threads import serial_blas
from ..kernels.base import Kernel, is_kernel
from ..kernels.product import split
from ..quadrature.faces import warn_of_a_seam
from ..quadrature.gregory import gregory_line
from ..quadrature.lattice import Lattice
from ..quadrature.offsets import OffsetMatrix
from ..quadrature.radial import BLOW_UP
from ..quadrature.stencil import Stencil
from ..space.boundary_data import BoundaryData
from ..space.conditions import Data
from ..space.domain import Domain
from ..space.exterior_data import exterior_at
from ..space.grid import Grid
from ..structure import algebra
from ..structure.base import Structure
from ..structure.convolution.plan import Convolution
from ..structure.facts import Facts
from ..structure.integrals import (
    Convolved,
    Weights,
    corrections_of,
    facts_of,
    form_of,
    typical_weights,
)
from .adjoint import Adjoint
from .base import ROUNDED_UP, Operator, argument, is_grid
from .extensions import ExtensionOperator, ZeroPadding, as_padding, zero_outside
from .exterior import ExteriorIntegral
from .integral import discretise, product_weights, singularity, unbounded_stencil, whole_stencil
from .lowering import BuiltIn, add_by_structure, checking_angles


@guesses.answered(guesses.OF_AN_INTEGRAL)
@attrs.frozen(slots=False, eq=False)
class NonlocalOperator(BuiltIn):
    """The operator ``G(u)(x) = ∫ K(x, y) E(u)(y) dy``, on all nodes.

    Each copy of the box is integrated by the trapezoid rule. For a convolution kernel that gives
    ``G(u)_i = Σ_j w_j E(u)_(i - j)``, with the kernel's quadrature weights ``w``. A general kernel
    gives ``G u = K W u``, with the matrix ``K`` of its values and the trapezoid weights ``W``; that
    matrix is stored densely while it is small, and compressed when the kernel is smooth. A
    product ``a * k`` has the weights of k times the values of a.

    On a region each node inside counts as a whole cell, so that a symmetric kernel gives a
    self-adjoint operator. A Fredholm equation that is given to `Problem` by `kernel` also counts
    the covered parts of the cells on the rim. So if you compute a source with this operator, put
    the operator in `local` instead.

    Parameters
    ----------
    grid : Grid
    kernel : Kernel
    extension : ExtensionOperator or sequence, optional
        How `u` continues outside the box: one padding, or one per axis. The default is zero,
        but a periodic axis of the grid wraps around. A general kernel takes the default only, and
        is integrated over the box.

    Examples
    --------
    >>> from nonlocal_ops import ReflectPadding, TopHatKernel
    >>> G = NonlocalOperator(Grid(5, spacing=1.0), TopHatKernel(1.0), ReflectPadding())
    >>> G.apply(np.array([0, 4, 0, 0, 8])).round(12)
    array([2., 2., 1., 2., 4.])
    """

    _on_differences: ClassVar[bool] = False  # see `Lattice`

    grid: Grid = attrs.field(validator=is_grid)
    kernel: Kernel = attrs.field(validator=is_kernel)
    extension: ExtensionOperator = attrs.field(default=zero_outside, converter=as_padding)

    def apply(self, u: Array) -> Array:
        """Return ``G u``."""
        self.__check_seam(u := argument(self, u))
        return self.domain.enforce(self.__integral__(u))

    def __integral__(self, u: Array, onto: Array | None = None) -> Array:
        result, convolution = np.zeros(self.grid.shape) if onto is None else onto, self._convolution
        if convolution and convolution.is_short:  # the sum that defines G, term by term
            w, reach, extended = (
                convolution.compact.values(),
                convolution.compact.reach,
                convolution.padded(u),
            )
            for j in np.argwhere(w) - reach:
                result += (
                    w[tuple(reach + j)]
                    * extended[tuple(map(slice, reach - j, reach - j + u.shape))]
                )
        else:  # the same sum by FFT or matrix products, or else K W u
            for c, weights in self._integrals:
                weights.add_to(result, u, c)
        return result

    def adjoint(self) -> Operator:
        """Return ``G* = W⁻¹ Gᵀ W``, which is G for an even kernel and a symmetric padding."""
        return self if self._facts.self_adjoint else Adjoint(self)

    def norm_estimate(self) -> float:
        """Return Schur's bound ``‖G‖² ≤ sup_x ∫ |K| dy · sup_y ∫ |K| dx``.

        For a general kernel it is the Hilbert-Schmidt norm, unless Schur's bound is proved smaller.
        """
        return ROUNDED_UP * math.fsum(abs(c) * integral.norm() for c, integral in self._integrals)

    def facts(self) -> Facts:
        """Return the symmetry and the sign of the weights, and bounds from their transform."""
        return self._facts

    @checking_angles
    def symbol(self, angles: tuple[Array, ...]) -> Array | Waves | None:
        """Return ``Σ_j w_j exp(-i j·θ)`` for a convolution kernel, and `None` for any other."""
        return None if self.__unbounded is None else self.__unbounded.transform(angles)

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the integral of the data: over the fixed nodes' cells, and over the exterior."""
        values, g = data.values, data.exterior
        term = np.zeros(self.grid.shape) if g is None else self._outside(g)
        if data.domain.is_dirichlet and len((cuts := data.domain.cuts).node):
            # Slivers lie between a region's boundary and the edges of its cells.
            inner = data.at_cuts if len(data.at_cuts) else 0.0
            jump = inner - (0.0 if g is None else exterior_at(g, cuts.points))
            values = values.copy()
            np.add.at(values.reshape(-1), cuts.node, cuts.facing * (cuts.fraction - 0.5) * jump)
        return self.__integral__(values, term) if values.any() else term

    def __structure__(self, domain: Domain) -> Structure:
        G = self._convolution
        if G and domain.is_dirichlet and all(axis.clamps for axis in G.lattice.axes):
            # The padding copies only values that are fixed at 0.
            return Convolved(domain, Convolution(G.stencil, ZeroPadding()._lattice(self.grid)))
        terms = [(c, form_of(domain, w, self.__check_seam)) for c, w in self._integrals]
        return terms[0][1] if G else algebra.Sum(domain, terms)

    add_to = add_by_structure

    # The rest is set-up.

    def __attrs_post_init__(self) -> None:
        self._integrals  # noqa: B018 - a bad argument is reported here, not at first use

    @lazy
    def as_built(self) -> dict[str, Any]:
        """The `kernel` and the `extension` as they were when the operator was built."""
        return {"kernel": snapshot(self.kernel), "extension": snapshot(self.extension)}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | self.as_built

    @lazy
    def _integrals(self) -> list[tuple[float, Weights]]:
        with serial_blas:
            return discretise(self.grid, self.kernel, self._lattice)

    @lazy
    def _lattice(self) -> Lattice:
        lattice: Lattice = self.as_built["extension"]._lattice(self.grid)
        return Lattice(lattice.spacing, lattice.axes, self._on_differences)

    def __check_seam(self, u: Array) -> None:
        if self.__exponent > BLOW_UP:
            warn_of_a_seam(u, self.__exponent, self._lattice)

    @lazy
    def __exponent(self) -> float:
        return singularity(self.as_built["kernel"], self.grid)

    def _outside(self, g: Data, order: int = 2) -> Array:
        """Return ``∫ K(x, y) g(y) dy`` over the y outside the domain."""
        if not any(axis.vanishes for axis in self._lattice.axes):
            raise ValueError(
                f"exterior and extension {self.extension!r} both say what u is outside the box; "
                "leave exterior out, or use ZeroPadding()"
            )
        if not callable(g) and g == 0:
            return np.zeros(self.grid.shape)
        if callable(g) or not self._lattice.vanishes:
            return np.asarray(sum(c * part(g, order) for c, _, part in self._whole))
        ones = outer([(gregory_line if order == 4 else np.ones)(n) for n in self.grid.shape])
        inside = self.domain.enforce(self.__integral__(self.domain.project(ones)))
        return np.asarray(g * (self._mass - inside))

    @lazy
    def _whole(self) -> list[tuple[float, Stencil | OffsetMatrix, ExteriorIntegral]]:
        """For each integral, its weights on the unbounded lattice, and its part outside the box."""
        shifts, products, general = split(self.as_built["kernel"])
        grid, lattice = self.grid, self._lattice
        if general:
            raise ValueError(
                "kernel must be a ConvolutionKernel, or a product a * k with one, to be integrated "
                "outside the domain, as exterior and NonlocalDiffusion need: the reach of a "
                "general kernel is unknown. NonlocalDiffusion(..., regional=True) stays inside"
            )
        parts: list[tuple[float, Stencil | OffsetMatrix, ExteriorIntegral]] = []
        mended = (corrections_of(integral) for _, integral in self._integrals)
        if shifts is not None:
            stencil, in_place = whole_stencil(
                shifts, lattice, typical_weights(self._integrals[0][1])
            )
            reach = stencil.reach if in_place else None
            known = stencil if in_place and lattice.vanishes else None
            outside = ExteriorIntegral(grid, lattice, shifts, reach, next(mended), stencil=known)
            parts.append((1.0, stencil, outside))
        for (c, product), corrections in zip(products, mended, strict=True):
            table = product_weights(product, grid, lattice, outside=True)
            outside = ExteriorIntegral(
                grid, lattice, product.window, table.mean.reach, corrections, table
            )
            parts.append((c, table, outside))
        return parts

    @lazy
    def __unbounded(self) -> Stencil | None:
        """The weights on the unbounded lattice, if they are the same at each node."""
        shifts, products, general = split(self.as_built["kernel"])
        return (
            None if products or general or not shifts else unbounded_stencil(shifts, self._lattice)
        )

    @lazy
    def _mass(self) -> float | Array:
        """The sum of the weights over the unbounded lattice: a number, or one for each node."""
        if self._convolution and not any(axis.vanishes for axis in self._lattice.axes):
            return self._convolution.stencil.total()  # folding has dropped no weight
        return sum(c * weights.total() for c, weights, _ in self._whole)

    @lazy
    def _facts(self) -> Facts:
        total: Facts = functools.reduce(op.add, (c * facts_of(x) for c, x in self._integrals))
        return total

    @property
    def _convolution(self) -> Convolution | None:
        """The one integral of a convolution kernel."""
        (_, first), *others = self._integrals
        return first if isinstance(first, Convolution) and not others else None
