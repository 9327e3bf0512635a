"""What lies behind a table, which ``pool`` needs in order to make that table from several fits.

A table is a plain DataFrame, and carries nothing of this. It is noted only while ``pool`` listens.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from ..._inference.wald import NO_TEST, Hypothesis, WaldTest
from ..._inputs.notes import warn

# From estimates, their standard errors, their degrees of freedom and the confidence level to a
# table.
Renderer = Callable[[Array, Array, Any, float], pd.DataFrame]


@dataclass(frozen=True, eq=False)
class Estimates:
    """Estimates on the scale where they are close to normal, and how a table shows them."""

    values: Array
    errors: Array
    # One number, or one for each value.
    dof: Any
    level: float
    layout: Renderer
    # Whether they depend on the centres and knots that a formula estimated.
    coefficients: bool = False

    def table(self) -> pd.DataFrame:
        table = self.layout(self.values, self.errors, self.dof, self.level)
        if np.ndim(self.dof) and "p_value" in table:
            table = table.assign(df=np.where(np.isnan(self.errors), np.nan, self.dof))
        return noted(table, self)


@dataclass(frozen=True, eq=False)
class Tests:
    """The hypothesis in each row of a table, or None where nothing can be tested."""

    hypotheses: list[Hypothesis | None]
    # The level of a single contrast's interval.
    level: float | None = None


Source = Estimates | Tests
_NOTED: ContextVar[list[tuple[Any, Source]] | None] = ContextVar("noted", default=None)


def noted[ResultT](result: ResultT, source: Source) -> ResultT:
    if (results := _NOTED.get()) is not None:
        results.append((copy(result), source))
    return result


def tested(hypothesis: Hypothesis | None) -> WaldTest:
    test = hypothesis.test() if hypothesis else NO_TEST
    if test.df and np.isnan(test.df_denominator):
        warn(
            "joint_test_without_df",
            "inference",
            f"Too few clusters inform a joint test of {test.df} restrictions, which is left "
            "without degrees of freedom, and is NaN. Test fewer at once.",
        )
    return test


def table_of_tests(posed: list[tuple[str, Hypothesis | None]], varies: bool) -> pd.DataFrame:
    """``varies`` says that each test has denominator degrees of freedom of its own."""
    if varies:  # Satterthwaite's depend on the form of the rows.
        posed = [(name, it and it.solved_for(it.pivots())) for name, it in posed]
    table = listed_tests(
        [tested(it) for _, it in posed], pd.Index([name for name, _ in posed], name="term")
    )
    return noted(table.iloc[:, : 3 + varies], Tests([it for _, it in posed]))


def listed_tests(tests: Iterable[WaldTest], index: pd.Index) -> pd.DataFrame:
    rows = [(it.df, it.statistic, it.p_value, it.df_denominator) for it in tests]
    return pd.DataFrame(rows, index, ["df", "statistic", "p_value", "df_denominator"])


@contextmanager
def listening() -> Iterator[list[tuple[Any, Source]]]:
    """Yield a list that gains each table which is made meanwhile, with its source."""
    results: list[tuple[Any, Source]] = []
    token = _NOTED.set(results)
    try:
        yield results
    finally:
        _NOTED.reset(token)
