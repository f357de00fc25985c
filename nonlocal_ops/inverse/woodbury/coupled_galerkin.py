"""Galerkin's correction for fields that only smooth kernels couple.

The local part is then diagonal, so each field has its own Poisson solve. All fields share one small
space, and only the small system couples them.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from ..._base.arrays import Array
from ...structure.mode_matrices import inverted
from ..monitor import Monitor
from ..poisson import Helmholtz
from .galerkin import GalerkinCorrection
from .small_system import SmallSystem
from .smoothing import Combination


@attrs.frozen(eq=False)
class CoupledCorrection:
    """The correction of each of the `fields`, and the small `system` of them all."""

    fields: list[GalerkinCorrection]
    system: SmallSystem
    truncation: float

    @classmethod
    def of(
        cls,
        local: Sequence[Helmholtz],
        smoothing: dict[tuple[int, int], Combination],
        truncation: float,
    ) -> Self | None:
        """Return the correction for ``diag(local) + smoothing``, if a small space will do."""
        count, slopes = len(local), np.array([L.slopes for L in local])
        shifts = np.array([L.shift * np.sign(L.scale) for L in local])
        weakest = Helmholtz(local[0].basis, shifts.min(), tuple(np.abs(slopes).min(axis=0)))
        every = sum(smoothing.values(), Combination(()))
        shared = GalerkinCorrection.of(weakest, every, truncation, mean_zero=False)
        if shared is None or shared.coarsening:
            return None
        parts = {place: R.projected(shared.spaces) for place, R in smoothing.items()}
        fields = [
            attrs.evolve(shared, local=L, projection=parts[i, i]) for i, L in enumerate(local)
        ]
        own = np.array([field.local_diagonal() for field in fields])
        matrices = np.zeros((count, *own.shape))
        for (i, j), part in parts.items():
            matrices[i, j] = fields[i].diagonal(own[i]) if i == j else part.diagonal()
        if not np.isfinite(inverse := inverted(matrices).real).all():
            return None

        def apply(y: Array) -> Array:
            image = np.zeros(y.shape)
            for (i, j), part in parts.items():
                image[i] += part.apply(y[j])
            return image

        def precondition(z: Array) -> Array:
            return np.asarray(np.einsum("ij...,j...->i...", inverse, z))

        system = SmallSystem(own, apply, precondition, shared.truncation)
        return cls(fields, system, shared.truncation)

    def is_invertible(self) -> bool:
        """Tell whether the small system is so far from singular that the block cannot be."""
        return self.system.is_invertible()

    def solve(self, b: Array, target: float, monitor: Monitor) -> Array:
        """Return the fields. The `target` is for the residual's norm on a grid of spacing 1."""
        u = np.empty(b.shape)
        pairs = list(zip(self.fields, u, strict=True))
        sources = [F.small_source(F.begin(f, x)) for (F, x), f in zip(pairs, b, strict=True)]
        y, pi = self.system.solve(np.array(sources), target, monitor)
        for i, (field, x) in enumerate(pairs):
            field.finish(x, *field.at_nodes(y[i], pi[i]))
        return u
