"""The `preconditioner` argument of the Krylov solvers."""

from collections.abc import Callable
from typing import Any

import attrs

from .._base.arrays import Array, Map, copied
from ..inverse.plan import Plan
from ..operators.base import Operator

Preconditioner = str | Operator | Callable[[Array], Array] | None


def _validate(_: object, __: object, value: object) -> None:
    named = isinstance(value, str) and value == "symbol"
    if not (named or value is None or isinstance(value, Operator) or callable(value)):
        raise (ValueError if isinstance(value, str) else TypeError)(
            f'preconditioner must be "symbol", None, an Operator or a function; got {value!r}'
        )


def preconditioner_field() -> Any:
    """Return the attrs field for the argument."""
    return attrs.field(default="symbol", validator=_validate)


def as_map(choice: Preconditioner, plan: Plan, *, definite: bool) -> Map:
    """Return the chosen preconditioner. A user's results are checked, and projected."""
    if isinstance(choice, str):
        return lambda r: (plan.definite_approximation if definite else plan.approximation)(r)
    if choice is None:
        return copied
    A, apply = plan.A, choice.apply if isinstance(choice, Operator) else choice
    return lambda r: A.domain.project(A.domain.check(apply(r.copy()), "preconditioner(r)"))
