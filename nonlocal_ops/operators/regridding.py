"""The same operator, or problem, on another grid of the same box.

One rule serves every class. An object is built again by its constructor, and each argument is read
from the attribute of the same name, or from the dict `as_built` if the object has one.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np

from .._base.arrays import Array
from ..space.domain import Domain
from ..space.geometry import LevelSamples
from ..space.grid import Grid
from .base import Operator
from .lowering import Operand

T = TypeVar("T")
_METHODS = (Operator.inverse, Operator.function)  # a subclass may have arguments of these names


class CannotRegrid(ValueError):
    """Something in an operator or a problem is known on its own grid only."""


@attrs.define(eq=False)
class Regridding:
    """Moves objects from the box of `grid` to the same box with this `shape`.

    Without `resample`, which maps a grid function to the new nodes, arrays are refused.
    Afterwards `arguments` holds the owner, the name and the value of every argument that was read.
    """

    grid: Grid
    shape: tuple[int, ...]
    resample: Callable[[Array], Array] | None = None
    arguments: list[tuple[object, str, object]] = attrs.field(factory=list, init=False)
    _moved: dict[int, tuple[object, object]] = attrs.field(factory=dict, init=False)  # by id

    def rebuild(self, thing: T) -> T:
        """Call the constructor of `thing` with its arguments moved to the new grid."""
        kind = type(thing)
        positional, named = [], {}
        for parameter in list(inspect.signature(kind.__init__).parameters.values())[1:]:
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                raise _unknown_argument(thing, str(parameter))
            value = _argument(thing, parameter)
            self.arguments.append((thing, parameter.name, value))
            moved = self._move(value, f"the argument {parameter.name} of {kind.__name__}")
            if parameter.kind is parameter.POSITIONAL_ONLY:
                positional.append(moved)
            else:
                named[parameter.name] = moved
        result = kind(*positional, **named)
        if isinstance(result, Operator) and result.grid.shape != self.shape:
            raise _unknown_argument(thing, "grid")
        return result

    def _move(self, value: Any, name: str) -> object:
        if isinstance(value, Grid | Operator | Operand | Domain):
            if id(value) not in self._moved:
                new = self._grid(value) if isinstance(value, Grid) else self.rebuild(value)
                self._moved[id(value)] = value, new
            return self._moved[id(value)][1]
        if type(value) in (list, tuple):
            return type(value)(self._move(item, name) for item in value)
        if type(value) is dict:
            return {key: self._move(item, name) for key, item in value.items()}
        if set(getattr(value, "shape", ())) & {*self.grid.shape, self.grid.size}:
            return self._array(value, name)
        return value

    def _array(self, values: Array, name: str) -> Array:
        if self.resample is None or values.shape != self.grid.shape:
            raise CannotRegrid(
                f"{name} is an array, which cannot be refined; "
                "give it as a number or as a function of the coordinates"
            )
        return self.resample(values)

    def _grid(self, grid: Grid) -> Grid:
        if (grid.shape, grid.bounds) != (self.grid.shape, self.grid.bounds):
            raise CannotRegrid(
                f"local holds an operator on another box, {grid}, which cannot be refined with the "
                "problem's grid; use NonlocalOperator with a padding instead"
            )
        region: Any = grid.region
        if isinstance(region, LevelSamples | np.ndarray):
            values = self._array(grid._region_values, "the grid's region")
            region = values > 0.5 if grid.level is None else LevelSamples(values)
        return Grid(self.shape, grid.bounds, region=region, periodic=grid.__periodic__)


def _argument(thing: object, parameter: inspect.Parameter) -> object:
    name, built = parameter.name, getattr(thing, "as_built", None)
    if isinstance(built, dict) and name in built:
        return built[name]
    for attribute in (name, f"_{name}"):
        value = getattr(thing, attribute, parameter)
        if value is not parameter and getattr(value, "__func__", None) not in _METHODS:
            return value
    if parameter.default is parameter.empty:
        raise _unknown_argument(thing, name)
    return parameter.default  # a caller that needs the very same object compares the two


def _unknown_argument(thing: object, name: str) -> CannotRegrid:
    kind = type(thing).__name__
    return CannotRegrid(
        f"{kind} cannot be built on a finer grid, because its argument {name} is unknown. Let "
        f"{kind}.__init__ name its arguments, the grid among them, and keep each unchanged in an "
        "attribute of the same name"
    )
