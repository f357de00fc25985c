"""Call a kernel's own method, and report the mistakes that are usual in one."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from .._base import checks
from .._base.arrays import Array, noise
from ..space.grid import Grid

ARGUMENTS = {
    "profile": "an array of distances",
    "at": "an array of offsets, with the coordinates on the last axis, as in offset[..., 0]",
    "evaluate": "arrays of points, with the coordinates on the last axis, as in x[..., 0]",
}
DIFFERENT = 1e-6  # values that differ by this share are not the same up to rounding
JUMP = 1e-3  # a step of this share of the nearby values is a jump, not a steep slope


class HasValues(Protocol):
    """What this layer knows of a kernel."""

    def evaluate(self, x: Array, y: Array) -> Array:
        """Return ``K(x, y)``."""


def called(kernel: HasValues, method: str, shape: tuple[int, ...], *arguments: Array) -> Array:
    """Return what a kernel's method gives, broadcast to `shape`. It may be infinite."""
    name = f"{type(kernel).__name__}.{method}(...)"
    usage = f"{name} gets {ARGUMENTS[method]}"
    try:
        values = getattr(kernel, method)(*arguments)
    except (TypeError, ValueError, IndexError) as error:
        hint = f"{usage}. Write np.exp for math.exp, np.maximum for max, and np.where for if"
        if type(error) not in (TypeError, ValueError, IndexError):
            error.add_note(hint)
            raise
        raise type(error)(f"{error}. {hint}") from error
    if values is None:
        raise TypeError(f"{name} returned None; end it with a return statement")
    try:
        return checks.broadcast_result(values, shape, name, finite=False)
    except ValueError as error:
        raise ValueError(f"{error}. {usage}; reduce with axis=-1") from None


def require_pointwise(
    kernel: HasValues, method: str, values: Callable[..., Array], *points: Array
) -> None:
    """Require that the values at many `points`, one in each row, are those at each point alone."""
    with np.errstate(all="ignore"):
        together = values(*points)
        try:
            alone = [values(*(p[[k]] for p in points)).item() for k in range(len(together))]
        except Exception:  # it may well work on the arrays that count
            return
    if _differ(together.ravel(), np.array(alone)):
        remedy = (
            "do not divide by a sum or a maximum over r; kernel.normalized() rescales to mass 1"
            if method == "profile"
            else "give np.linalg.norm, np.sum and the like axis=-1, and pick a coordinate with "
            "[..., 0], not [0]"
        )
        raise ValueError(
            f"a value of {type(kernel).__name__}.{method}(...) depends on the other points in the "
            f"same call. It gets {ARGUMENTS[method]}; {remedy}"
        )


def require_shift_invariant(
    kernel: HasValues, shape: Sequence[int], spacing: Sequence[float]
) -> None:
    """Require that a convolution kernel's own `evaluate` is the `at` that gives its weights."""
    z, y = trial_steps(shape) * spacing, np.multiply(shape, spacing) / 3
    with np.errstate(all="ignore"):
        own, used = (
            called(kernel, "evaluate", (len(z),), y + z, y),
            called(kernel, "at", (len(z),), y + z - y),
        )
    if _differ(own, used):
        raise ValueError(
            f"{type(kernel).__name__} overrides evaluate(x, y), but a convolution kernel is "
            "sampled through at(x - y), which differs from it; override at, or subclass Kernel"
        )


def _differ(a: Array, b: Array) -> bool:
    """Tell whether two sets of values differ by more than rounding, where both are finite."""
    a, b = (x[np.isfinite(a) & np.isfinite(b)] for x in (a, b))
    return bool(np.abs(a - b).max(initial=0) > DIFFERENT * np.abs([a, b]).max(initial=0))


def trial_steps(shape: Sequence[int]) -> Array:
    """Return seven offsets in whole steps, one in each row, from the nearest to half the box."""
    sizes = np.array(shape) / 2
    steps = np.ceil(sizes ** np.linspace(0, 1, 7)[:, None] - 0.5) * np.sign(noise((7, len(shape))))
    steps[0, 1:] = 0
    return np.asarray(steps)


def trial_pairs(grid: Grid) -> tuple[Array, Array]:
    """Return seven pairs of nodes, near one another and far apart."""
    steps, last = trial_steps(grid.shape), np.array(grid.shape) - 1
    first = np.rint(last * np.linspace(0.6, 0.3, len(steps))[:, None])
    x, y = (
        np.stack([a[k] for a, k in zip(grid.axes, index.astype(int).T, strict=True)], axis=-1)
        for index in (first, np.clip(first + steps, 0, last))
    )
    return x, y


def jump_at_zero(values: Callable[[Array], Array], h: float) -> tuple[Array, bool] | None:
    """Return a kernel's jump at offset 0 on a line, and whether it takes the mean value there.

    `values` has one row for each offset.
    """
    try:
        with np.errstate(all="ignore"):
            nearby = values(h * np.array([-1e-6, 1e-6, -1e-3, 1e-3, -1.0, 1.0, 0.0]))
    except Exception:  # a kernel may be defined at the nodes only
        return None
    if not np.isfinite(nearby).all():
        return None
    jump, wider = np.abs(nearby[1] - nearby[0]), np.abs(nearby[3] - nearby[2])
    if not ((jump > JUMP * np.abs(nearby).max()) & (jump > 0.9 * wider)).any():
        return None
    return nearby[1] - nearby[0], (np.abs(nearby[:2].sum(0) - 2 * nearby[-1]) <= JUMP * jump).all()


def warn_of_a_jump(
    kernel: object, values: Callable[[Array], Array], h: float, *, mean_will_do: bool = False
) -> None:
    """Warn if a kernel on a line jumps at offset 0, unless it takes a mean that will do."""
    if (found := jump_at_zero(values, h)) and not (mean_will_do and found[1]):
        checks.warn(
            f"kernel {type(kernel).__name__} jumps at zero offset, where y = x, so its integral is "
            "only of first order. For an integral over y ≤ x, write the formula without the jump "
            "and use VolterraKernel(kernel); add VolterraKernel(other, above=True) for y ≥ x"
            + mean_will_do
            * ". Or return the mean of the two sides at offset 0"
        )


def constant_ratio(own: Callable[[], Array], parent: Callable[[], Array]) -> float | None:
    """Return the c for which an override's values are c times its parent's, if there is one."""
    try:
        with np.errstate(all="ignore"):
            a, b = np.broadcast_arrays(own(), parent())
    except Exception:  # it need not be defined at the points that were tried
        return None
    a, b = (x[np.isfinite(b) & (np.abs(b) < 1e250)] for x in (a, b))
    if not b.any():
        return None
    c = float(a[np.abs(b).argmax()] / b[np.abs(b).argmax()])
    return c if np.allclose(a, c * b, rtol=1e-12, atol=1e-250) else None
