"""The result of fitting a regression."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

from .arrays import Array, product
from .correlation import Alpha
from .families import Family
from .notes import Note
from .problem import Problem, PsiFunction, Terms

# A standardized residual is outlying beyond this size, as 0.3% of normal ones are.
DEFAULT_CUTOFF = 3.0


@dataclass(frozen=True, eq=False)
class DropoutModel:
    """The model of dropout behind a fit."""

    # The rows, seen or missed, that the working correlation covers.
    planned: Array
    # Each cluster's score for the model, as (coefficients, clusters).
    scores: Array
    # The model's coefficients and their standard errors, as two rows, in the caller's units.
    table: Array
    # The rows that were missed by a subject who was seen later, if any were, and each row's inverse
    # probability of being seen. Format 2 holds the latter as the estimate's given weights.
    gaps: Array | None = None
    inverse: Array | None = None

    @property
    def accounted(self) -> Array:
        """The rows for which the weights stand."""
        return self.planned if self.gaps is None else self.planned & ~self.gaps


@dataclass(frozen=True, eq=False)
class Estimate:
    """A root of the equation, in working coordinates. It is the classical method's result.

    Per-row arrays follow the sorted rows. Pickles store the fields by name, a subclass's too.
    """

    beta: Array
    alpha: Alpha
    scale: float
    n_iter: int
    converged: bool
    notes: tuple[Note, ...] = ()
    # The method's weight for each row, or a mask of those that count. None gives them all 1.
    weights: Array | None = None
    # The negative binomial's parameter, as given or estimated.
    theta: float | None = None
    # With a model of the dispersion: the scale over each row's dispersion, and that model's
    # coefficients and their standard errors, as two rows.
    precision: Array | None = None
    dispersion: Array | None = None
    # The caller's weights. Under dropout they are multiplied by the inverse probability of being
    # seen.
    given: Array | None = None
    staying: DropoutModel | None = None

    @classmethod
    def of(cls, other: Estimate, **values: Any) -> Self:
        """Return a result with these values, and otherwise the fields shared with another."""
        shared = {field.name for field in fields(cls)} & vars(other).keys()
        return cls(**{name: getattr(other, name) for name in shared} | values)

    @property
    def separated(self) -> bool:
        return any(note.category == "separation" for note in self.notes)

    @property
    def counted(self) -> Array | None:
        """The weights in the equation."""
        return product(self.weights, self.precision, self.given)

    @property
    def counted_rows(self) -> Array | slice:
        """The rows whose weight in the equation is positive."""
        return slice(None) if self.counted is None else self.counted > 0

    @property
    def trusted(self) -> Array | None:
        """The weights of the rows that diagnostics should rest on."""
        return product(self.weights, self.given)

    def equation(self, problem: Problem) -> Problem:
        """Return the rows that count, as they enter the equation."""
        return problem.weighted(self.counted)

    @property
    def flagged(self) -> Array | None:
        """The rows that are flagged as wrong; None for a method that flags nothing."""
        return None

    @property
    def has_psi(self) -> bool:
        """Whether the equation has a psi function in place of the Pearson residuals."""
        return False

    @property
    def weight_corrections(self) -> tuple[Array | None, float]:
        """How the sandwich allows for weights that depend on the residuals. Here it need not."""
        return None, 0.0

    def terms(self, part: Problem) -> Terms:
        """Return the terms of the equation at its root. ``part`` holds the rows that count."""
        return part.solved_terms(self.beta)

    def held_psi(self, part: Problem) -> PsiFunction | None:
        """Return the psi function that equals the fit's at its means, and is linear around them."""
        return None

    def retained_variance(self, cutoff: float, mu: Array | None = None) -> Array | float:
        """Return the share of the variance that is left once the flagged rows are removed."""
        return 1.0

    def in_family(self, part: Problem, family: Family) -> Self:
        """Return the result for another family's equation. ``part`` holds the rows that count."""
        return self

    def moved(self, part: Problem, beta: Array) -> Self:
        """Return the result at other coefficients. ``part`` holds the rows that count."""
        return replace(self, beta=beta)
