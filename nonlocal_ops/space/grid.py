"""Uniform grids on boxes, and the trapezoid inner product."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import (
    Array,
    Mask,
    all_finite,
    copied,
    is_plain,
    on_axis,
    read_only,
    scale_ends,
    spread,
)
from .._base.objects import Cached, brief, lazy, overridable, pickles
from .._base.threads import BLAS_IS_SERIAL, serial_blas
from .._base.watching import note
from . import calculus
from .geometry import (
    MAX_NODES_IN_MEMORY,
    LevelSamples,
    bounds_and_spacing,
    checked_mask,
    checked_periodic,
    checked_shape,
)
from .labelled import aligned
from .points import evaluate, locate
from .transport import inflow

Field = ArrayLike | Callable[..., ArrayLike]
"""A number, a grid-shaped array, or a function of the coordinates."""


@attrs.frozen(slots=False, init=False, eq=False, repr=False)
class Grid(Cached):
    """Equally spaced nodes on a box in 1 to 3 dimensions, boundary included.

    Functions on the grid are arrays of its shape, with the trapezoid rule as inner product:
    ``⟨u, v⟩ = Σ_i w_i u_i v_i``, where ``w_i`` is the cell volume, halved on each face.

    Parameters
    ----------
    shape : int or tuple of int
        Nodes per axis, at least 3 each.
    bounds : sequence of (low, high), optional
        One pair per axis, or a bare pair in 1-D. The default is the unit box.
    spacing : float or tuple of float, optional
        Distance between nodes, for a box that starts at the origin; 1.0 gives pixel units.
    region : array of bool or callable, optional
        A domain inside the box: true inside, or a function of the coordinates that is
        negative inside. The masked entries of a masked array lie outside.
    periodic : bool or sequence of bool, optional
        Whether all axes, or each, close up into a circle. The last node then repeats the first,
        and every operator on the grid wraps around.

    Examples
    --------
    >>> grid = Grid((5, 3), [(0, 2), (0, 1)])
    >>> grid.spacing
    (0.5, 0.5)
    >>> grid.inner(np.ones((5, 3)), np.ones((5, 3)))
    2.0
    """

    shape: tuple[int, ...]
    bounds: tuple[tuple[float, float], ...]
    spacing: tuple[float, ...] = attrs.field(init=False)
    region: Mask | Callable[..., ArrayLike] | None
    # The library reads this reserved name, since a subclass may use `periodic` for its own ends.
    __periodic__: tuple[bool, ...] = attrs.field(alias="periodic")

    def __init__(
        self,
        shape: int | Sequence[int],
        bounds: ArrayLike | None = None,
        *,
        spacing: float | Sequence[float] | None = None,
        region: ArrayLike | Callable[..., ArrayLike] | None = None,
        periodic: bool | Sequence[bool] = False,
    ) -> None:
        if isinstance(bounds, int):
            raise TypeError(f"shape must be one tuple, as in Grid(({shape}, {bounds}))")
        shape = checked_shape(shape)
        bounds, spacing = bounds_and_spacing(shape, bounds, spacing)
        vars(self).update(shape=shape, bounds=bounds, spacing=spacing, region=region)
        vars(self)["__periodic__"] = checked_periodic(periodic, len(shape))
        if region is not None and any(self.__periodic__):
            raise ValueError(
                "a grid cannot have both a region and a periodic axis, since a region has no "
                "opposite sides to join; leave one of them out"
            )
        if region is not None and not callable(region):
            vars(self)["region"] = checked_mask(self._aligned(region, "region"), shape)
        if self.inside is not None and not self.inside[(slice(1, -1),) * self.ndim].any():
            raise ValueError(
                "region contains no interior node; it must be true, or negative, inside the domain"
            )

    @overridable
    def periodic(self) -> tuple[bool, ...]:
        """For each axis, whether it closes up into a circle."""
        return self.__periodic__

    @property
    def ndim(self) -> int:
        """Number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """Number of nodes."""
        return math.prod(self.shape)

    @property
    def cell_volume(self) -> float:
        """Product of the spacings."""
        return math.prod(self.spacing)

    @lazy
    def axes(self) -> tuple[Array, ...]:
        """The nodes' positions along each axis."""
        pairs = zip(self.bounds, self.shape, strict=True)
        return tuple(read_only(np.linspace(low, high, n)) for (low, high), n in pairs)

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """The axes, shaped to broadcast against each other in ``ij`` order."""
        return tuple(spread(x, axis, self.ndim) for axis, x in enumerate(self.axes))

    @lazy
    def inside(self) -> Mask | None:
        """True at the nodes of the region; `None` for the whole box."""
        return self._region_values if self.level is None else read_only(self.level < 0)

    @property
    def level(self) -> Array | None:
        """The values of a level-set function at the nodes; `None` for a box or a mask."""
        values = self._region_values
        return None if values is None or values.dtype == bool else values

    @lazy
    def _region_values(self) -> Any:
        if not callable(self.region):
            return self.region
        self._require_fit()
        result = self._aligned(self.region(*self.coordinates), "region(...)")
        values = checks.broadcast_result(result, self.shape, "region(...)")
        # A function that answers true or false is a mask, not a level set.
        return read_only(values.astype(bool if np.asarray(result).dtype == bool else float))

    def sample(self, field: Field, name: str = "field") -> Array:
        """Return a number, array or function of the coordinates as a new grid-shaped array.

        An array is repeated along its axes of length 1, so ``np.sin(grid.coordinates[0])`` will do.
        An xarray `DataArray` is matched to the axes by the names x, y and z. Values outside the
        region may be NaN, and are then read as zero. `name` is used in errors.
        """
        self._require_fit()
        if isinstance(field, float) and math.isfinite(field):
            return np.full(self.shape, field)
        if callable(field) and hasattr(field, "u") and self == getattr(field, "grid", None):
            field = field.u  # a solution on this very grid needs no interpolation
        if hasattr(field, "adjoint") and hasattr(field, "range_grid"):
            raise TypeError(f"{name} must be a field, got an operator; apply it first, as in A @ u")
        if callable(field):
            name = f"{name}(...)"
            hint = f"{name} gets {self.ndim} array(s) of coordinates at once; use NumPy's functions"
            with np.errstate(divide="ignore", invalid="ignore"), checks.calling(hint):
                result = self._aligned(field(*self.coordinates), name)
            values = checks.broadcast_result(result, self.shape, name, finite=False)
        else:
            values = checks.real_array(self._aligned(field, name), name, finite=False)
            repeats = all(m in (1, n) for m, n in zip(values.shape, self.shape, strict=False))
            if repeats and values.ndim in (0, self.ndim):
                values = np.broadcast_to(values, self.shape)
        values = copied(self._check(values, name, finite=False))
        if self.inside is not None:
            values[~self.inside & ~np.isfinite(values)] = 0.0
        return checks.real_array(values, name)

    def inner(self, u: ArrayLike, v: ArrayLike) -> float:
        """Return ``⟨u, v⟩``, the trapezoid rule for ``∫ u v`` over the box."""
        return self.__inner(self._check(u, "u", finite=False), self._check(v, "v", finite=False))

    def __inner(self, a: Array, b: Array) -> float:
        if a.size < BLAS_IS_SERIAL:
            return _trapezoid(a, b, self.ndim) * self.cell_volume
        with serial_blas:
            return _trapezoid(a, b, self.ndim) * self.cell_volume

    def norm(self, u: ArrayLike) -> float:
        """Return ``‖u‖ = √⟨u, u⟩``, also where ``u²`` would overflow or underflow."""
        values = self._check(u, "u", finite=False)
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            square = self.__inner(values, values)
            if 1e-250 < square < 1e250:
                return math.sqrt(square)
            peak = max(float(values.max()), -float(values.min()))
            if not 0 < peak < math.inf:
                return abs(peak)
            values = values / peak
            return peak * math.sqrt(self.__inner(values, values))

    def integrate(self, u: Field) -> float:
        """Return ``∫ u`` over the domain, by the trapezoid rule.

        On a region only the values inside count. The cells that a level set cuts are weighted by
        their part inside, which keeps second order. A mask is the union of its nodes' cells.

        Examples
        --------
        >>> disc = Grid((65, 65), [(-1, 1), (-1, 1)], region=lambda x, y: np.hypot(x, y) - 1)
        >>> round(disc.integrate(1.0), 2)
        3.14
        """
        values = self.sample(u, "u")
        if self.inside is None:
            return self.inner(values, np.broadcast_to(1.0, self.shape))
        return float((values * self._region_weights).sum()) * self.cell_volume

    @lazy
    def _region_weights(self) -> Array:
        assert self.inside is not None
        return calculus.region_weights(self.inside, self.level)

    def gradient(self, u: Field) -> tuple[Array, ...]:
        """Return ``∇u`` at the nodes, as one array per axis, by differences of second order.

        On a region only the values inside are read, and the gradient is zero outside.

        Examples
        --------
        >>> Grid(3).gradient(lambda x: x**2)
        (array([0., 1., 2.]),)
        """
        slopes = calculus.gradient(self.sample(u, "u"), self.inside, self.__periodic__)
        return tuple(slope / h for slope, h in zip(slopes, self.spacing, strict=True))

    def transport(self, u: Field, velocity: Field | Sequence[Field]) -> Array:
        """Return ``-∇·(u v)``, the rate at which the velocity v changes the density `u`.

        Each node's cell gains what its neighbours lose, so `integrate` of the result is zero to
        rounding. Nothing crosses the boundary, and a periodic axis wraps around. The flux takes u
        from upstream, at second order, with a limiter: a density stays non-negative in Euler
        steps up to ``1 / (3 Σ_a max |v_a| / h_a)``. On a region the order is one at the boundary.

        Parameters
        ----------
        u : array
        velocity : sequence
            One array of nodal values, or one number, for each axis. In 1-D it may stand alone.

        Examples
        --------
        >>> Grid(5, spacing=1.0).transport([0, 0, 1, 0, 0], 2.0) + 0
        array([ 0.,  0., -2.,  2.,  0.])
        """
        values, total = note(self, self.sample(u, "u")), np.zeros(self.shape)
        for axis, (part, h) in enumerate(
            zip(self.__components(velocity), self.spacing, strict=True)
        ):
            lines, speed = values.swapaxes(0, axis), self.sample(part, f"velocity[{axis}]")
            inside = None if self.inside is None else self.inside.swapaxes(0, axis)
            gain = inflow(lines, speed.swapaxes(0, axis), inside, self.__periodic__[axis])
            total += gain.swapaxes(0, axis) / h
        if self.inside is not None:  # a cut cell has another volume
            weights = self._region_weights
            total = scale_ends(total, 0.5) / np.where(weights > 0, weights, np.inf)
        return total

    def __components(self, velocity: Any) -> Iterable[Field]:
        listed = isinstance(velocity, list | tuple)
        shape = (len(velocity),) if listed else np.shape(velocity)
        if self.ndim == 1 and shape in ((), self.shape):
            return [velocity]
        if shape[:1] != (self.ndim,) or (shape == self.shape and not listed):
            got = f"{len(velocity)} entries" if listed else f"shape {shape}"
            raise ValueError(
                f"velocity must have one entry for each of the {self.ndim} axes, either a number "
                f"or an array of shape {self.shape}, as gradient returns; got {got}"
            )
        return list(velocity)

    def interpolate(self, u: Field, *coordinates: ArrayLike) -> Any:
        """Return the values of the grid function `u` at any points of the domain.

        The interpolant is cubic along each axis, so its error is ``O(h⁴)`` for a smooth `u`, and it
        overshoots next to a jump. On a region only the values inside are read: near the boundary a
        quadratic is fitted to them. On a periodic axis any coordinate will do.

        Parameters
        ----------
        u : array
        *coordinates : float or array
            One for each axis. They broadcast against each other, and give the result its shape.

        Raises
        ------
        ValueError
            If a point lies outside the box or the region.

        Examples
        --------
        >>> grid = Grid((5, 5))
        >>> x, y = grid.coordinates
        >>> grid.interpolate(x**3 + y, 0.1, [0.0, 0.3]).round(12)
        array([0.001, 0.301])
        """
        values = evaluate(calculus.interpolant(self.sample(u, "u"), self.inside), self, coordinates)
        return values if values.ndim else float(values)

    def point_source(self, position: ArrayLike) -> Array:
        """Return the grid's form of Dirac's ``δ(x - position)``: a source of mass 1.

        The mass is shared among the corners of the cell that holds `position`, so that its centre
        lies there. Next to the boundary of a region, the corners inside take all of it.
        Within five nodes of a side it needs a Laplacian of order 2, and `Problem` warns otherwise.

        Examples
        --------
        >>> Grid(5).point_source(0.3125)
        array([0., 3., 1., 0., 0.])
        """
        self._require_fit()
        point = np.atleast_1d(checks.real_array(position, "position"))
        if point.shape != (self.ndim,):
            raise ValueError(
                f"position must be one point, with {self.ndim} coordinate(s), got {position!r}; "
                "for several sources, add their arrays"
            )
        place = locate(self, list(point))
        source = scale_ends(calculus.hat(self.shape, place), 2.0)
        for axis in np.flatnonzero(self.__periodic__).tolist():
            calculus.join_ends(source, axis)
        if self.inside is not None:
            source *= self.inside
            if not source.any():
                source[tuple(calculus.nearest_inside(self.inside, np.array([place]))[0])] = 1.0
        return source / self.integrate(source)

    # The rest reads and checks arguments.

    def _aligned(self, field: Any, name: str) -> Any:
        plain = isinstance(field, np.ndarray | float | int)
        return field if plain else aligned(field, self.axes, name)

    def _check(self, u: ArrayLike, name: str, *, finite: bool = True) -> Array:
        """Return `u` as a float array of this shape, without copying where possible."""
        if is_plain(u, self.shape) and (not finite or all_finite(u)):
            return u
        values = checks.real_array(self._aligned(u, name), name, finite=finite)
        if values.shape != self.shape:
            remedy = "give one value per node, boundary included (np.broadcast_to repeats values)"
            if values.ndim < self.ndim and set(values.shape) <= set(self.shape):
                remedy += "; to show along which axis it varies, compute it from grid.coordinates"
            elif values.squeeze().shape == self.shape:
                remedy = "drop its axes of length 1 with numpy.squeeze"
            raise ValueError(
                f"{name} has shape {values.shape}, but the grid has shape {self.shape}; {remedy}"
            )
        return values

    def _require_fit(self) -> None:
        if self.size > MAX_NODES_IN_MEMORY:
            raise ValueError(
                f"grid has {self.size:,} nodes, past the limit of {MAX_NODES_IN_MEMORY:,} for "
                "arrays in memory; use a coarser grid, or a Dask array as the source"
            )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Grid):
            return NotImplemented
        mine, theirs = ((g.shape, g.bounds, g.__periodic__) for g in (self, other))
        if mine != theirs:
            return False
        if self.region is other.region:
            return True
        same_kind = (self.level is None) == (other.level is None)
        return same_kind and np.array_equal(self._region_values, other._region_values)

    def __hash__(self) -> int:
        return hash((self.shape, self.bounds))

    def __repr__(self) -> str:
        region = "" if self.region is None else f", region={brief(self.region)}"
        wraps = self.__periodic__
        periodic = f", periodic={all(wraps) or wraps}" * any(wraps)
        return f"Grid({self.shape}, {list(self.bounds)}{region}{periodic})"

    def __getstate__(self) -> dict[str, object]:
        state = super().__getstate__()
        if callable(self.region) and not pickles(self.region):
            state["region"] = LevelSamples(self._region_values)
        return state


def _trapezoid(a: Array, b: Array, axes: int) -> float:
    """Return ``Σ a b`` with the end nodes of the first `axes` axes halved."""
    if axes == 0:
        return float(np.vdot(a, b))
    ends = on_axis(axes - 1, slice(None, None, a.shape[axes - 1] - 1))
    return _trapezoid(a, b, axes - 1) - 0.5 * _trapezoid(a[ends], b[ends], axes - 1)
