"""Each form of structure, against the dense matrix of the operator that lowers to it."""

import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import assume, given, settings
from hypothesis import strategies as st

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


def leaves(grid, boundary):
    """Operators that share the conditions, or have none."""
    A = -nl.FiniteDifferenceLaplacian(grid, boundary) + nl.Identity(grid)
    padding = nl.ZeroPadding() if grid.region else nl.ReflectPadding()
    return [
        A,
        nl.Multiplication(grid, lambda x, y: 1 + np.sin(2 * np.pi * x) ** 2),
        nl.NonlocalOperator(grid, truth.Drift(), padding),
        nl.NonlocalOperator(grid, truth.Wavy()),
        nl.NonlocalDiffusion(grid, nl.GaussianKernel(0.2)),
        nl.Derivative(grid, 1, boundary),
    ]


EXPRESSIONS = st.recursive(
    st.integers(0, 5),
    lambda inner: (
        st.tuples(st.sampled_from("+@"), inner, inner)
        | st.tuples(st.sampled_from(["*", "adjoint", "square", "inverse", "root"]), inner)
    ),
    max_leaves=4,
)


def build(expression, operators):
    """Return an operator, and its matrix over all nodes by NumPy's algebra."""
    if isinstance(expression, int):
        return operators[expression], operators[expression].to_dense()
    (A, a), *others = (build(part, operators) for part in expression[1:])
    weights = truth.trapezoid(A.grid)

    def projected(operator, m):
        p = np.array(
            [operator.domain.project(e.reshape(A.grid.shape)).ravel() for e in np.eye(len(m))]
        )
        return operator, p.T @ m @ p.T

    star = a.T * weights / weights[:, None]
    shift = 3 * (np.linalg.norm(a, 2) or 1.0)
    identity = nl.Identity(A.grid)
    match expression[0], others:
        case "+", [(B, b)]:
            return projected(A + B, a + b)
        case "@", [(B, b)]:
            return projected(A @ B, a @ b)
        case "*", _:
            return -0.5 * A, -0.5 * a
        case "adjoint", _:
            return A.adjoint(), star
        case "square", _:
            return A**2, a @ a
        case "inverse", _:
            return projected(
                (A + shift * identity).inverse(), np.linalg.inv(a + shift * np.eye(len(a)))
            )
    root = scipy.linalg.sqrtm(a + star + 2 * shift * np.eye(len(a))).real
    return projected((A + A.adjoint() + 2 * shift * identity) ** 0.5, root)


@settings(max_examples=60)
@given(expression=EXPRESSIONS, sides=st.sampled_from(["DD", "NN", "PP", "disc"]))
def test_the_structure_of_any_expression_agrees_with_matrix_algebra(expression, sides):
    region = (lambda x, y: np.hypot(x - 0.5, y - 0.5) - 0.48) if sides == "disc" else None
    boundary = nl.Dirichlet() if region else truth.boundary([sides, "ND"])
    grid = nl.Grid((6, 5), region=region)
    try:
        operator, whole = build(expression, leaves(grid, boundary))
    except nl.NotSelfAdjointError:  # a sum with an inverse can be symmetric only to its tolerance
        assume(False)
    dense = matrix(lambda u: (whole @ u.ravel()).reshape(u.shape), operator.domain)
    assume(np.abs(dense).max() > 1e-12)
    check(structure_of(operator), dense, 1e-9)
    check(structure_of(operator).adjoint(), dense.T, 1e-9)
    truth.assert_close(matrix(operator.adjoint().apply, operator.domain), dense.T, 1e-7)
    assert operator.norm_estimate() >= np.linalg.norm(dense, 2) * (1 - 1e-7)


@pytest.mark.parametrize("grid", [nl.Grid(41), GRID, DISC], ids=repr)
def test_the_lower_bound_of_a_weighted_kernel_is_true_and_not_idle(grid):
    M = nl.Multiplication(grid, lambda x, *_: 3.0 * (x > 0.5))  # a jump comes nearest to the bound
    G = nl.NonlocalOperator(grid, nl.GaussianKernel(0.2))
    root = np.sqrt(truth.trapezoid(grid))
    matrix = root[:, None] * (M.to_dense() @ G.to_dense()) / root
    least = np.linalg.eigvalsh(matrix + matrix.T)[0] / 2
    for product in (M @ G, G @ M):
        assert 10 * least < product.facts().lower <= least < 0


@pytest.mark.parametrize("shape", [(2**17 + 9,), (401, 401), (333, 517), (41, 67, 67)])
def test_the_check_in_slabs_agrees_with_the_formulas(shape):
    grid = nl.Grid(shape)
    A = -nl.FiniteDifferenceLaplacian(grid)
    if len(shape) > 1:
        A += 1e6 * nl.NonlocalOperator(grid, nl.GaussianKernel(0.05))
    form = nl.Problem(grid, 0.0, local=A).system.A
    assert form._works_in_slabs
    b, u = (form.domain.project(truth.random(shape, seed)) for seed in (1, 2))
    expected = b - A.apply(u)
    truth.assert_close(form.check(b, u, 1e-8)[1], expected, 1e-12)
    assert form.check(b, u, 1e30) == (pytest.approx(grid.norm(expected), rel=1e-12), None)
