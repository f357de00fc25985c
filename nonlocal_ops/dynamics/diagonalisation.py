"""A change of basis in which the linear part A acts on each mode by itself."""

import math
from abc import ABC, abstractmethod

import numpy as np

from .._base.arrays import EPS, Array, Map, Waves, noise, on_axis
from .._base.objects import lazy
from ..space.conditions import Periodic
from ..space.domain import FREE, Domain
from .fields import Fields
from .phi import Coefficients, least_damping, resolvent, times


class Diagonalisation(ABC):
    """Maps a state to coefficients of shape ``(m, modes)``, which A multiplies by `symbol`."""

    fields: Fields
    symbol: Coefficients
    dtype: type  # of the coefficients

    @lazy
    def damping(self) -> Array:
        """For each field, the rate at which A damps its slowest mode."""
        return least_damping(self.symbol)

    @lazy
    def grows(self) -> bool:
        """Whether A by itself amplifies some mode."""
        return bool(self.damping.min() < 0)

    @abstractmethod
    def forward(self, v: Array) -> Coefficients:
        """Return the coefficients of the state `v`, in an orthonormal basis."""

    @abstractmethod
    def inverse(self, c: Coefficients) -> Array:
        """Return the state with the coefficients `c`."""

    def waves(self, c: Coefficients) -> Waves | None:
        """Return the real FFT of each field, if the coefficients hold it."""
        return None

    def norms(self, c: Coefficients) -> Array:
        """Return the norm of each field, by Parseval's identity."""
        norms = np.empty(len(c))
        for i in range(len(c)):
            if 1e-250 < (square := self._square(c[i])) < 1e250:
                norms[i] = math.sqrt(square * self._volume)
            else:  # the square has overflowed or underflowed
                unit = float(np.abs(c[i]).max()) + 1e-300
                norms[i] = unit * math.sqrt(self._square(c[i] / unit) * self._volume)
        return norms

    @lazy
    def _volume(self) -> float:
        return self.fields.grid.cell_volume

    def _square(self, row: Coefficients) -> float:
        return float(np.vdot(row, row).real)

    def solver(self, shift: float) -> Map:
        """Return the map ``b ↦ (A + shift)⁻¹ b``."""
        factor = resolvent(self.symbol, shift)
        return lambda b: self.inverse(times(factor, self.forward(b)))


def diagonalise(fields: Fields, negligible: float) -> Diagonalisation | None:
    """Return a basis that diagonalises A, up to a `negligible` rate, if the modes give one."""
    if fields.grid.region is not None:
        return None
    known = [A.diagonal.values() if A.diagonal.exact else None for A in fields.operators]
    if fields.linked:
        S = fields.linked.exact_modal
        known = list(S.values.real) if S and np.isrealobj(S.values) else [None] * len(known)
    domains = fields.domain.fields
    may_wrap = all(low.wraps or low == high == FREE for low, high in fields.domain.sides)
    exact = [values for values in known if values is not None]
    if len(exact) == len(known) and not (may_wrap and any(d.basis.wraps for d in domains)):
        return RealModes(fields, exact)
    if may_wrap and (waves := FourierModes(fields, known)).misfit <= negligible:
        return waves
    return RealModes(fields, exact) if len(exact) == len(known) else None


class RealModes(Diagonalisation):
    """The sines and cosines that meet each field's conditions, stored in the place of its nodes."""

    dtype = float

    def __init__(self, fields: Fields, eigenvalues: list[Array]) -> None:
        """Take each field's eigenvalues, or else its row of the matrices that couple the fields."""
        self.fields, self._bases, rows = fields, [], []
        for i, (domain, values) in enumerate(zip(fields.domain.fields, eigenvalues, strict=True)):
            lead = values.shape[: -fields.grid.ndim]
            row = np.empty((*lead, *fields.grid.shape))
            # The fixed nodes hold no mode, and so the last one's value will do.
            row.reshape(*lead, -1)[...] = values.reshape(*lead, -1)[..., -1:]
            row[(slice(None),) * len(lead) + domain.box] = values
            rows.append(row.reshape(*lead, -1))
            if lead or np.ptp(values):  # a multiple of the identity needs no transform
                self._bases.append((i, domain))
        self.symbol = np.array(rows)

    def forward(self, v: Array) -> Coefficients:
        """Return the coefficients of the state `v`."""
        c = v.copy()
        for i, domain in self._bases:
            domain.basis.forward(c[i])
            for axis in (a for a, modes in enumerate(domain.basis.axes) if modes.wraps):
                c[i][on_axis(axis, -1)] = 0.0
        return c.reshape(len(c), -1)

    def inverse(self, c: Coefficients) -> Array:
        """Return the state with the coefficients `c`."""
        v = np.array(c, dtype=float).reshape(self.fields.shape)
        for i, domain in self._bases:
            domain.basis.inverse(v[i])
        return v


class FourierModes(Diagonalisation):
    """The waves ``exp(i k·x)`` of a periodic box, which diagonalise drifts and uneven kernels too.

    A field without conditions may differ between the two ends of an axis. A periodic convolution
    sees only their mean, so the differences at these seams are further modes, after the waves.

    Attributes
    ----------
    misfit : float
        How far A is from multiplying by `symbol`, as a rate.
    """

    dtype = complex

    def __init__(self, fields: Fields, known: list[Array | None]) -> None:
        grid = fields.grid
        self.fields, self._torus = fields, Domain.of(grid, Periodic())
        self._shape = (*self._torus.basis.shape[:-1], self._torus.basis.shape[-1] // 2 + 1)
        self._count = math.prod(self._shape)
        jumps = np.zeros(grid.shape)
        if not all(A.domain.basis.wraps for A in fields.operators):
            for axis in range(grid.ndim):
                jumps[on_axis(axis, 0)] += 2**axis
                jumps[on_axis(axis, -1)] -= 2**axis
        self._seams = np.flatnonzero(jumps)

        probe = jumps.copy()
        probe[(1,) * grid.ndim] = 1.0  # an impulse holds every wave
        probes = np.array([probe] * len(known))
        if fields.linked:  # each column of the matrices is the response to one field
            starts = [probes * fields.per_field(alone) for alone in np.eye(len(known))]
            response = np.stack([self._response(start) for start in starts], axis=1)
            known = [None] * len(known)
        else:
            response = self._response(probes.copy())
        symbol, unsure = response / self.forward(probes), []
        for i, (A, values) in enumerate(zip(fields.operators, known, strict=True)):
            if values is not None and not np.ptp(values):
                symbol[i] = values.flat[0]
            elif values is not None and A.domain.basis.wraps:
                symbol[i] = values.max()
                symbol[i, : self._count] = self._torus.basis.on_waves(values).ravel()
            else:
                unsure.append(i)
                rounding = 8 * EPS * np.abs(symbol[i]).max(axis=-1, keepdims=True)
                for part in (symbol[i].real, symbol[i].imag):
                    part[np.abs(part) <= rounding] = 0.0
        self.symbol = symbol if symbol.imag.any() else symbol.real.copy()

        w = fields.enforce(noise(fields.shape))
        gap = self.inverse(times(self.symbol, self.forward(w))) - fields.multiply(w)
        self.misfit = float(np.abs(gap[unsure]).max(initial=0.0))

    def _response(self, v: Array) -> Coefficients:
        return self.forward(self.fields.multiply(self.fields.enforce(v)))

    def forward(self, v: Array) -> Coefficients:
        """Return the coefficients of the state `v`."""
        basis = self._torus.basis
        if not len(self._seams):
            return basis.to_waves(v).reshape(len(v), -1)
        c = np.empty((len(v), self._count + len(self._seams)), complex)
        c[:, self._count :] = 0.0
        if not basis.joins(v):
            given, v = v, np.array([self._torus.project(field) for field in v])
            c[:, self._count :] = (given - v).reshape(len(v), -1)[:, self._seams]
        c[:, : self._count] = basis.to_waves(v).reshape(len(v), -1)
        return c

    def inverse(self, c: Coefficients) -> Array:
        """Return the state with the coefficients `c`."""
        v = self._torus.basis.from_waves(self.waves(c), np.empty(self.fields.shape))
        if len(self._seams) and np.count_nonzero(jumps := c[:, self._count :].real):
            v.reshape(len(v), -1)[:, self._seams] += jumps
        return v

    def waves(self, c: Coefficients) -> Waves:
        """Return the coefficients without the seams, in the shape of the real FFT."""
        return c[:, : self._count].reshape(-1, *self._shape)

    def _square(self, row: Coefficients) -> float:
        """Count twice each wave whose mirror image the real FFT leaves out."""
        once = row[: self._count : self._shape[-1]]
        return 2 * float(np.vdot(row, row).real) - float(np.vdot(once, once).real)
