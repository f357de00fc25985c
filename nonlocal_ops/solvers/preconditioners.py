"""The `preconditioner` argument of the Krylov solvers."""

from collections.abc import Callable
from typing import Any

import attrs

from .._base.arrays import Array, Map, copied
from ..inverse.preconditioner import preconditioner
from ..operators.base import Operator
from ..structure.restricted import Restricted

Preconditioner = str | Operator | Callable[[Array], Array] | None


def _validate(_: Any, __: Any, value: Any) -> None:
    named = isinstance(value, str) and value == "symbol"
    if not (named or value is None or isinstance(value, Operator) or callable(value)):
        raise (ValueError if isinstance(value, str) else TypeError)(
            f'preconditioner must be "symbol", None, an Operator or a function; got {value!r}'
        )


def preconditioner_field() -> Any:
    """Return the attrs field for the argument."""
    return attrs.field(default="symbol", validator=_validate)


def as_map(choice: Any, A: Restricted, *, definite: bool) -> Map:
    """Return the chosen preconditioner. A user's results are checked, and projected."""
    if isinstance(choice, str):
        return preconditioner(A, definite=definite)
    if choice is None:
        return copied
    apply = choice.apply if isinstance(choice, Operator) else choice
    return lambda r: A.domain.project(A.grid._check(apply(r.copy()), "preconditioner(r)"))
