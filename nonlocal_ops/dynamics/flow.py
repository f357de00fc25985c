"""An initial value problem, in the form that the steppers work on."""

import contextlib
import math
from typing import NamedTuple

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import GOLDEN, Array
from .._base.objects import lazy
from .fields import Fields
from .mismatch import mismatch
from .reaction import NotFinite, Reaction, ReactionFunction, takes_the_time
from .source import Source


class Terms(NamedTuple):
    """The source and the reaction at one time. Do not change the array."""

    source: Array
    reaction: Reaction | None


@attrs.frozen(slots=False, eq=False)
class Flow:
    """The equation ``dv/dt = source(t) - A v + reaction(v, t)``, from `initial` to the `outputs`.

    The steppers count time from the initial state. The user's clock is ahead by ``source.start``.
    """

    fields: Fields
    source: Source
    function: ReactionFunction | None
    initial: Array
    outputs: Array  # the positive ones
    max_step: float

    @lazy
    def end(self) -> float:
        """The last output time."""
        return float(self.outputs[-1])

    @lazy
    def reacts_to_time(self) -> bool:
        """Whether the reaction takes the time."""
        return takes_the_time(self.function)

    @lazy
    def depends_on_time(self) -> bool:
        """Whether the source or the reaction does."""
        return self.source.varies or self.reacts_to_time

    def at(self, t: float) -> Terms:
        """Return the terms at time `t`. The reaction sees the boundary data of that time."""
        fields = self.source.fields_at(t)
        clock = (self.source.start + t,) if self.reacts_to_time else ()
        reaction = Reaction(self.function, fields, clock) if self.function else None
        return Terms(self.source.value(fields, t), reaction)

    def check_operators(self) -> None:
        """Warn of operators in the reaction that ignore the conditions, now or under later data."""
        later = (GOLDEN % 1 * self.end, self.end, self.source.busiest)
        for t in (0.0, *later) if self.source.timed else (0.0,):
            with contextlib.suppress(Exception):  # the run will meet it again, with states to keep
                reaction = self.at(t).reaction
                if reaction and (message := mismatch(reaction, self.initial)):
                    break
        else:
            return
        checks.warn(message)

    @lazy
    def stays_positive(self) -> list[bool]:
        """For each field, whether it starts positive and the reaction fails at 0, like ``log``."""
        reaction, found = self.at(0.0).reaction, []
        for i, A in enumerate(self.fields.operators):
            v, fails = self.initial.copy(), False
            if reaction and (least := v[i].min(where=A.domain.unknown, initial=math.inf)) > 0:
                v[i] = np.where(v[i] == least, 0.0, v[i])
                try:
                    reaction(v)
                except NotFinite:
                    fails = True
            found.append(fails)
        return found
