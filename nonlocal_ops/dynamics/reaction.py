"""A user's reaction term: its checked values, and its derivative."""

import functools
import math
from collections.abc import Callable
from typing import cast

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import EPS, Array, Map, all_finite, is_plain
from .._base.objects import lazy
from ..operators.base import Operator
from ..space.grid import Field
from ..space.timed import TIME_NAMES, required_arguments, takes_time
from .fields import Fields, State

ReactionFunction = Callable[..., State]
"""A function of u, or of u and the time."""


class NotFinite(Exception):
    """The reaction gave NaN or infinity, or was given them."""


class Unsolved(Exception):
    """The equations of an implicit step could not be solved, so the step must be shorter."""


def takes_the_time(function: ReactionFunction | None) -> bool:
    """Tell whether a reaction needs a second argument."""
    return takes_time(function, 1)


def check_arguments(function: ReactionFunction | None) -> None:
    """Refuse a reaction that would get its arguments in the wrong order, or too few of them."""
    names = required_arguments(function, follow_wrapped=False)
    if len(names) > 1 and (names[0] in TIME_NAMES or not takes_the_time(function)):
        raise TypeError(
            f"reaction takes ({', '.join(names)}), but is called as reaction(u), or as "
            "reaction(u, t) with the time last. Coupled fields are u[0], u[1] and so on, and the "
            "coordinates are grid.coordinates"
        )


def peaks(v: Array) -> Array:
    """Return the largest magnitude in each field."""
    return np.array([max(field.max(), -field.min()) for field in v])


@attrs.frozen(eq=False)
class Reaction:
    """Shows `function` the whole u, boundary data included, and keeps the result's unknowns."""

    function: ReactionFunction
    fields: Fields
    clock: tuple[float, ...] = ()  # the time, if the function takes it

    def __call__(self, v: Array) -> Array:
        """Return the reaction, or raise `NotFinite`."""
        with np.errstate(all="ignore"):
            try:
                result = self.function(self.fields.whole(v), *self.clock)
            except ValueError as error:
                if "NaN or infinity" not in str(error):  # as an operator in the reaction reports
                    raise
                raise NotFinite from error
            return self._on_unknowns(result, "reaction(u)")

    def at(self, v: Array) -> "Linearisation":
        """Return the reaction at `v`, with the means to differentiate it there."""
        return Linearisation(self, v, self(v))

    def _on_unknowns(self, result: State, name: str) -> Array:
        """Check and project what a user's function returned. Values at fixed nodes are ignored."""
        fields, values = self.fields, np.empty(self.fields.shape)
        shape, inside = values.shape[1:], fields.grid.inside
        for i, x in enumerate(fields.domain.entries(result, name) if fields.coupled else [result]):
            if not is_plain(x, shape):
                its_name = f"{name}[{i}]" if fields.coupled else name
                x = checks.broadcast_result(x, shape, its_name, finite=False)
            values[i] = x
        if inside is not None:
            values[:, ~inside] = 0.0
        if not all_finite(fields.enforce(values)):
            raise NotFinite
        return values

    def sizes(self, v: Array) -> Array:
        """Return the largest magnitude in each field of u; one that is zero borrows another's."""
        sizes = peaks(self.fields.whole(v).reshape(v.shape))
        return np.where(sizes > 0, sizes, sizes.max() or 1.0)

    def differences(self, v: Array, value: Array, share: float = math.sqrt(EPS)) -> Map:
        """Return ``w ↦ R′(u) w`` from ``value = R(u)``, by moving u by this `share` of its size."""
        sizes = self.sizes(v)

        def difference(w: Array) -> Array:
            step = share / ((peaks(w) / sizes).max() or 1.0)
            return np.asarray((self(v + step * w) - value) / step)

        return difference

    def given_derivative(self, v: Array, jacobian: Callable[[Array], object]) -> Map:
        """Return ``w ↦ R′(u) w`` from a user's `jacobian`."""
        fields = self.fields
        given = jacobian(fields.whole(v))
        if not fields.coupled or callable(given):
            apply: Callable[[Array], State] = self._block(given, "jacobian(u)")
        else:
            rows = [
                [
                    self._block(block, f"jacobian(u)[{i}][{j}]")
                    for j, block in enumerate(fields.domain.entries(row, f"jacobian(u)[{i}]"))
                ]
                for i, row in enumerate(fields.domain.entries(given, "jacobian(u)"))
            ]

            def apply(w: Array) -> State:
                return [sum(f(x.copy()) for f, x in zip(row, w, strict=True)) for row in rows]

        @np.errstate(all="ignore")
        def product(w: Array) -> Array:
            return self._on_unknowns(apply(fields.shown(w.copy())), "jacobian(u)(v)")

        return product

    def _block(self, given: object, name: str) -> Callable[[Array], Array]:
        """Return an operator, a function of the direction or a slope at each node as a function."""
        if isinstance(given, Operator):
            return given.apply
        if callable(given):
            return given  # what it returns is checked
        # NumPy would take the array of a bound __mul__ for a temporary, and overwrite it.
        return functools.partial(np.multiply, self.fields.grid.sample(cast(Field, given), name))


@attrs.define(slots=False, eq=False)
class Linearisation:
    """A reaction at the state `v`, where it has this `value`."""

    reaction: Reaction
    v: Array
    value: Array

    @lazy
    def sizes(self) -> Array:
        """The size of each field."""
        return self.reaction.sizes(self.v)

    def derivative(self, share: float = math.sqrt(EPS)) -> Map:
        """Return ``w ↦ R′(u) w``, by moving u by this `share` of its size."""
        return self.reaction.differences(self.v, self.value, share)
