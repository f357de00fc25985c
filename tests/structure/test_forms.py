"""Each form of structure, against the dense matrix of the operator that lowers to it."""

import numpy as np
import pytest
import truth

import nonlocal_ops as nl
from nonlocal_ops.operators.lowering import structure_of

GRID = truth.GRIDS[2]
DISC = nl.Grid((11, 12), region=lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.45)
SIDES = truth.boundary(["DN", "PP"])
RAMP = nl.Multiplication(GRID, lambda x, y: 1 + x * y)

OPERATORS = [
    ("Scalar", nl.Identity(GRID)),
    ("Scalar", nl.Multiplication(DISC, -2.5)),
    ("Pointwise", nl.Multiplication(GRID, lambda x, y: x - y * y)),
    ("SecondDifferences", nl.FiniteDifferenceLaplacian(GRID, SIDES)),
    ("SecondDifferences", nl.FiniteDifferenceLaplacian(DISC)),
    ("SecondDifferences", nl.FiniteDifferenceLaplacian(nl.Grid((9, 8)), nl.Robin(2.0), order=4)),
    ("Banded", nl.DivergenceForm(GRID, lambda x, y: 1 + x * y, SIDES)),
    ("Banded", nl.Derivative(GRID, 0, [(nl.Dirichlet(), None), None])),
    ("Banded", nl.Derivative(DISC, 1, nl.Dirichlet()) @ nl.Multiplication(DISC, lambda x, y: x)),
    ("Convolved", nl.NonlocalOperator(GRID, nl.GaussianKernel(0.2), nl.ReflectPadding())),
    ("Convolved", nl.NonlocalOperator(GRID, nl.TopHatKernel(0.16))),
    *(("Convolved", nl.NonlocalOperator(GRID, truth.Drift(), E)) for E in truth.PADDINGS.values()),
    ("Sum", nl.NonlocalOperator(DISC, truth.Wavy() - nl.GaussianKernel(0.2))),
    ("Sum", nl.NonlocalOperator(nl.Grid(12), nl.VolterraKernel(truth.Bell(0.3)))),
    ("Diffusion", nl.NonlocalDiffusion(GRID, nl.GaussianKernel(0.2), nl.ReflectPadding())),
    ("Diffusion", nl.NonlocalDiffusion(GRID, truth.Drift(), regional=True)),
    ("Diffusion", nl.NonlocalDiffusion(DISC, truth.Wavy(), regional=True)),
    ("Product", RAMP @ nl.NonlocalOperator(GRID, truth.Bell(0.3))),
    ("Product", nl.FiniteDifferenceLaplacian(GRID, SIDES) @ RAMP),
    ("Product", nl.FiniteDifferenceLaplacian(GRID) @ nl.NonlocalOperator(GRID, truth.Drift())),
    ("Product", nl.Restriction(GRID, 2) @ nl.ReflectPadding().on(GRID, 2)),
    ("Fractional", nl.FractionalLaplacian(GRID, 0.3)),
]  # fmt: skip


def matrix(multiply, domain):
    """The matrix on the unknowns, scaled so that the adjoint is the transpose."""
    columns = [multiply(domain.unpack(x)) for x in np.eye(domain.size)]
    return np.array([domain.pack(domain.project(column)) for column in columns]).T


def check(structure, dense, rtol=1e-11):
    """Hold all that a structure offers against the matrix of its operator."""
    domain, facts, slack = structure.domain, structure.facts, rtol * np.linalg.norm(dense, 2)
    assert np.abs(matrix(structure.multiply, domain) - dense).max() <= slack
    form = np.linalg.eigvalsh(dense + dense.T) / 2
    assert facts.lower - slack <= form[0] and form[-1] <= facts.upper + slack
    assert np.linalg.norm(dense, 2) <= facts.norm + slack
    assert not facts.self_adjoint or np.abs(dense - dense.T).max() <= slack
    assert not facts.nonnegative or dense.min() >= -slack
    if domain.grid.region is None and (symbol := structure.symbol(domain.basis)).exact:
        assert np.abs(np.sort(symbol.values(), None) - form).max() <= slack
    u = domain.project(truth.random(domain.grid.shape))
    image, slack = structure.multiply(u), 100 * slack
    if structure.bands and facts.order < 4:
        by_bands = domain.from_box(structure.bands.multiply(u[domain.box]))
        assert np.abs(domain.project(by_bands) - image).max() <= slack
    if terms := structure.tensor_terms:
        total = 0.0
        for weight, factors in terms:
            x = u
            for axis, factor in enumerate(factors):
                x = factor.multiply(x, axis) if factor else x
            total = total + weight * x
        assert np.abs(domain.project(total) - image).max() <= slack


@pytest.mark.parametrize(("form", "operator"), OPERATORS)
def test_a_form_and_its_adjoint_agree_with_the_formula(form, operator):
    structure = structure_of(operator)
    assert type(structure).__name__ == form
    dense = matrix(operator.apply, operator.domain)
    check(structure, dense)
    check(structure.adjoint(), dense.T)
