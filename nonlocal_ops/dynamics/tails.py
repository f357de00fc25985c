"""How deep into its tails a state is followed, before the rest is set to zero."""

import math

import numpy as np
import scipy.ndimage

from .._base.arrays import Array, Map
from .growth import Growth
from .reaction import peaks

DEEPEST = 250  # decades below the largest value; nothing smaller is followed
DECADES = 25  # followed at level 0; a front's error falls like exp(-(2.3 · decades)² / (4 rate t))
DEEPER = 1.6  # the factor on that number from each level to the next
HARMLESS = 11  # decades below the largest value, which a value may reach and still be cut off
NOISE_MARGINS = 20.0, 2.0  # cut-offs over the noise; runs alternate, so that its effect shows
NOISIEST = 1e-13  # of the largest value; a step is never thought to add more noise than this
NOISE_LIFETIME = 10  # steps
SEED_MARGIN = 1e4  # a seed that is this near the cut-off is lost once it spreads


def smallest_seed(field: Array) -> float:
    """Return the least of the local maxima of ``|field|`` that are not zero, or infinity."""
    size = np.abs(field)
    crest = (size >= scipy.ndimage.maximum_filter(size, 3)) & (size > 10.0**-DEEPEST * size.max())
    return float(size.min(where=crest, initial=math.inf))


def stray_rate(rate: Map, v: Array, shift: float) -> Array:
    """Return, for each field, the rounding error that `rate` spreads into the tails of `v`.

    A convolution by FFT does so, and a difference or a product does not. Such an error gives itself
    away by changing wholly when `v` changes in its last digits.
    """
    value = rate(v)
    change = np.abs(rate(v * (1 - 1e-13)) - value)
    return peaks(change * (change > 1e-9 * np.abs(value) + 1e-8 * shift * np.abs(v)))


class Tails:
    """The cut-offs of one run. A run at a higher `level` follows the tails deeper."""

    def __init__(self, level: int, growth: Growth, initial: Array) -> None:
        self.level, self.growth, self.end, count = level, growth, growth.duration, len(initial)
        self.seeds = [smallest_seed(field) for field in initial]  # which must not be cut off
        self.margin = NOISE_MARGINS[level % 2]
        self.noise = np.zeros(count)  # each field's stray rate, over its largest value
        self.measured = -NOISE_LIFETIME  # the step at which that was found
        self.erased = np.zeros(count)  # an initial value this small may have been cut off since

    def measure_noise(self, step: int, rate: Map, v: Array, shift: float) -> None:
        """Renew the measure of the noise in `rate`, if it is stale."""
        if step >= self.measured + NOISE_LIFETIME:
            sizes = peaks(v)
            self.noise = stray_rate(rate, v, shift) / np.where(sizes > 0, sizes, np.inf)
            self.measured = step if sizes.all() or step >= NOISE_LIFETIME else self.measured

    def clean(self, v: Array, value: Array) -> None:
        """Remove the noise from a reaction where `v` is zero, since extrapolation amplifies it."""
        for i in np.flatnonzero(self.noise):
            limit = self.margin * self.noise[i] * np.abs(v[i]).max()
            value[i][(v[i] == 0) & (np.abs(value[i]) < limit)] = 0.0

    def cutoff(self, field: int, peak: float, t: float, shift: float, positive: bool) -> float:
        """Return the value below which a field, whose largest value is `peak`, is set to zero."""
        harmless = HARMLESS + 2 * self.level
        for_fronts = DECADES * DEEPER**self.level
        for_seeds = harmless + math.log10(peak) - math.log10(self.seeds[field])
        can_matter = harmless + self.growth.fastest * (self.end - t) / math.log(10)
        decades = DEEPEST if positive else min(max(for_fronts, for_seeds), can_matter, DEEPEST)
        cut = peak * max(10.0**-decades, self.margin * min(self.noise[field] / shift, NOISIEST))
        self.erased[field] = max(self.erased[field], cut * math.exp(-self.growth.exponent(t)))
        return cut

    def lost_seed(self, initial: Array, t: float, tol: float) -> float | None:
        """Return a peak of `initial` that may have been cut off, and would matter by time `t`."""
        for seed, erased, peak in zip(self.seeds, self.erased, peaks(initial), strict=True):
            at_risk = seed < SEED_MARGIN * erased
            if at_risk and math.log(seed / peak) + self.growth.exponent(t) > math.log(tol):
                return seed
        return None
