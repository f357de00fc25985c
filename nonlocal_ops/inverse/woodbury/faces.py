"""The Woodbury correction for an operator that differs from its symbol near the faces of the box.

That holds for a narrow kernel, and for the one-sided rows of a difference formula. In the basis of
modes, ``A = D + Z M Zᵀ`` with D diagonal. The solution is ``x = D⁻¹ (b + Z π)``, and the face
arrays π solve the capacitance system ``(I + M Zᵀ D⁻¹ Z) π = -M Zᵀ D⁻¹ b``. Its residual is that of
x, and no iteration needs a transform. The first and the last stage work on any run of rows by
itself, in memory or on a cluster.
"""

from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from ..._base.arrays import Array, copied
from ..._base.threads import parallel_map
from ...space.modes import Basis
from ...structure.symbol import Symbol
from ..gmres import gmres
from ..monitor import Monitor, NotApplicable
from .face_maps import FaceMaps, Faces


@attrs.frozen(eq=False)
class FaceCorrection:
    """The solve for ``A = D + Z M Zᵀ``. Without `maps`, D is exact and the solve only divides."""

    basis: Basis
    symbol: Symbol
    maps: FaceMaps | None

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

        def weigh(faces: Faces, run: slice) -> Faces:
            def part(rows: slice) -> Faces:
                block = maps.expand(share(faces, rows), rows)
                block /= self.symbol.rows(rows)
                return maps.contract(block, rows)

            return maps.gather(part(rows) for rows, _ in self._slabs(run))

        def apply(vector: Array) -> Array:
            faces = maps.split(vector)
            image = maps.gather(parallel_map(lambda run: weigh(faces, run), self.symbol.shares()))
            coupled = maps.flatten(maps.couple(image, 1.0))
            coupled += vector
            return coupled

        residual = maps.flatten(maps.couple(observed, -1.0))
        monitor.record(float(np.linalg.norm(residual)))  # the division by D is the first step
        return maps.split(gmres(apply, residual, residual.size, target, monitor))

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
        modes = self.basis.forward(x)
        observed = self.gather(parallel_map(lambda run: self.observe(modes[run], run), runs))
        pi = self.iterate(observed, target, monitor)
        parallel_map(lambda run: self.finish(modes[run], run, share(pi, run)), runs)
        return self.basis.inverse(x)


def share(faces: Faces, rows: slice) -> Faces:
    """Return the part of the face arrays that `rows` need."""
    return [*faces[:1], *(x[rows] for x in faces[1:])]
