"""The integral fractional Laplacian, by fractional centred differences."""

import math
from functools import partial

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.objects import lazy
from ..kernels.base import ConvolutionKernel
from ..quadrature.fractional_weights import fractional_weights
from ..quadrature.lattice import Lattice
from ..quadrature.stencil import Stencil
from ..space.boundary_data import BoundaryData
from ..space.continuation import Continuation
from ..space.domain import Domain, default_boundary
from ..space.grid import Grid
from ..structure.base import Structure
from ..structure.convolution.plan import Convolution
from ..structure.facts import Facts
from ..structure.fractional import Fractional
from .base import ROUNDED_UP, Operator, argument, is_grid
from .extensions import default_padding
from .exterior import ExteriorIntegral
from .fractional_boundary import UNCORRECTED, BoundaryCorrection, boundary_correction
from .lowering import BuiltIn, add_by_structure, checking_angles


def _exponent(value: float) -> float:
    if not 0 < checks.number(value, "s") < 1:
        raise ValueError(f"s must lie strictly between 0 and 1, got {value!r}")
    return float(value)


@attrs.frozen(slots=False, eq=False)
class FractionalLaplacian(BuiltIn):
    """The operator ``(-Δ)^s u = c ∫ (u(x) - u(y)) / |x - y|^(d + 2s) dy``.

    Outside the domain u is 0, or the `exterior` of a `Problem` that gives it.
    The integral becomes ``Σ_j w_j u_(i - j) + d_i u_i``. The weights w are the Fourier coefficients
    of ``(Σ_a 4 sin²(θ_a / 2) / h_a²)^s``. Solutions behave like ``distance^s`` at the boundary, and
    the diagonal d removes the error that the weights make on that profile. Solutions then converge
    at order ``1 + s``. The operator carries ``Dirichlet()`` and is applied by FFT.

    A solution lacks that profile if it is smooth across the boundary, or if a Laplacian is added.
    It then still has order ``1 + s``, although w alone would give up to 2.
    `Problem.solve_continuum` detects this case, and leaves d out.

    Along a periodic axis of the grid, u repeats itself. On a torus the symbol is exact.

    Parameters
    ----------
    grid : Grid
    s : float
        The exponent, ``0 < s < 1``.
    """

    grid: Grid = attrs.field(validator=is_grid)
    s: float = attrs.field(converter=_exponent)

    @lazy
    def domain(self) -> Domain:
        """The functions that vanish on the boundary."""
        return Domain.of(self.grid, default_boundary(self.grid))

    def apply(self, u: Array) -> Array:
        """Return ``Σ_j w_j u_(i - j) + d_i u_i``."""
        result = np.zeros(self.grid.shape)
        self._plan.add_to(result, argument(self, u), 1.0)
        return self.domain.enforce(result)

    def adjoint(self) -> Operator:
        """Return the operator itself, since its weights are even."""
        return self

    def norm_estimate(self) -> float:
        """Return the largest value of the symbol, ``(Σ_a 4 / h_a²)^s``, plus that of d."""
        top = float(sum(4 / h**2 for h in self.grid.spacing) ** self.s)
        return ROUNDED_UP * (top + self._plan.correction.largest)

    @checking_angles
    def symbol(self, angles: tuple[Array, ...]) -> Array:
        """Return ``(Σ_a 4 sin²(θ_a / 2) / h_a²)^s``, which is exact where there is no boundary."""
        pairs = zip(angles, self.grid.spacing, strict=True)
        return np.asarray(sum((2 * np.sin(theta / 2) / h) ** 2 for theta, h in pairs) ** self.s)

    def facts(self) -> Facts:
        """Return the facts of a definite matrix whose entries off the diagonal are negative."""
        norm = FractionalLaplacian.norm_estimate(self)
        if all(self.grid.__periodic__):
            axes = zip(self.grid.shape, self.grid.spacing, strict=True)
            gap = min(2 * math.sin(math.pi / (n - 1)) / h for n, h in axes) ** (2 * self.s)
            return Facts(True, norm, 0.0, off_diagonal=-1, annihilates_constants=True, gap=gap)
        return Facts(True, norm, self._plan.correction.lower, off_diagonal=-1, exact_symbol=False)

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return the sum over the fixed nodes and the exterior, less d times the data.

        It is u less the data, continued into the domain, that behaves like ``distance^s``.
        """
        g, term, weights = data.exterior, np.zeros(self.grid.shape), self._plan.convolution
        if data.values.any():
            weights.add_to(term, data.values, 1.0)
        if callable(g):
            term += self._exterior(g)
        elif g:  # the weights add up to zero
            weights.add_to(term, Domain.of(self.grid).enforce(np.ones(self.grid.shape)), -g)
        has_data = data.has_exterior or data.values.any() or data.at_cuts.any()
        if has_data and self._plan.correction.parts:
            self._plan.correction.add_to(term, self._plan.continuation(data), -1.0)
        return term

    def __structure__(self, domain: Domain) -> Structure:
        return Fractional(
            domain,
            self._plan.add_to,
            self._plan.add_to,
            self.grid,
            s=self.s,
            parts=self._plan.correction.parts,
            own=self.domain,
            stated=partial(FractionalLaplacian.facts, self),
            formula=partial(FractionalLaplacian.symbol, self),
        )

    add_to = add_by_structure

    @lazy
    def _plan(self) -> "_Plan":
        domain = Domain.of(self.grid, default_boundary(self.grid))
        return _Plan(domain, self.s, type(self) is not PlainFractionalLaplacian)

    @lazy
    def _exterior(self) -> ExteriorIntegral:
        if any(self.grid.__periodic__):
            raise ValueError(
                "exterior must be a number for a FractionalLaplacian on a grid with a periodic "
                "axis; to give a function, use a grid without one"
            )
        return ExteriorIntegral(self.grid, self._plan.convolution.lattice, _Weights(self.s), None)


class PlainFractionalLaplacian(FractionalLaplacian):
    """The weights w alone, without the diagonal d."""


@attrs.frozen(slots=False, eq=False)
class _Plan:
    """The parts of the operator, each of which is set up when it is first needed."""

    domain: Domain
    s: float
    corrected: bool

    def add_to(self, out: Array, u: Array, factor: float) -> None:
        """Add the convolution with w, and the product with d."""
        self.convolution.add_to(out, u, factor)
        self.correction.add_to(out, u, factor)

    @lazy
    def convolution(self) -> Convolution:
        """The sum against the weights."""
        self.domain.grid._require_fit()
        lattice = default_padding(self.domain.grid)._lattice(self.domain.grid)
        return Convolution(fractional_weights(lattice, self.s), lattice)

    @lazy
    def correction(self) -> BoundaryCorrection:
        """The diagonal d."""
        return boundary_correction(self.domain, self.s) if self.corrected else UNCORRECTED

    @lazy
    def continuation(self) -> Continuation:
        """The map from the data to a smooth function in the domain."""
        return Continuation.into(self.domain)


@attrs.frozen(slots=False)
class _Weights(ConvolutionKernel):
    s: float

    def at(self, offset: Array) -> Array:
        """Return ``-c / |offset|^(d + 2s)``, which the weights approach far from the centre."""
        s, d = self.s, offset.shape[-1]
        c = 4**s * math.gamma(d / 2 + s) / (np.pi ** (d / 2) * -math.gamma(-s))
        return np.asarray(-c * np.linalg.norm(offset, axis=-1) ** (-d - 2 * s))

    def quadrature_weights(self, lattice: Lattice) -> Stencil:
        """Return the Fourier coefficients of the symbol, for the offsets within the box."""
        return fractional_weights(lattice, self.s)
