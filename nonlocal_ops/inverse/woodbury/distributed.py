"""The two Woodbury corrections on Dask arrays, stage by stage. The iteration runs on a worker."""

import functools
from operator import getitem
from typing import Any

import attrs
import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from ..._base.arrays import Array
from ..._base.objects import lazy
from ...space.conditions import Sides
from ...space.domain import enforce_ends
from ...structure.restricted import Restricted
from ..monitor import Monitor
from ..slabs import Layout, fold, pieces, task
from .face_maps import Faces
from .faces import FaceCorrection, share
from .galerkin import GalerkinCorrection


def solve_by_faces(
    correction: FaceCorrection, layout: Layout, b: da.Array, target: float, monitor: Monitor
) -> da.Array:
    """Return the solution, not yet computed. The coefficients lie with two axes swapped."""
    cuts, slabs = layout.mode_cuts, pieces(layout.forward(b).persist(optimize_graph=False))
    sent = layout.shared(correction.transposed((1, 0, 2)[: b.ndim]))
    parts = [
        task(functools.partial(_observe_faces, cut), sent, slab)
        for cut, slab in zip(cuts, slabs, strict=True)
    ]
    pi = _iterate_on_worker(sent, fold(FaceCorrection.gather, parts, sent), target, monitor)
    shares = [task(functools.partial(share, rows=cut), pi) for cut in cuts]
    rows = zip(cuts, shares, slabs, strict=True)
    return layout.inverse([task(functools.partial(_finish, cut), sent, *x) for cut, *x in rows])


def solve_by_galerkin(
    correction: GalerkinCorrection, layout: Layout, b: da.Array, target: float, monitor: Monitor
) -> da.Array:
    """Return the solution, not yet computed."""
    sent = layout.shared(correction)
    x = layout.map(functools.partial(_forward, layout.sides), sent, b).persist(optimize_graph=False)
    observed = [task(GalerkinCorrection.observe, sent, slab) for slab in pieces(x)]
    result = _iterate_on_worker(sent, observed, target, monitor)
    x = layout.map(_add_source, sent, result, x)
    x = layout.along_lines(
        x, functools.partial(_solve_lines, layout.sides), sent, task(getitem, result, 1)
    )
    return layout.map(_inverse, sent, x)


def _iterate_on_worker(
    sent: Delayed, observed: Delayed | list[Delayed], target: float, monitor: Monitor
) -> Delayed:
    """Return the delayed result of the iteration, and tell `monitor` of its steps."""
    twin = attrs.evolve(monitor, report=None, history=list(monitor.history))
    (outcome,) = dask.persist(task(functools.partial(_iterate, target, twin), sent, observed))
    for residual in task(getitem, outcome, 1).compute()[len(monitor.history) :]:
        monitor.record(residual * monitor.unit)
    return task(getitem, outcome, 0)


def _iterate(
    target: float, monitor: Monitor, correction: FaceCorrection | GalerkinCorrection, observed: Any
) -> tuple[object, list[float]]:
    monitor = attrs.evolve(monitor, history=list(monitor.history))  # a task may be run twice
    return correction.iterate(observed, target, monitor), monitor.history


def _observe_faces(cut: slice, correction: FaceCorrection, block: Array) -> Faces:
    return correction.observe(block, cut)


def _finish(cut: slice, correction: FaceCorrection, pi: Faces, block: Array) -> Array:
    block = np.array(block, order="C")
    correction.finish(block, cut, pi)
    return block


def _forward(sides: Sides, _: slice, correction: GalerkinCorrection, block: Array) -> Array:
    block = np.ascontiguousarray(block / correction.local.scale)
    for axis in range(1, block.ndim):
        enforce_ends(block, axis, sides[axis])
    correction.local.forward(block)
    return block


def _add_source(
    rows: slice, correction: GalerkinCorrection, result: tuple[Array, float], block: Array
) -> Array:
    block = np.array(block, order="C")
    correction.add_source(block, result[0][rows])
    return block


def _solve_lines(
    sides: Sides, columns: slice, correction: GalerkinCorrection, mean: float, block: Array
) -> Array:
    block = np.array(block, order="C")
    enforce_ends(block, 0, sides[0])
    correction.local.solve_lines(block.reshape(len(block), -1), columns, mean)
    return block


def _inverse(_: slice, correction: GalerkinCorrection, block: Array) -> Array:
    block = np.array(block, order="C")
    correction.local.inverse(block)
    return block


class ClusterOperator(Restricted):
    """The operator on Dask arrays."""

    in_memory = False

    @lazy
    def layout(self) -> Layout:
        """How the arrays are cut into slabs."""
        return Layout(self.grid, self.domain.sides, self.domain.basis)

    @lazy
    def _norms(self) -> dict[str, float]:
        return {}

    def norm(self, u: da.Array) -> float:
        """Return the norm of the projection of `u`."""
        if u.name not in self._norms:
            self._norms[u.name] = self.layout.norm(u).compute(optimize_graph=False)
        return self._norms[u.name]

    def defect(self, b: da.Array, u: da.Array) -> da.Array:
        """Return ``b - A u``, not yet computed."""
        return self.layout.defect(b, u, self.tensor_terms or [])


def solve_on_cluster(
    A: Restricted,
    correction: FaceCorrection | GalerkinCorrection,
    b: da.Array,
    target: float,
    monitor: Monitor,
) -> Array:
    """Return the fast solve of ``A x = b``: a Dask array, persisted on the current scheduler."""
    assert isinstance(A, ClusterOperator)
    if isinstance(correction, FaceCorrection):
        x = solve_by_faces(correction, A.layout, b, target, monitor)
    else:
        x = solve_by_galerkin(correction, A.layout, b, target, monitor)
    return x.persist(optimize_graph=False)  # type: ignore[no-any-return]
