"""The first few terms of the discrete Fourier transform of a long line, by matrix products.

Cut the line into runs of B nodes. Then ``exp(iω (b B + j)) = exp(iω b B) exp(iω j)``, so one small
matrix transforms every run, and a phase for each run joins the results.
"""

import math

import attrs
import numpy as np
from numpy.typing import NDArray

from ..._base.arrays import Array, along
from ..._base.objects import lazy

Spectrum = NDArray[np.complex128]


@attrs.frozen(slots=False, eq=False)
class LowPass:
    """The first `count` frequencies of a real FFT of this `length`."""

    length: int
    count: int

    @property
    def _run(self) -> int:
        return math.isqrt(self.length) + 1

    @lazy
    def _waves(self) -> tuple[Spectrum, Spectrum]:
        """The values ``exp(-iω t)`` within a run, and at the start of each run."""
        turns = np.outer(np.arange(self._run), np.arange(self.count))
        within, starts = (turns * step % self.length for step in (1, self._run))
        angle = -2j * np.pi / self.length
        return np.exp(angle * within), np.exp(angle * starts)

    def forward(self, line: Array) -> Spectrum:
        """Return ``rfft(line, length)[:count]``."""
        (within, starts), (whole, rest) = self._waves, divmod(len(line), self._run)
        runs = along(within.view(float).T, line[: len(line) - rest].reshape(whole, self._run), 1)
        last = line[len(line) - rest :] @ within[:rest] * starts[whole]
        return np.asarray((runs.view(complex) * starts[:whole]).sum(axis=0) + last)

    def inverse(self, spectrum: Spectrum, kept: slice) -> Array:
        """Return ``irfft(spectrum, length)[kept]``."""
        within, starts = self._waves
        first, last = kept.start // self._run, (kept.stop - 1) // self._run
        weights = spectrum * np.where(np.arange(self.count), 2, 1) / self.length
        runs = along(within.view(float), (weights * starts[first : last + 1].conj()).view(float), 1)
        return runs.ravel()[kept.start - first * self._run : kept.stop - first * self._run]
