"""Nonlocal (peridynamic) diffusion."""

import math
from typing import Any

import attrs
import numpy as np
import scipy.fft

from .._base import checks, guesses
from .._base.arrays import Array, Waves
from .._base.objects import lazy
from ..kernels.base import Kernel, is_kernel
from ..space.boundary_data import BoundaryData
from ..space.domain import Domain
from ..space.grid import Grid
from ..structure.algebra import Diffusion
from ..structure.base import Structure
from ..structure.facts import Facts
from ..structure.integrals import typical_weights
from .adjoint import Adjoint
from .algebra import Sum
from .base import Operator, argument, is_grid
from .diagonal import Identity, Multiplication
from .extensions import ExtensionOperator, as_padding, zero_outside
from .integral_condition import IntegralData
from .lowering import BuiltIn, add_by_structure, checking_angles, structure_of
from .nonlocal_operator import NonlocalOperator


@guesses.answered(guesses.OF_DIFFUSION)
@attrs.frozen(slots=False, eq=False)
class NonlocalDiffusion(BuiltIn):
    """The operator ``L(u)(x) = ∫ K(x, y) (u(x) - E(u)(y)) dy``, over the whole space.

    It equals ``m u - G(u)``, with ``m`` the kernel's mass, and acts on all nodes. Zero padding is
    the volume constraint ``u = 0`` outside the domain, or ``u = exterior`` in a `Problem` that
    gives it. As a radial kernel narrows, ``2 d L / ∫ |z|² k(z) dz`` tends to ``-Δ``.

    The kernel may be as singular as ``r^-p`` with ``p < d + 2``, in d dimensions. If it is singular
    or has a finite reach, the weights have its exact first and second moments, so that L is exact
    on quadratics. They then differ a little from those of `NonlocalOperator`.

    Parameters
    ----------
    grid : Grid
    kernel : Kernel
        A `ConvolutionKernel` k, or a product ``a * k`` with a finite reach. With `regional`, or if
        all axes of the grid are periodic, it may be any kernel.
    extension : ExtensionOperator or sequence, optional
        One padding, or one per axis.
    regional : bool
        Integrate over the domain alone, so that ``m = G(1)``. Nothing then crosses the boundary:
        this is the nonlocal Neumann problem. For a symmetric kernel, `Problem` returns its solution
        of mean zero; with any other, add a term that fixes the constant. The integral is of second
        order at most, also beside a Laplacian with ``order=4``.

    Examples
    --------
    >>> from nonlocal_ops import TopHatKernel
    >>> L = NonlocalDiffusion(Grid(5, spacing=1.0), TopHatKernel(1.0), regional=True)
    >>> L.apply(np.array([0, 0, 6, 0, 0])).round(12) + 0
    array([ 0., -1.,  2., -1.,  0.])
    """

    grid: Grid = attrs.field(validator=is_grid)
    kernel: Kernel = attrs.field(validator=is_kernel)
    extension: ExtensionOperator = attrs.field(default=zero_outside, converter=as_padding)
    regional: bool = attrs.field(default=False, kw_only=True)

    def apply(self, u: Array) -> Array:
        """Return ``m u - G u``."""
        u = argument(self, u)
        return np.asarray(self._mass * u - self._G.apply(u))

    def adjoint(self) -> Operator:
        """Return ``m - G*``."""
        return self if self._G.facts().self_adjoint else Adjoint(self)

    def norm_estimate(self) -> float:
        """Return ``max |m| + ‖G‖``."""
        return self._times_mass.norm_estimate() + self._G.norm_estimate()

    def facts(self) -> Facts:
        """Return the facts of ``m - G``. It conserves ``∫ u`` if nothing leaves the domain."""
        return self._facts

    @lazy
    def _facts(self) -> Facts:
        known, G = self._expanded.facts(), self._G.facts()
        if not np.ndim(self._mass):
            conserves = self._G._convolution is not None and self._G._convolution.conserves
            return attrs.evolve(known, annihilates_constants=conserves)
        if not self._is_regional:  # it is the regional form plus the weight that lies outside
            outside, rounding = self._mass - self._G.apply(np.ones(self.grid.shape)), 1e-13 * G.norm
            if np.abs(outside).max() > rounding:
                proved = G.self_adjoint and G.off_diagonal == 1 and outside.min() >= -rounding
                return attrs.evolve(known, lower=max(known.lower, 0.0)) if proved else known
        if G.self_adjoint and G.off_diagonal == 1:  # ⟨L u, u⟩ = ½ ∬ K (u(x) - u(y))² ≥ 0
            known = attrs.evolve(known, lower=0.0, gap=_gap(self._G))
        return attrs.evolve(known, annihilates_constants=G.self_adjoint)

    @checking_angles
    def symbol(self, angles: tuple[Array, ...]) -> Array | Waves | None:
        """Return ``Σ_j w_j (1 - exp(-i j·θ))``, or `None` for a general kernel."""
        mass, own = (self._G.symbol(x) for x in ((np.zeros(()),) * len(angles), angles))
        return None if mass is None or own is None else mass.real - own

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return what the exterior values, and the Dirichlet data of a sum, contribute."""
        if self._is_regional:
            return self._expanded.boundary_term(attrs.evolve(data, exterior=None))
        reads_zeros = data.exterior is None and any(a.vanishes for a in self._G._lattice.axes)
        is_given = not isinstance(data, IntegralData)
        if reads_zeros and is_given and (data.at_cuts.any() or data.values.any()):
            checks.warn(
                "Dirichlet data hold on the boundary alone, and NonlocalDiffusion still reads "
                "u = 0 beyond it. Give the values outside the domain with Problem(..., "
                "exterior=...); if zero is meant, pass exterior=0"
            )
        return self._expanded.boundary_term(data)

    def __structure__(self, domain: Domain) -> Structure:
        if isinstance(self._mass, np.ndarray):
            typical = [(c, typical_weights(weights)) for c, weights in self._G._integrals]
            known = [c * stencil.total() for c, stencil in typical if stencil]
            mass = sum(known) if len(known) == len(typical) else None
        else:
            mass = self._mass
        terms = [(c, structure_of(term.operator, domain)) for c, term in self._expanded.terms]
        return Diffusion(domain, terms, lambda: self._facts, mass)

    add_to = add_by_structure

    # The rest is set-up.

    def __attrs_post_init__(self) -> None:
        self._expanded  # noqa: B018 - a bad argument is reported here, not at first use

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | self._G.as_built

    @lazy
    def _is_regional(self) -> bool:
        checks.instance(self.regional, "regional", bool, "True")
        # A torus has no outside, so there the two forms are one.
        return self.regional or (all(self.grid.__periodic__) and self._G._convolution is None)

    @lazy
    def _G(self) -> NonlocalOperator:
        return _Coupling(self.grid, self.kernel, self.extension)

    @lazy
    def _mass(self) -> float | Array:
        if not self._is_regional:
            return self._G._mass
        if not all(a.vanishes or (a.modes and a.modes.wraps) for a in self._G._lattice.axes):
            raise ValueError(
                f"regional=True integrates over the domain alone, so extension {self.extension!r} "
                "has no part in it; leave it out, or use PeriodicPadding() on a periodic axis"
            )
        return self._G.apply(np.ones(self.grid.shape))

    @lazy
    def _times_mass(self) -> Operator:
        if np.ndim(self._mass):
            return Multiplication(self.grid, self._mass)
        return float(self._mass) * Identity(self.grid)

    @lazy
    def _expanded(self) -> Sum:
        return self._times_mass - self._G


class _Coupling(NonlocalOperator):
    """The G in ``m - G``, whose weights multiply the differences ``u(x) - u(y)``."""

    _on_differences = True


def _gap(G: NonlocalOperator) -> float:
    """Bound ``⟨L u, u⟩ / ‖u‖²`` from below, for the regional form and all u of mean zero.

    Lower the weights until they are even, and fall, along each axis. Reflecting padding then gives
    each node at most ``2^d`` images in reach, none nearer than itself. So the regional form is at
    least ``2^-d`` times the reflected one, which cosines diagonalise.
    """
    if G._convolution is None or G.grid.region is not None or not G._lattice.vanishes:
        return 0.0
    stencil, shape = G._convolution.compact, G.grid.shape
    pairs = zip(stencil.reach, shape, strict=True)
    weights = stencil.values()
    for axis in range(0 if stencil.is_even else len(shape)):
        weights = np.minimum(weights, np.flip(weights, axis))
    weights = weights[tuple(slice(r, r + n - 1) for r, n in pairs)].copy()
    weights.flat[0] = math.inf
    for axis in range(len(shape)):
        np.minimum.accumulate(weights, axis, out=weights)
    weights.flat[0] = 0.0
    symbol = scipy.fft.dctn(weights, 1, shape).ravel()
    return max(float(symbol[0] * (1 - 1e-13) - symbol[1:].max()), 0.0) / 2.0 ** len(shape)
