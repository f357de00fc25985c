"""A matrix of operators, which couples several fields."""

import copy
from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.objects import lazy
from ..space.boundary_data import BoundaryData
from ..space.domain import FREE, Domain
from ..space.grid import Grid
from ..space.stacked import StackedData, StackedDomain
from ..structure.base import Structure
from ..structure.block import Block
from ..structure.facts import Facts
from .adjoint import Adjoint
from .algebra import Sum
from .base import Operator, domain_of
from .diagonal import Identity
from .lowering import Adaptable, Operand, add_by_structure

Rows = tuple[tuple[Operator | None, ...], ...]
EXAMPLE = "BlockOperator([[A, B], [None, D]])"


def _square(rows: Sequence[Sequence[Operator | None]]) -> Rows:
    """Check that `rows` is a square matrix of operators on one grid."""
    listed = (list, tuple, np.ndarray)
    if not (isinstance(rows, listed) and len(rows) and all(isinstance(r, listed) for r in rows)):
        raise TypeError(f"rows must be a list of rows of operators, as in {EXAMPLE}")
    first = None
    for i, row in enumerate(rows):
        if len(row) != len(rows):
            raise ValueError(
                f"row {i} has {len(row)} column(s), but there are {len(rows)} rows; a block is "
                "square, with None for each entry that is zero"
            )
        for j, entry in ((j, entry) for j, entry in enumerate(row) if entry is not None):
            place = f"the entry in row {i}, column {j}"
            checks.instance(entry, place, Operator, "2 * Identity(grid), or None for zero")
            first = first or entry
            if not entry.grid == entry.range_grid == first.grid:
                other = entry.range_grid if entry.grid == first.grid else entry.grid
                raise ValueError(f"{place} is on {other}; build all entries on {first.grid}")
            if isinstance(domain_of(entry), StackedDomain):
                raise ValueError(f"{place} is itself a block; write all entries in one matrix")
    if first is None:
        raise ValueError("rows holds no operator, so the grid is unknown; use 0 * Identity(grid)")
    return tuple(map(tuple, rows))


@attrs.frozen(slots=False, eq=False, repr=False)
class BlockOperator(Adaptable):
    """The operator ``(A u)_i = Σ_j A_ij u_j`` on m fields, an array of shape ``(m, *grid.shape)``.

    The conditions of the entries in column j combine as in a sum, and are those of field j.
    Equation i holds at the unknowns of field i. The inner product is ``Σ_j ⟨u_j, v_j⟩``.

    Parameters
    ----------
    rows : list of lists
        A square matrix of operators on one grid, with `None` for zero.

    Examples
    --------
    The beam equation ``u⁗ = 1``, with ``v = -u″`` as a second field:

    >>> from nonlocal_ops import FiniteDifferenceLaplacian, Identity, Problem
    >>> grid = Grid(201)
    >>> L = -FiniteDifferenceLaplacian(grid)
    >>> beam = BlockOperator([[L, -Identity(grid)], [None, L]])
    >>> u, v = Problem(grid, [0.0, 1.0], local=beam).solve().u
    >>> print(f"{384 * u.max():.3f}")
    5.000
    """

    rows: Rows = attrs.field(converter=_square)

    def apply(self, u: Array) -> Array:
        """Return the fields ``Σ_j A_ij u_j``, by each entry's own formula."""
        u, image = self.domain.project(self.domain.check(u)), np.zeros(self.domain.shape)
        for (i, j), entry in self._entries.items():
            image[i] += entry.apply(u[j])
        return self.domain.enforce(image)

    def adjoint(self) -> Operator:
        """Return the block ``(A*)_ij = (A_ji)*``, in which each field keeps its conditions."""
        return self if self._structure.is_self_adjoint else Adjoint(self)

    def norm_estimate(self) -> float:
        """Return the norm of the m × m matrix of the entries' norms."""
        norms = np.zeros((len(self.rows),) * 2)
        for place, entry in self._entries.items():
            norms[place] = entry.norm_estimate()
        return float(np.linalg.norm(norms, 2)) * (1 + 1e-12)

    def facts(self) -> Facts:
        """Return what the entries' facts imply."""
        return self._structure.facts

    def is_self_adjoint(self) -> bool:
        """Tell whether ``A_ij = (A_ji)*`` for all i and j."""
        return self._structure.is_self_adjoint

    def boundary_term(self, data: BoundaryData) -> Array:
        """Return ``Σ_j`` of what the data of field j contribute through ``A_ij``."""
        assert isinstance(data, StackedData)
        total = np.zeros(self.domain.shape)
        for (i, j), entry in self._entries.items():
            if data.field(j) or data.field(j).has_exterior:
                total[i] += entry.boundary_term(data.field(j))
        return total

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The entries' grid."""
        return self.domain.grid

    @lazy
    def domain(self) -> StackedDomain:
        """The fields that meet the homogeneous conditions of their columns."""
        return StackedDomain.from_fields([self._field(j) for j in range(len(self.rows))])

    def within(self, domain: Domain) -> Self:
        """Return the block under the conditions of a sum of blocks, which its entries take on."""
        assert isinstance(domain, StackedDomain)
        if domain == self.domain:
            return self
        zero, numbers = Operand.of(Identity(self.grid)), range(len(self.rows))
        entries = {(j, j): Sum(((0.0, zero.under(f)),), f) for j, f in enumerate(domain.fields)}
        entries |= self._under(domain)
        twin = copy.copy(self)  # the constructor of a subclass may take other arguments
        vars(twin)["rows"] = tuple(tuple(entries.get((i, j)) for j in numbers) for i in numbers)
        return twin

    __copy__ = None  # type: ignore[assignment]  # so that a copy is a new object, without caches

    def __structure__(self, domain: Domain) -> Structure:
        assert isinstance(domain, StackedDomain)
        if domain == self.domain:
            return self._structure
        return Block(domain, {place: e.structure for place, e in self._under(domain).items()})

    add_to = add_by_structure

    # The rest is set-up.

    def __attrs_post_init__(self) -> None:
        self._entries  # noqa: B018 - a bad block is reported here, not at first use

    def _field(self, j: int) -> Domain:
        """Return the domain of field j. Where it has no condition, a periodic row gives it one."""
        grid = next(entry for row in self.rows for entry in row if entry is not None).grid
        domain = Domain.of(grid)
        for i, entry in enumerate(row[j] for row in self.rows):
            try:
                domain = domain if entry is None else domain.meet(domain_of(entry))
            except ValueError as error:
                raise ValueError(
                    f"the entry in row {i}, column {j} conflicts with those above it, which act on "
                    f"the same field: {error}"
                ) from None
        sides = list(domain.sides)
        for entry in (entry for entry in self.rows[j] if entry is not None):
            for axis, ends in enumerate(domain_of(entry).sides):
                sides[axis] = ends if ends[0].wraps and sides[axis] == (FREE, FREE) else sides[axis]
        return attrs.evolve(domain, sides=tuple(sides))

    def _under(self, domain: StackedDomain) -> dict[tuple[int, int], Sum]:
        """Return the entries, each under its field's conditions if its row has room for those."""
        entries = {}
        for i, j in np.ndindex(len(self.rows), len(self.rows)):
            if (given := self.rows[i][j]) is None:
                continue
            entry, row, column = 1.0 * given, domain.fields[i], domain.fields[j]
            if not _serves(entry.domain, row):
                raise ValueError(
                    f"the entry in row {i}, column {j} fixes or joins nodes at which field {i} has "
                    f"unknowns, so equation {i} is not defined there. Give field {i} such "
                    f"conditions too, by adding 0 * FiniteDifferenceLaplacian(grid, boundary) to "
                    f"an entry of column {i}"
                )
            if _serves(column, row):
                entry = Sum(tuple((c, term.under(column)) for c, term in entry.terms), column)
            elif column.has_integrals and not entry.domain.has_integrals:
                raise ValueError(
                    f"field {j} has a condition with an integral, on a side where field {i} has "
                    f"unknowns, so the entry in row {i}, column {j} cannot read it; give field {i} "
                    "a Dirichlet condition on that side too"
                )
            entries[i, j] = entry
        return entries

    @lazy
    def _entries(self) -> dict[tuple[int, int], Sum]:
        return self._under(self.domain)

    @lazy
    def _structure(self) -> Block:
        return Block(self.domain, {place: e.structure for place, e in self._entries.items()})

    def __repr__(self) -> str:
        return f"BlockOperator({[list(row) for row in self.rows]})"


def _serves(domain: Domain, row: Domain) -> bool:
    """Tell whether an operator on `domain` has a value at each unknown of the `row`."""
    pairs = zip(domain.sides, row.sides, strict=True)
    joins = any(ours[0].wraps and not theirs[0].wraps for ours, theirs in pairs)
    return not (joins or (row.unknown & ~domain.unknown).any())


def column_terms(A: Sum, j: int | None = None) -> list[tuple[float, Operand]]:
    """Return the terms of a sum. Of a block, return those that act on field j, or else on any."""
    found = []
    for c, term in A.live_terms:
        if isinstance(B := term.acting, BlockOperator):
            found += [t for (_, k), e in B._entries.items() if j in (k, None) for t in e.terms]
        elif j is None:
            found.append((c, term))
    return found
