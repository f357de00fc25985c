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
from ...structure.restricted import Restricted
from ...structure.symbol import Symbol
from ..monitor import Breakdown, Monitor
from ..poisson import Helmholtz
from .face_factors import face_maps
from .faces import FaceCorrection
from .galerkin import GalerkinCorrection
from .smoothing import Combination
from .splitting import smoothing_part

Correction = FaceCorrection | GalerkinCorrection


def run(A: Restricted, correction: Correction, b: Array, target: float, monitor: Monitor) -> Array:
    """Solve ``A x = b`` by fast transforms and a correction, in memory or on a Dask cluster."""
    with (
        serial_blas if A.in_memory else contextlib.nullcontext(),
        _unit_spacing(A, monitor) as root,
    ):
        if A.in_memory:
            return A.domain.enforce(correction.solve(b, target / root, monitor))
        from .distributed import solve_on_cluster  # imports Dask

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
    _built: list[GalerkinCorrection] = attrs.field(factory=list)

    @lazy
    def division(self) -> FaceCorrection | None:
        """The division by the symbol, if the modes diagonalise the operator."""
        A, smoothing = self.A, self._splitting and self._splitting[1]
        # A smoothing term is asked first, which spares the transform of its kernel.
        exact = (not smoothing or smoothing.is_diagonal(A.domain.basis)) and A.grid.region is None
        return (
            FaceCorrection(A.domain.basis, A.diagonal, None) if exact and A.diagonal.exact else None
        )

    def galerkin(self, truncation: float) -> GalerkinCorrection | None:
        """Return a correction for smooth kernels with at most this truncation, if one pays."""
        if self._built and self._built[-1].truncation <= 2 * truncation:
            return self._built[-1]
        if self._splitting is None or not self._splitting[1].terms:
            return None
        found = GalerkinCorrection.of(
            *self._splitting, truncation, mean_zero=self.A.domain.mean_zero
        )
        if found:
            self._built[:] = [found]
        return found

    @lazy
    def _splitting(self) -> tuple[Helmholtz, Combination] | None:
        """The operator as a Helmholtz operator plus a smoothing one, if it is such a sum."""
        basis, smoothing, symbols = self.A.domain.basis, Combination(()), []
        if self.A.grid.region is not None or self.A.block:
            return None
        for c, term in self.A.live_terms:
            if term.facts.order and not term.facts.exact_symbol:
                return None
            if (part := smoothing_part(term)) is not None:
                smoothing += c * part
            else:
                symbols.append(c * term.symbol(basis))
        if not smoothing.terms:
            return None
        shift = Symbol.constant(smoothing.shift, basis.shape, exact=True)
        local = Helmholtz.of(functools.reduce(op.add, symbols, shift), basis)
        if local is None or not (local.shift or all(local.slopes)):
            return None
        return local, smoothing

    @lazy
    def faces(self) -> FaceCorrection | None:
        """The correction on the faces. On a line, its set-up would cost more than it saves."""
        A, basis = self.A, self.A.domain.basis
        if A.grid.ndim == 1 or A.domain.mean_zero or A.grid.region is not None or A.block:
            return None
        symbols, operators = [], []
        for c, term in A.live_terms:
            if term.symbol(basis).exact:
                symbols.append(c * term.symbol(basis))
            elif (terms := term.tensor_terms) is not None:
                operators.append([t._replace(weight=c * t.weight) for t in terms])
            else:
                return None
        found = face_maps(operators, basis)
        return found and FaceCorrection(
            basis, functools.reduce(op.add, symbols, found[0]), found[1]
        )
