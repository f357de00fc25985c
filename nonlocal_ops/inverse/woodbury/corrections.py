"""The set-up of the two Woodbury corrections for one operator, and how either is run."""

import contextlib
import functools
import math
import operator as op
from collections.abc import Iterator

import attrs

from ..._base.arrays import Array
from ..._base.objects import lazy
from ..._base.threads import serial_blas
from ...structure.fractional import Fractional
from ...structure.restricted import Restricted
from ...structure.symbol import Symbol
from ..monitor import Breakdown, Monitor
from ..poisson import Helmholtz
from .coupled_galerkin import CoupledCorrection
from .face_factors import axis_factors, pays
from .face_maps import FaceMaps
from .faces import FaceCorrection
from .galerkin import GalerkinCorrection
from .smoothing import Combination
from .splitting import smoothing_part, split

Galerkin = GalerkinCorrection | CoupledCorrection
Correction = FaceCorrection | Galerkin
FRACTIONAL_TRUNCATION = 5e-6  # about the share of a source that is left for the next round


def run(A: Restricted, correction: Correction, b: Array, target: float, monitor: Monitor) -> Array:
    """Solve ``A x = b`` by fast transforms and a correction, in memory or on a Dask cluster."""
    with (
        serial_blas if A.in_memory else contextlib.nullcontext(),
        _unit_spacing(A, monitor) as root,
    ):
        if A.in_memory:
            return A.domain.enforce(correction.solve(b, target / root, monitor))
        from .distributed import solve_on_cluster  # imports Dask

        assert not isinstance(correction, CoupledCorrection), "a system is solved in memory"
        return solve_on_cluster(A, correction, b, target / root, monitor)


@contextlib.contextmanager
def _unit_spacing(A: Restricted, monitor: Monitor) -> Iterator[float]:
    """Accept norms on a grid of spacing 1, and give the factor from those to the grid's."""
    root = math.sqrt(A.grid.cell_volume)
    try:
        with monitor.in_units_of(root):
            yield root
    except Breakdown as error:
        raise Breakdown(str(error)) from None  # its small iterate is of no use outside


@attrs.frozen(slots=False, eq=False)
class Corrections:
    """The corrections for one operator. Each is set up when it is first needed, and then kept."""

    A: Restricted
    _built: list[Galerkin] = attrs.field(factory=list)

    @lazy
    def division(self) -> FaceCorrection | None:
        """The division by the symbol, if the modes diagonalise the operator."""
        if (A := self.A).block:
            return None
        smoothing = self._splitting and self._splitting[1]
        # A smoothing term is asked first, which spares the transform of its kernel.
        exact = (not smoothing or smoothing.is_diagonal(A.domain.basis)) and A.grid.region is None
        return (
            FaceCorrection(A.domain.basis, A.diagonal, None) if exact and A.diagonal.exact else None
        )

    def galerkin(self, truncation: float) -> Galerkin | None:
        """Return a correction for smooth kernels with at most this truncation, if one pays."""
        if self._built and self._built[-1].truncation <= 2 * truncation:
            return self._built[-1]
        found: Galerkin | None = None
        if self._splitting:
            mean_zero = self.A.domain.mean_zero
            found = GalerkinCorrection.of(*self._splitting, truncation, mean_zero=mean_zero)
        elif self._block_splitting:
            found = CoupledCorrection.of(*self._block_splitting, truncation)
        if found:
            self._built[:] = [found]
        return found

    @lazy
    def _splitting(self) -> tuple[Helmholtz, Combination] | None:
        """The operator as a Helmholtz operator plus a smoothing one, if it is such a sum."""
        A = self.A
        parts = (smoothing_part(term) for _, term in A.live_terms)
        if A.grid.region is not None or A.block or not any(R and R.terms for R in parts):
            return None
        local, smoothing = split(A, A.domain.basis) or (None, None)
        return (local, smoothing) if local and smoothing else None

    @lazy
    def _block_splitting(self) -> tuple[list[Helmholtz], dict[tuple[int, int], Combination]] | None:
        """The same for a block, with Helmholtz operators on its diagonal only."""
        block, local, smoothing = self.A.block, {}, {}
        if not block or self.A.grid.region is not None or block.may_be_modal:
            return None
        basis, *others = {field.basis for field in block.domain.fields}
        for (i, j), entry in block.entries.items():
            if others or not (parts := split(entry, basis)) or (i == j) != bool(parts[0]):
                return None
            local[i, j], smoothing[i, j] = parts
        diagonal = [L for j in range(len(block.domain.fields)) if (L := local.get((j, j)))]
        whole = len(diagonal) == len(block.domain.fields)
        return (diagonal, smoothing) if whole and any(R.terms for R in smoothing.values()) else None

    @lazy
    def faces(self) -> FaceCorrection | None:
        """The correction on the faces. On a line, its set-up would cost more than it saves."""
        A, basis = self.A, self.A.domain.basis
        if A.grid.ndim == 1 or A.domain.mean_zero or A.grid.region is not None or A.block:
            return None
        symbols, operators, parts, diagonals = [], [], [], []
        for c, term in A.live_terms:
            if term.symbol(basis).exact:
                symbols.append(c * term.symbol(basis))
            elif (terms := term.tensor_terms) is not None:
                operators.append([t._replace(weight=c * t.weight) for t in terms])
            elif isinstance(term, Fractional) and (axes := term.beyond_symbol()):
                symbols.append(c * term.symbol(basis))
                diagonals += [(axis, c * d) for axis, d in enumerate(term.parts)]
                parts.append([axes[0].times(c), *axes[1:]])
            else:
                return None
        truncation = FRACTIONAL_TRUNCATION if parts else 0.0
        if operators:
            if (axes := axis_factors(operators, basis)) is None:
                return None
            symbols.append(Symbol(tuple(f.g for f in axes)))
            parts.append(axes)
        joined = tuple(functools.reduce(op.add, part) for part in zip(*parts, strict=True))
        if not (joined and pays(joined)):
            return None
        return FaceCorrection(
            basis, functools.reduce(op.add, symbols), FaceMaps(joined), truncation, diagonals
        )
