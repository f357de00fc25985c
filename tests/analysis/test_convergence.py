import numpy as np
import pytest

import nonlocal_ops as nl


def test_order_and_richardson_estimate():
    def build(grid):
        return nl.Problem(grid, lambda x, y: 2 * np.pi**2 * np.sin(np.pi * x) * np.sin(np.pi * y))

    grid = nl.Grid((9, 13))
    study = nl.refinement_study(build, grid, levels=4)
    exact = grid.sample(lambda x, y: np.sin(np.pi * x) * np.sin(np.pi * y))
    error = grid.norm(study.solutions[-1].u[::8, ::8] - exact)
    assert study.order == pytest.approx(2, abs=0.01)
    assert study.error_estimate == pytest.approx(error, rel=0.01)
    assert grid.norm(study.extrapolated - exact) < error / 100
    assert "65×97" in repr(study)


def test_misuse():
    with pytest.raises(ValueError, match="grid that it is given"):
        nl.refinement_study(lambda grid: nl.Problem(nl.Grid(9), 1.0), nl.Grid(9))
    with pytest.raises(ValueError, match="cannot be refined"):
        nl.refinement_study(lambda grid: None, nl.Grid(9, region=np.ones(9, bool)))
    with pytest.raises(ValueError, match="past the limit"):
        nl.refinement_study(lambda grid: None, nl.Grid((9, 9)), levels=15)
