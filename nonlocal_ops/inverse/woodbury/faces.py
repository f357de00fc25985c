"""The Woodbury correction for an operator that differs from its symbol near the faces of the box.

That holds for a narrow kernel, and for the one-sided rows of a difference formula. In the basis of
modes, ``A = D + Z M Zᵀ`` with D diagonal. The solution is ``x = D⁻¹ (b + Z π)``, and the face
arrays π solve the capacitance system ``(I + M Zᵀ D⁻¹ Z) π = -M Zᵀ D⁻¹ b``. Its residual is that of
x, and no iteration needs a transform. The first and the last stage work on any run of rows by
itself, in memory or on a cluster.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import attrs
import numpy as np

from ..._base.arrays import Array, along, copied, dot, on_axis
from ..._base.objects import lazy
from ..._base.threads import parallel_map
from ...space.modes import Basis
from ...structure.symbol import Symbol
from ...structure.tensor import AxisFactors
from ..gmres import gmres
from ..monitor import Monitor, NotApplicable
from .face_maps import FaceMaps, Faces

NEAR_FACE = 64  # nodes, beyond which a diagonal that decays from the faces is small


@attrs.frozen(slots=False, eq=False)
class FaceCorrection:
    """The solve for ``A = D + Z M Zᵀ``. Without `maps`, D is exact and the solve only divides."""

    basis: Basis
    symbol: Symbol
    maps: FaceMaps | None
    truncation: float = 0.0  # the share of a source that the maps leave for another round
    diagonals: Sequence[tuple[int, Array]] = ()  # along some axis; the maps hold their projections

    def transposed(self, order: Sequence[int]) -> "FaceCorrection":
        """Return the same solve for coefficients whose axes are in this `order`."""
        dense = None if self.symbol.dense is None else self.symbol.dense.transpose(order)
        factors = tuple(self.symbol.factors[a] for a in order)
        maps = self.maps and FaceMaps(tuple(self.maps.axes[a] for a in order))
        return FaceCorrection(
            self.basis, attrs.evolve(self.symbol, factors=factors, dense=dense), maps
        )

    def _slabs(self, run: slice) -> list[tuple[slice, slice]]:
        """Cut a run of rows; return each slab's rows in the whole array, and within the run."""
        # A shallower slab would be outweighed by its share of the first face array.
        slabs = self.symbol.slabs(run, self.maps.axes[0].u.shape[1] if self.maps else 1)
        return [(s, slice(s.start - run.start, s.stop - run.start)) for s in slabs]

    def observe(self, b: Array, run: slice) -> Faces:
        """Return what the coefficients `b`, the rows in `run`, contribute to ``Zᵀ D⁻¹ b``."""
        if (maps := self.maps) is None:
            return []

        def part(rows: slice, within: slice) -> Faces:
            d = self.symbol.rows(rows)
            if not (d.min() > 0 or d.max() < 0):  # near a resonance, GMRES would need many arrays
                raise NotApplicable
            return maps.contract(np.divide(b[within], d, out=d), rows)

        return maps.gather(part(*slab) for slab in self._slabs(run))

    def gather(self, parts: Iterable[Faces]) -> Faces:
        """Join the observations of consecutive runs."""
        return self.maps.gather(parts) if self.maps else []

    def iterate(self, observed: Faces, target: float, monitor: Monitor) -> Faces:
        """Return π, given ``Zᵀ D⁻¹ b``."""
        if (maps := self.maps) is None:
            monitor.record(0.0)
            return []

        residual = maps.flatten(maps.couple(observed, -1.0))
        divisor: Callable[[slice], Array] = self.symbol.rows
        if self.truncation:
            maps, divisor = self._in_single_precision

        def weigh(faces: Faces, run: slice) -> Faces:
            def part(rows: slice) -> Faces:
                block = maps.expand(share(faces, rows), rows)
                block /= divisor(rows)
                return maps.contract(block, rows)

            return maps.gather(part(rows) for rows, _ in self._slabs(run))

        def apply(vector: Array) -> Array:
            faces = maps.split(vector.astype(maps.axes[0].u.dtype, copy=False))
            image = maps.gather(parallel_map(lambda run: weigh(faces, run), self.symbol.shares()))
            return vector + maps.flatten(maps.couple(image, 1.0))

        monitor.record(float(np.linalg.norm(residual)))  # the division by D is the first step
        return maps.split(gmres(apply, residual, residual.size, target, monitor))

    @lazy
    def _in_single_precision(self) -> tuple[FaceMaps, Callable[[slice], Array]]:
        """The maps and the rows of D, scaled alike. Their rounding is below the truncation."""
        assert self.maps is not None
        values = self.symbol.values()
        unit = float(np.abs(values.flat[-1]))
        first, second = self.maps.axes
        sizes = np.abs(second.g).max(axis=1) + np.abs(second.s).max(axis=(1, 2))
        sizes[sizes == 0] = 1.0
        axes = (
            AxisFactors(*(x.astype("f4") for x in (f.g, f.u, f.s)))
            for f in (first.times(sizes / unit), second.times(1 / sizes))
        )
        single: Array = np.divide(
            values, unit, out=np.empty(values.shape, "f4"), casting="same_kind"
        )
        return FaceMaps(tuple(axes)), single.__getitem__

    def finish(self, b: Array, run: slice, pi: Faces) -> None:
        """Overwrite the coefficients `b`, the rows in `run`, given those rows' `share` of π."""
        for rows, within in self._slabs(run):
            d, slab = self.symbol.rows(rows), b[within]
            if self.maps:
                slab += self.maps.expand(share(pi, within), rows)
            elif not d.all():
                raise NotApplicable
            slab /= d

    def solve(self, b: Array, target: float, monitor: Monitor) -> Array:
        """Return u, in memory. The `target` is for the residual's norm on a grid of spacing 1."""
        x, runs = copied(b), self.symbol.shares()
        modes = self.basis.forward(x, quick=True)
        observed = self.gather(parallel_map(lambda run: self.observe(modes[run], run), runs))
        if self.truncation:
            target = max(target / 2, self.truncation * math.sqrt(dot(b, b)))
        pi = self.iterate(observed, target, monitor)
        parallel_map(lambda run: self.finish(modes[run], run, share(pi, run)), runs)
        return self._relaxed(self.basis.inverse(x, quick=True))

    def _relaxed(self, u: Array) -> Array:
        """Take one step of Jacobi's method, in place, for what the maps miss of the `diagonals`.

        That part is rough, so A acts on it nearly as a number. The step saves a third round.
        """
        for axis, d in self.diagonals:
            assert self.maps is not None
            lines = self.basis.axes[axis].synthesise(self.maps.axes[axis].u.T)
            near = np.r_[1:NEAR_FACE, -NEAR_FACE:-1]
            held = along(
                lines.T[near] @ ((lines * d.ravel()) @ lines.T), along(lines, u, axis), axis
            )
            missed = d.take(near, axis) * u.take(near, axis) - held
            middle = len(self.maps.axes[0].u) // 2
            u[on_axis(axis, near)] -= missed / np.median(
                self.symbol.rows(slice(middle, middle + 1))
            )
        return u


def share(faces: Faces, rows: slice) -> Faces:
    """Return the part of the face arrays that `rows` need."""
    return [*faces[:1], *(x[rows] for x in faces[1:])]
