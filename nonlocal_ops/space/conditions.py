"""Boundary conditions. Each says how a function continues across the end of an axis."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, Indices
from .._base.objects import brief, overridable

Data = float | Callable[..., ArrayLike]


def number_or_function(value: object, name: str) -> Data:
    """Return a function as it is, and a real number as a float."""
    try:
        return value if callable(value) else checks.number(value, name)
    except TypeError:
        raise TypeError(
            f"{name} must be a real number or a function of the coordinates, "
            f"got {type(value).__name__}"
        ) from None


def evaluated(data: Data, points: Sequence[Array], shape: tuple[int, ...], name: str) -> Array:
    """Return a number, or a function at the given coordinates, as a new array of this `shape`."""
    with checks.calling(f"{name} get {len(points)} array(s) of coordinates at once"):
        values = data(*points) if callable(data) else data
    return np.array(checks.broadcast_result(values, shape, name))


def _data_field(name: str, default: object = 0.0) -> Any:
    return attrs.field(
        default=default, converter=lambda value: number_or_function(value, name), repr=brief
    )


class Ghosts(NamedTuple):
    """The values one, two, … steps beyond an end: ``weights @ u[nodes] + flux_weights * flux``.

    The `nodes` are counted inwards from that end; negative ones count from the other end.
    """

    nodes: Indices
    weights: Array
    flux_weights: Array

    def layers(self, inwards: Array) -> Array:
        """Return the values without a flux, from lines that run `inwards` along the first axis."""
        if self.weights.size == 1 and self.weights.item() == 1:  # a mirror, or a wrap
            return inwards[int(self.nodes[0]), None]
        nearest = inwards[self.nodes]
        return (self.weights @ nearest.reshape(len(nearest), -1)).reshape(-1, *nearest.shape[1:])


class Condition:
    """What a boundary condition tells the rest of the library.

    Attributes
    ----------
    parity : {-1, 0, 1}
        The modes that suit the condition are odd (-1) or even (1) about the end, or periodic (0).
    gives_slope : bool
        Whether the condition has the form ``∂u/∂n + coefficient · u = data``.
    """

    parity: ClassVar[int]
    gives_slope: ClassVar[bool] = False

    @property
    def fixes_value(self) -> bool:
        """Whether the end node is given, and so is not an unknown."""
        return self.parity == -1

    @property
    def wraps(self) -> bool:
        """Whether the two ends of the axis are one point."""
        return self.parity == 0

    @property
    def data(self) -> Data:
        """The right-hand side of the condition."""
        return 0.0

    @property
    def has_data(self) -> bool:
        """Whether the condition is inhomogeneous."""
        return callable(self.data) or self.data != 0

    @property
    def coefficient(self) -> Data:
        """The factor of ``u`` in a condition on the slope."""
        return 0.0

    @property
    def exchanges(self) -> bool:
        """Whether the flux through the side depends on ``u``."""
        return callable(self.coefficient) or self.coefficient != 0

    def ghosts(self, h: float, order: int) -> Ghosts:
        """Return the ``order / 2`` ghost nodes that a centred difference reads beyond the end.

        By default they lie on the polynomial through the nearest nodes.
        """
        return _polynomial_ghosts(h, order, 3 if order == 2 else 6, slope=False)


def _polynomial_ghosts(h: float, order: int, count: int, *, slope: bool) -> Ghosts:
    """Extrapolate the polynomial that fits `count` nodes, and with `slope` also the flux."""
    powers, nodes = np.arange(count + slope), np.arange(count)
    fitted = nodes[:, None] ** powers.astype(float)
    if slope:
        fitted = np.vstack([fitted, -1.0 * (powers == 1)])  # the outward derivative, per step
    outside = -np.arange(1.0, order // 2 + 1)[:, None]
    weights = np.linalg.solve(fitted.T, (outside**powers).T).T
    return Ghosts(nodes, weights[:, :count], h * weights[:, count:].sum(axis=1))


def _identity(kernel: object) -> object:
    """Compare kernels by their values, or by identity if they are mutable."""
    try:
        hash(kernel)
    except TypeError:
        return id(kernel)
    return kernel


@attrs.frozen(repr=False)
class Dirichlet(Condition):
    """The condition ``u = value``, or ``u(x) = value(x) + ∫ K(x, y) u(y) dy`` with a kernel.

    Parameters
    ----------
    value : float or callable
        A number, or a function of the coordinates. In an `Evolution` the function may take the
        time after them, as in ``lambda x, y, t: ...``.
    kernel : Kernel, optional
        The kernel K of an integral over the box. The integral belongs to the homogeneous
        condition, so it enters an operator's `apply`, its inverse and its eigenvalues.
    """

    parity: ClassVar[int] = -1
    value: Data = _data_field("value")
    __kernel__: object = attrs.field(default=None, kw_only=True, eq=_identity, alias="kernel")

    @overridable
    def kernel(self) -> object:
        """The kernel, or `None`. A subclass may use this name for its own ends."""
        return self.__kernel__

    @property
    def data(self) -> Data:
        """The prescribed value."""
        return self.value

    def __repr__(self) -> str:
        kernel = "" if self.__kernel__ is None else f", kernel={self.__kernel__!r}"
        return f"{type(self).__name__}(value={brief(self.value)}{kernel})"


@attrs.frozen
class Neumann(Condition):
    """The condition ``∂u/∂n = flux``, with ``n`` the outward normal.

    It fixes the slope of u. That is the total flux, or the force, only for ``-Δ``: a conductivity,
    a drift or a nonlocal stress changes the flux, and does not enter this condition.

    Parameters
    ----------
    flux : float or callable
        A number, or a function of the coordinates. In an `Evolution` the function may take the
        time after them, as in ``lambda x, y, t: ...``.
    """

    parity: ClassVar[int] = 1
    gives_slope: ClassVar[bool] = True
    flux: Data = _data_field("flux")

    @property
    def data(self) -> Data:
        """The prescribed flux."""
        return self.flux

    def ghosts(self, h: float, order: int) -> Ghosts:
        """Return the mirror node ``u(-h) = u(h) + 2 h flux``, or its fourth-order counterparts."""
        if order == 2:
            return Ghosts(np.array([1]), np.ones((1, 1)), np.array([2 * h]))
        return _polynomial_ghosts(h, order, 5, slope=True)


@attrs.frozen
class Robin(Condition):
    """The condition ``∂u/∂n + alpha u = value``, with ``n`` the outward normal.

    Newton's law of cooling, ``-∂u/∂n = alpha (u - ambient)``, is ``Robin(alpha, alpha * ambient)``.

    Parameters
    ----------
    alpha : float or callable
        A number, or a function of the coordinates. Zero gives `Neumann`. With a negative value the
        side feeds ``u``, and the problem need not have a solution.
    value : float or callable
        A number, or a function of the coordinates. In an `Evolution` the function may take the
        time after them, as in ``lambda x, y, t: ...``.
    """

    parity: ClassVar[int] = 1
    gives_slope: ClassVar[bool] = True
    alpha: Data = _data_field("alpha", attrs.NOTHING)
    value: Data = _data_field("value")

    @property
    def data(self) -> Data:
        """The right-hand side."""
        return self.value

    @property
    def coefficient(self) -> Data:
        """The factor `alpha`."""
        return self.alpha

    def ghosts(self, h: float, order: int) -> Ghosts:
        """Return the ghosts of a Neumann side, whose flux is here ``value - alpha u``."""
        return Neumann().ghosts(h, order)


@attrs.frozen
class Periodic(Condition):
    """The condition ``u(x + L) = u(x)``: the last node of the axis repeats the first."""

    parity: ClassVar[int] = 0

    def ghosts(self, h: float, order: int) -> Ghosts:
        """Return the nodes before the other end."""
        depth = order // 2
        return Ghosts(-2 - np.arange(depth), np.eye(depth), np.zeros(depth))


@attrs.frozen
class Free(Condition):
    """The absence of a condition. In a sum of operators it yields to any other."""

    parity: ClassVar[int] = 1


Boundary = Condition | Sequence[Condition | Sequence[Condition]]
Ends = tuple[Condition, Condition]
Sides = tuple[Ends, ...]


def without_data(side: Condition) -> Condition:
    """Return the homogeneous condition of the same kind."""
    if isinstance(side, Robin):
        return Robin(side.alpha)
    if isinstance(side, Dirichlet):
        return Dirichlet()
    return Neumann() if isinstance(side, Neumann) else side


def with_ghost_nodes(u: Array, axis: int, ends: Ends, h: float, order: int) -> Array:
    """Return `u` with ghost nodes at both ends of `axis`, for sides that carry no flux."""
    return extended(u, axis, *(end.ghosts(h, order) for end in ends))


def extended(u: Array, axis: int, low: Ghosts, high: Ghosts) -> Array:
    """Return `u` with these ghosts at the ends of `axis`."""
    lines = u.swapaxes(0, axis)
    before, after = low.layers(lines)[::-1], high.layers(lines[::-1])
    return np.concatenate([before.swapaxes(0, axis), u, after.swapaxes(0, axis)], axis)


def holds_conditions(value: object) -> bool:
    """Tell whether `value` is a condition, or a nested sequence with one in it."""
    nested = isinstance(value, list | tuple) and any(map(holds_conditions, value))
    return nested or isinstance(value, Condition)


def sides_of(boundary: Boundary, periodic: Sequence[bool]) -> Sides:
    """Return the (low, high) conditions of each axis, given which axes are `periodic`.

    Such an axis has no sides, so a single condition passes it over, and its entry may be `None`.
    """
    ndim = len(periodic)
    usage = (
        "boundary must be one condition such as Dirichlet(), or one entry for each of the "
        f"{ndim} axes, each a condition or a (low, high) pair; got {boundary!r}"
    )
    entries: object = boundary
    if isinstance(boundary, Condition):
        entries = [None if wraps and not all(periodic) else boundary for wraps in periodic]
    if not isinstance(entries, list | tuple):
        raise TypeError(usage)
    if ndim == 1 and len(entries) == 2:
        entries = [entries]
    if len(entries) != ndim:
        raise ValueError(usage)
    sides = []
    for axis, entry in enumerate(entries):
        pair = entry if isinstance(entry, list | tuple) else (entry, entry)
        if periodic[axis]:
            pair = [Periodic() if side is None or side == Free() else side for side in pair]
        if len(pair) != 2 or not all(isinstance(side, Condition) for side in pair):
            raise TypeError(usage)
        if periodic[axis] and not (pair[0].wraps and pair[1].wraps):
            raise ValueError(
                f"boundary puts {entry!r} on axis {axis}, which the grid makes periodic; leave "
                "boundary out, or give None for that axis"
            )
        if pair[0].wraps != pair[1].wraps:
            raise ValueError(f"boundary is Periodic on one side of axis {axis}; set it on both")
        sides.append((pair[0], pair[1]))
    return tuple(sides)
