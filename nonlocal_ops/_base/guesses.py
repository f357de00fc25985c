"""The keywords that people guess, each with what to write instead."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

T = TypeVar("T", bound=Callable[..., object])

OF_AN_INTEGRAL = {"padding": "extension=..., as in extension=ReflectPadding()"}
OF_DIFFUSION = OF_AN_INTEGRAL | {
    "boundary": "Problem(..., exterior=...) for the values outside, or regional=True for no flux"
}
OF_A_PROBLEM = OF_AN_INTEGRAL | {
    **dict.fromkeys(
        ("boundary", "bc", "boundary_conditions"),
        "local=-FiniteDifferenceLaplacian(grid, boundary), since operators carry the conditions",
    ),
    **dict.fromkeys(("lambda", "lambda_", "lmbda", "lamda"), "lam=..."),
    **dict.fromkeys(("f", "rhs"), "source=..."),
    "sigma": "kernel=GaussianKernel(sigma)",
    "order": "local=-FiniteDifferenceLaplacian(grid, order=4)",
    "tol": "solver=AutomaticSolver(tol=...)",
}
OF_SOLVE = {
    **dict.fromkeys(("tol", "rtol"), "solve(AutomaticSolver(tol=...))"),
    **dict.fromkeys(("max_iter", "maxiter"), "solve(AutomaticSolver(max_iter=...))"),
    **dict.fromkeys(("x0", "u0"), "solve(initial=...)"),
    "method": "solve(GMRESSolver()), or name another solver",
    "tau": "solve(FixedPointSolver(tau=...))",
}


def answered(hints: Mapping[str, str]) -> Callable[[T], T]:
    """Make a function, or a class, refuse each of these keywords with its hint."""

    def decorate(target: Any) -> Any:
        function = vars(target)["__init__"] if isinstance(target, type) else target

        @functools.wraps(function)
        def checked(*arguments: object, **keywords: object) -> object:
            if guess := next((name for name in keywords if name in hints), None):
                raise TypeError(
                    f"{target.__qualname__} has no argument {guess!r}; write {hints[guess]}"
                )
            return function(*arguments, **keywords)

        if not isinstance(target, type):
            return checked
        target.__init__ = checked  # type: ignore[misc]
        return target

    return decorate
