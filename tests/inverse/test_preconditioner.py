import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops.inverse import spectral as preconditioner
from nonlocal_ops.inverse.plan import Plan


@pytest.mark.parametrize(("length", "size"), [(1.0, 1.0), (1e-20, 1e35), (1e20, 1e-39)])
def test_single_precision_costs_neither_accuracy_nor_iterations(monkeypatch, length, size):
    grid = nl.Grid((300, 257), [(-length, length)] * 2, region=lambda x, y: np.hypot(x, y) - length)
    problem, solver = nl.Problem(grid, size), nl.ConjugateGradientSolver(tol=1e-10)
    assert Plan(problem.system.A).definite_approximation.inverse.dtype == np.float32
    single = problem.solve(solver)
    monkeypatch.setattr(preconditioner, "SINGLE_PRECISION", 0)
    double = problem.solve(solver)
    assert single.iterations <= double.iterations + 2
    truth.assert_close(single.u, double.u, 1e-10)
