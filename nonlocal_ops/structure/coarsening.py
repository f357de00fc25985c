"""Linear interpolation between a very long axis and one that just resolves smooth functions."""

import attrs
import numpy as np
import scipy.sparse

from .._base.arrays import Array, scale_ends
from .._base.objects import lazy
from ..quadrature.padded_axis import PaddedAxis

COARSE_NODES = 2**13 + 1  # interpolation then errs by 1e-5 on a wave that a wide kernel passes


@attrs.frozen(slots=False, eq=False)
class Coarsening:
    """The maps between `n` nodes and `COARSE_NODES` nodes on the same interval."""

    n: int

    @property
    def ratio(self) -> float:
        """The coarse spacing, in fine steps."""
        return (self.n - 1) / (COARSE_NODES - 1)

    @lazy
    def _interpolation(self) -> scipy.sparse.csr_array:
        return _hats(np.linspace(0, COARSE_NODES - 1, self.n), COARSE_NODES)

    def prolong(self, x: Array) -> Array:
        """Interpolate along the first axis."""
        return np.asarray(self._interpolation @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])

    def restrict(self, x: Array) -> Array:
        """Return local means along the first axis: the adjoint of `prolong`."""
        sums = self._interpolation.T @ x.reshape(len(x), -1)
        sums[[0, -1]] -= 0.5 * x[[0, -1]].reshape(2, -1)
        return scale_ends(sums / self.ratio, 2.0, [0]).reshape(-1, *x.shape[1:])

    def padding(self, fine: PaddedAxis) -> PaddedAxis | None:
        """Return the same padding on the coarse axis, if it is one that ignores the spacing."""
        if fine.key is None or fine.period is None:
            return None
        period = round(fine.period / self.ratio) if fine.repeats else fine.period
        return PaddedAxis(COARSE_NODES, fine.fold, period)

    def weights(self, fine: Array) -> Array:
        """Share each centred weight of a convolution between the two nearest coarse offsets."""
        half = len(fine) // 2 / self.ratio
        reach = min(int(half) + 1, COARSE_NODES - 1)
        positions = np.linspace(reach - half, reach + half, len(fine))
        coarse: Array = _hats(positions, 2 * reach + 1).T @ fine
        return coarse


def _hats(positions: Array, count: int) -> scipy.sparse.csr_array:
    """Return the matrix that interpolates from the nodes 0, …, count - 1 to `positions`."""
    columns, values = np.empty((len(positions), 2), np.int32), np.empty((len(positions), 2))
    columns[:, 0] = np.minimum(positions, count - 2)
    np.add(columns[:, 0], 1, out=columns[:, 1])
    np.subtract(positions, columns[:, 0], out=values[:, 1])
    np.subtract(1, values[:, 1], out=values[:, 0])
    starts = np.arange(0, values.size + 1, 2, dtype=np.int32 if values.size < 2**31 else np.int64)
    return scipy.sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), (len(positions), count)
    )
