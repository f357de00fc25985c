"""What is proved of an operator, and how that passes through sums and scalings."""

import math

import attrs
import numpy as np

from .._base.arrays import Array
from .._base.checks import REAL


def _bound(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, REAL) or math.isnan(value):
        raise TypeError(f"norm, lower, upper and gap must be real numbers, got {value!r}")
    return float(value)


def _flag(value: object) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"a fact such as self_adjoint must be True or False, got {value!r}")
    return bool(value)


@attrs.frozen
class Facts:
    """What is proved of an operator ``A`` on its domain; `Operator.facts` returns it.

    Every default claims nothing, except that a symbol is taken to be exact. The solvers build
    their proofs on these facts, so test yours with `nonlocal_ops.testing.check_operator`.

    Parameters
    ----------
    self_adjoint : bool
        Whether ``A = A*`` is known to hold.
    norm : float
        A bound with ``‖A u‖ ≤ norm ‖u‖``.
    lower, upper : float
        Bounds with ``lower ‖u‖² ≤ ⟨A u, u⟩ ≤ upper ‖u‖²``. They default to ``-norm`` and ``norm``.
        A positive `lower` gives a solution its `error_bound`.
    off_diagonal : {-1, 0, 1, None}
        The sign that all matrix entries off the diagonal share, or 0 if they vanish. With -1 and
        a positive `lower`, ``A`` obeys the maximum principle, which `MonotoneSolver` needs.
    nonnegative : bool
        Whether ``u ≥ 0`` implies ``A u ≥ 0``.
    annihilates_constants : bool
        Whether ``A 1 = 0`` and every ``A u`` has mean zero, as for ``-Δ`` with Neumann conditions.
        At `order` 4 the mean need only vanish up to the error of the trapezoid rule.
    gap : float
        For a semidefinite ``A``, a bound with ``|⟨A u, u⟩| ≥ gap ‖u‖²`` for all u of mean zero.
    order : {0, 2, 4}
        The order of accuracy of a differential operator, and 0 for any other. A `Problem` matches
        the quadrature of its nonlocal term to it.
    exact_symbol : bool
        Whether `Operator.symbol`, if it is written, gives the eigenvalues exactly. With `False`
        the symbol serves as a preconditioner only.

    Examples
    --------
    >>> (2 * Facts(True, norm=3.0, lower=1.0)).lower
    2.0
    """

    self_adjoint: bool = attrs.field(converter=_flag)
    norm: float = attrs.field(default=math.inf, converter=_bound)
    lower: float = attrs.field(converter=_bound)
    upper: float = attrs.field(converter=_bound)
    off_diagonal: int | None = attrs.field(default=None, kw_only=True)
    nonnegative: bool = attrs.field(default=False, kw_only=True, converter=_flag)
    annihilates_constants: bool = attrs.field(default=False, kw_only=True, converter=_flag)
    gap: float = attrs.field(default=0.0, kw_only=True, converter=_bound)
    order: int = attrs.field(default=0, kw_only=True)
    exact_symbol: bool = attrs.field(default=True, kw_only=True, converter=_flag)

    @lower.default
    def _lowest(self) -> float:
        return -self.norm

    @upper.default
    def _highest(self) -> float:
        return self.norm

    def __attrs_post_init__(self) -> None:
        if min(self.norm, self.gap) < 0:
            raise ValueError(f"norm and gap must not be negative, got {self.norm} and {self.gap}")
        if self.lower - self.upper > 1e-9 * (abs(self.lower) + abs(self.upper)):
            raise ValueError(f"lower={self.lower} must not exceed upper={self.upper}")
        if self.off_diagonal not in (-1, 0, 1, None):
            raise ValueError(f"off_diagonal must be -1, 0, 1 or None, got {self.off_diagonal!r}")
        if self.order not in (0, 2, 4):
            raise ValueError(f"order must be 0, 2 or 4, got {self.order!r}")
        if self.self_adjoint and math.isinf(self.norm):
            object.__setattr__(self, "norm", max(-self.lower, self.upper))

    def __rmul__(self, c: float) -> "Facts":
        """Return the facts of ``c A``."""
        if c == 0:
            return Facts(True, 0.0, off_diagonal=0, nonnegative=True, annihilates_constants=True)
        if c == 1:
            return self
        lower, upper = sorted((c * self.lower, c * self.upper))
        return Facts(
            self.self_adjoint,
            abs(c) * self.norm,
            lower,
            upper,
            off_diagonal=self.off_diagonal and self.off_diagonal * (1 if c > 0 else -1),
            nonnegative=self.nonnegative and c > 0,
            annihilates_constants=self.annihilates_constants,
            gap=abs(c) * self.gap,
            order=self.order,
            exact_symbol=self.exact_symbol,
        )

    def __add__(self, other: "Facts") -> "Facts":
        """Return the facts of ``A + B``. The bounds add, by Weyl's inequalities."""
        signs = {self.off_diagonal, other.off_diagonal} - {0} or {0}
        one_sign = min(self.lower, other.lower) >= 0 or max(self.upper, other.upper) <= 0
        return Facts(
            self.self_adjoint and other.self_adjoint,
            self.norm + other.norm,
            self.lower + other.lower,
            self.upper + other.upper,
            off_diagonal=signs.pop() if len(signs) == 1 else None,
            nonnegative=self.nonnegative and other.nonnegative,
            annihilates_constants=self.annihilates_constants and other.annihilates_constants,
            gap=self.gap + other.gap if one_sign else 0.0,
            order=max(self.order, other.order),
            exact_symbol=self.exact_symbol and other.exact_symbol,
        )

    def _of_adjoint(self) -> "Facts":
        """Return the facts of ``A*``. At order 4, ``A* 1`` is small but not zero."""
        return attrs.evolve(self, annihilates_constants=False) if self.order == 4 else self

    def _with_eigenvalues(self, values: Array) -> "Facts":
        """Return the facts of a self-adjoint A with these eigenvalues, the constants' first."""
        low, high = float(values.min()), float(values.max())
        gap = float(np.abs(values[1:]).min(initial=math.inf)) if low * high >= 0 else 0.0
        gap = gap if self.annihilates_constants else 0.0
        return attrs.evolve(
            self, self_adjoint=True, norm=max(high, -low), lower=low, upper=high, gap=gap
        )

    def _on_mean_zero(self) -> "Facts":
        """Return the facts on the functions of mean zero, where `gap` sharpens one bound."""
        if self.gap and self.lower >= 0:
            return attrs.evolve(self, lower=max(self.lower, self.gap))
        if self.gap and self.upper <= 0:
            return attrs.evolve(self, upper=min(self.upper, -self.gap))
        return self
