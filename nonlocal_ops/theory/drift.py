"""Warnings for a first derivative that the grid or the boundary conditions do not suit."""

import math

import numpy as np

from .._base import checks
from .._base.arrays import Array
from ..inverse.local_solver import NO_DIFFUSION, RESOLVED, LocalPart
from ..space.domain import FREE
from ..structure.algebra import Sum


def check_drift(operator: Sum) -> None:
    """Warn if the solution may oscillate, is not determined, or loses order because of a drift."""
    if local := drifting_part(operator):
        for axis, drift in enumerate(local.drift):
            if drift.any() and (trouble := _trouble(local, axis, drift)):
                checks.warn(f"the drift along axis {axis} {trouble}")
    if operator.facts.order == 4 and may_drift(operator):
        checks.warn(
            "a Derivative, or another term with second-order differences, holds order=4 to "
            "second order"
        )


def check_inflow(operator: Sum) -> None:
    """Warn if ``du/dt = -A u`` has its only condition on the side where the drift leaves."""
    if not (local := drifting_part(operator)):
        return
    for axis, (low, high) in enumerate(operator.domain.sides):
        inwards = (low.fixes_value and high == FREE) - (high.fixes_value and low == FREE)
        if (inwards * local.sign * local.drift[axis]).max() < 0:
            checks.warn(
                f"the drift along axis {axis} enters through the free side, so the evolution is "
                "unstable; put the Dirichlet condition on that side, and leave the other free"
            )


def drifting_part(operator: Sum) -> LocalPart | None:
    """Return the local part, but spare its matrix where no term can hold a first derivative."""
    return LocalPart.of(operator) if may_drift(operator) else None


def may_drift(operator: Sum) -> bool:
    """Tell whether a term can hold a first derivative, perhaps as a factor."""
    known = (term.facts for _, term in operator.live_terms)
    uneven = (facts.order == 2 and not facts.self_adjoint and facts.norm for facts in known)
    return not operator.facts.self_adjoint and any(uneven)


def _trouble(local: LocalPart, axis: int, drift: Array) -> str | None:
    low, high = local.domain.sides[axis]
    noise = 1e-9 * np.abs(drift).max()
    reverses = drift.min() < -noise and drift.max() > noise
    if low == FREE and high == FREE:
        if reverses:  # it may leave at both ends
            return None
        return (
            "has no boundary condition where it enters, so the solution is not determined; give "
            "the Derivative one there, as in boundary=(Dirichlet(value), None)"
        )
    if FREE in (low, high):
        return (
            "changes its sign, but only one end has a condition, so the differences look "
            "downstream in places and are unstable; add diffusion, or split the domain"
            if reverses
            else None
        )
    peclet = local.peclet(axis, _damping(local, axis))
    # A ring has no boundary layers, unless diffusion must hold apart a drift that converges.
    if peclet <= RESOLVED or (low.wraps and not (reverses and peclet < NO_DIFFUSION)):
        return None
    if peclet >= NO_DIFFUSION:
        return (
            "has conditions at both ends but no diffusion, so the solution may oscillate from "
            "node to node; add diffusion, or on a box leave the outflow side free, as in "
            "boundary=(Dirichlet(value), None)"
        )
    nodes = math.ceil((local.domain.grid.shape[axis] - 1) * peclet * (1 - 1e-9)) + 1
    return (
        f"is too strong for this grid: its cell Péclet number |b| h / 2a is {peclet:.3g}, and "
        f"above 1 the solution may oscillate from node to node; use at least {nodes:,} nodes on "
        "that axis, or more diffusion"
    )


def _damping(local: LocalPart, axis: int) -> float:
    """Return the diffusion that would damp the shortest wave as much as the nonlocal terms do."""
    grid = local.domain.grid
    shortest = [[-1 if a == axis else 0] for a in range(grid.ndim)]
    return max(local.nonlocal_symbol(shortest).item(), 0.0) * grid.spacing[axis] ** 2 / 4
