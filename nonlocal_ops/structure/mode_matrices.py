"""A block in the modes, where it is one small matrix for each mode."""

import math
from typing import Self

import attrs
import numpy as np
import scipy.fft

from .._base.arrays import EPS, Array, copied
from .._base.linear import eigvals
from .._base.objects import lazy
from .._base.threads import parallel_map, slabs, workers
from ..space.domain import Domain
from .block import Block
from .block_convolution import Numbers, least_value
from .probes import random_function


@attrs.frozen(slots=False, eq=False)
class ModeMatrices:
    """The map that multiplies the fields' coefficients of mode k by the matrix ``values[:, :, k]``.

    The modes are those of the domain `field`. If the values are complex, they are instead the
    waves ``exp(i j·θ)`` of a periodic box. With `exact`, the map is the block itself.
    """

    field: Domain
    values: Numbers
    exact: bool

    @classmethod
    def of(cls, A: Block, field: Domain) -> Self:
        """Return the entries' symbols in the modes of one field."""
        fields, basis = A.domain.fields, field.basis
        values = np.zeros((len(fields), len(fields), *basis.shape))
        exact = A.grid.region is None and all(other.basis == basis for other in fields)
        for place, entry in A.entries.items():
            values[place] = entry.symbol(basis).values()
            exact = exact and entry.symbol(basis).exact
        periodic = all(low.wraps for low, _ in A.domain.sides)
        return (cls._of_waves(A) if periodic and not exact else None) or cls(field, values, exact)

    @classmethod
    def _of_waves(cls, A: Block) -> Self | None:
        """Transform the response to an impulse, and keep that if a probe finds A to be uniform.

        Derivatives and uneven kernels turn a cosine into a sine, so only waves diagonalise them.
        """
        field = A.domain.fields[0]
        impulse = field.from_box(np.eye(1, field.size).reshape(field.basis.shape))
        responses = np.zeros((len(A.domain.fields), *A.domain.shape))
        for i, j in A.entries:
            responses[i, j] = A.entry_times(i, j, impulse)
        waves = cls(field, _waves(responses, field), True)
        u = random_function(A.domain)
        errors = map(A.grid.norm, waves.multiply(u) - A.multiply(u))
        allowed = 1e3 * EPS * A.sizes.sum(axis=1) * A.domain.norm(u)
        return waves if all(e <= a for e, a in zip(errors, allowed, strict=True)) else None

    def forward(self, u: Array) -> Numbers:
        """Return the coefficients of stacked fields."""
        if np.iscomplexobj(self.values):
            return _waves(u, self.field)
        u = copied(u)
        for field in u:
            self.field.basis.forward(field)
        return u[:, *self.field.box]

    def restore(self, coefficients: Numbers) -> Array:
        """Undo `forward`."""
        field = self.field
        if np.iscomplexobj(self.values):
            shape, count = field.basis.shape, workers(coefficients.size)
            boxes = (scipy.fft.irfftn(c, shape, workers=count) for c in coefficients)
            return np.array([field.from_box(box) for box in boxes])
        u = np.zeros((len(coefficients), *field.grid.shape))
        u[:, *field.box] = coefficients
        for values in u:
            field.basis.inverse(values)
        return u

    def times(self, coefficients: Numbers) -> Numbers:
        """Multiply each mode's coefficients by its matrix, in place."""

        def update(rows: slice) -> None:
            part = coefficients[:, rows]
            part[...] = np.einsum("ij...,j...->i...", self.values[:, :, rows], part)

        parallel_map(update, slabs(self.values.shape[2], self.values.size))
        return coefficients

    def multiply(self, u: Array) -> Array:
        """Apply the map to stacked fields."""
        return self.restore(self.times(self.forward(u)))

    def holding(self, values: Numbers) -> Self:
        """Return the map with other matrices."""
        return attrs.evolve(self, values=values)

    @property
    def matrices(self) -> Numbers:
        """A view with one matrix in the last two axes for each mode, as `numpy.linalg` needs."""
        return np.moveaxis(self.values, (0, 1), (-2, -1))

    @property
    def is_coupled(self) -> bool:
        """Whether any matrix has an entry off its diagonal."""
        count = len(self.values)
        return any(self.values[i, j].any() for i, j in np.ndindex(count, count) if i != j)

    @lazy
    def least(self) -> float:
        """The least value of ``⟨A u, u⟩ / ‖u‖²``."""
        return least_value(self.values)

    @lazy
    def least_real_part(self) -> float:
        """The least real part of an eigenvalue."""
        return least_real_part(self.matrices)

    @lazy
    def inverse(self) -> Self:
        """The inverse. Singular matrices are lifted first, and it is then not exact."""
        S = self.values
        rows = np.array([max(row.real.max(), -row.real.min(), np.abs(row.imag).max()) for row in S])
        rows[rows == 0] = 1.0
        inverse = inverted(S)
        # Each equation is judged on its own scale, so that its units do not matter.
        with np.errstate(invalid="ignore"):
            growth = np.einsum("ij...,j->...", np.abs(inverse), rows)
        if (singular := ~(growth < 1 / (32 * EPS))).any():
            lift = rows / (growth[~singular].max() if not singular.all() else 1.0)
            inverse[:, :, singular] = inverted(
                S[:, :, singular] + math.e * np.diag(lift)[..., None]
            )
        return attrs.evolve(self, values=inverse, exact=self.exact and not singular.any())


def least_real_part(matrices: Numbers) -> float:
    """Return that of the eigenvalues of many matrices. What is only rounding counts as zero."""
    values = eigvals(matrices)
    rounding = 1e3 * EPS * np.abs(values).max(axis=-1, keepdims=True)
    return float(np.where(np.abs(values.real) > rounding, values.real, 0.0).min())


def _waves(u: Array, field: Domain) -> Numbers:
    axes, box = range(-field.grid.ndim, 0), (slice(None),) * (u.ndim - field.grid.ndim) + field.box
    return np.asarray(scipy.fft.rfftn(u[box], axes=axes, workers=workers(u.size)))


def inverted(S: Numbers) -> Numbers:
    """Invert the matrices in the first two axes. A singular one gives NaN or infinity."""
    if len(S) == 2:  # Cramer's rule is ten times as fast as a call of LAPACK for each mode
        with np.errstate(all="ignore"):
            adjugate = np.array([[S[1, 1], -S[0, 1]], [-S[1, 0], S[0, 0]]])
            adjugate /= S[0, 0] * S[1, 1] - S[0, 1] * S[1, 0]
        return np.asarray(adjugate)
    matrices = np.moveaxis(S, (0, 1), (-2, -1))
    inverse, regular = np.full_like(matrices, np.inf), np.linalg.slogdet(matrices)[0] != 0
    inverse[regular] = np.linalg.inv(matrices[regular])
    return np.asarray(np.moveaxis(inverse, (-2, -1), (0, 1)), order="C")  # type: ignore[return-value]
