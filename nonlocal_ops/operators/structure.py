"""What is known about an operator, and how that passes through sums and scalings."""

import math

import attrs


@attrs.frozen
class Structure:
    """Facts about an operator on a domain. Each is proved, but `self_adjoint` may be probed."""

    self_adjoint: bool
    norm: float = math.inf  # ‖A u‖ ≤ norm ‖u‖
    lower: float = attrs.field()  # lower ‖u‖² ≤ ⟨A u, u⟩ ≤ upper ‖u‖²
    upper: float = attrs.field()
    off_diagonal: int | None = None  # the one sign of all entries off the diagonal; 0 if diagonal
    nonnegative: bool = False  # u ≥ 0 gives A u ≥ 0
    kills_constants: bool = False  # A 1 = 0, and A u has mean zero

    @lower.default
    def _lowest(self) -> float:
        return -self.norm

    @upper.default
    def _highest(self) -> float:
        return self.norm

    def __rmul__(self, c: float) -> "Structure":
        if c == 0:
            return Structure(True, 0.0, off_diagonal=0, nonnegative=True, kills_constants=True)
        lower, upper = sorted((c * self.lower, c * self.upper))
        return attrs.evolve(
            self,
            norm=abs(c) * self.norm,
            lower=lower,
            upper=upper,
            off_diagonal=self.off_diagonal and self.off_diagonal * (1 if c > 0 else -1),
            nonnegative=self.nonnegative and c > 0,
        )

    def __add__(self, other: "Structure") -> "Structure":
        signs = {self.off_diagonal, other.off_diagonal} - {0} or {0}
        return Structure(
            self_adjoint=self.self_adjoint and other.self_adjoint,
            norm=self.norm + other.norm,
            lower=self.lower + other.lower,  # Weyl's inequalities
            upper=self.upper + other.upper,
            off_diagonal=signs.pop() if len(signs) == 1 else None,
            nonnegative=self.nonnegative and other.nonnegative,
            kills_constants=self.kills_constants and other.kills_constants,
        )
