"""The argument X as a design: coded in ``fit``, and made in the same way for new rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import Array
from .arguments import Arguments
from .columns import check_size, column_names, encode, is_named, learn_schema, select, unseen_levels
from .formulas.learning import learn_formula
from .missing import any_of, filled_in, missing_cells, without_absent_levels
from .notes import warn
from .schema import Schema


@dataclass(frozen=True, eq=False)
class Features:
    """X as numbers, how its columns were coded, and its index if it had one."""

    values: Array
    schema: Schema
    index: pd.Index | None
    # With a formula, the coded variables from which it made the values.
    variables: Array | None = None
    # For new rows, if asked for: the columns of a model of the dispersion, and the strata's.
    dispersion: Array | None = None
    # The new rows that cannot be predicted. They hold the values of one that can.
    lacking: Array | None = None
    # The lacking rows whose subject or time is what is missing.
    unplaced: Array | None = None
    # If such rows were let in and there are some, the column in which each has an unseen level.
    unseen: Array | None = None

    def __len__(self) -> int:
        return len(self.values)


def learn_features(
    given: Arguments, formula: str | None, intercept: bool, equations: int
) -> Features:
    """Read the training rows.

    The model has this many ``equations``, whose coefficients are counted before any is built.
    """
    table = given.table
    if formula is None:
        schema = learn_schema(table, intercept)
    else:
        schema, table = learn_formula(formula, table, intercept)
    check_size(width := len(schema.coded_names) + intercept)
    check_size(equations * width)
    variables = encode(table, schema)
    return Features(schema.expanded(variables), schema, given.index, variables if formula else None)


def learn_seen_features(
    given: Arguments, formula: str | None, intercept: bool
) -> tuple[Features, Arguments]:
    """Read the training rows of a likelihood, to which a level without a response adds nothing."""
    X = learn_features(given, formula, intercept, 1)
    if given.y is None:
        return X, given
    variables = X.values if X.variables is None else X.variables
    given, absent = without_absent_levels(given, X.schema, variables)
    if not absent:
        return X, given
    X = learn_features(given, formula, intercept, 1)
    return replace(X, schema=X.schema.with_absent(absent)), given


def read_features(
    given: Arguments, schema: Schema, by_name: bool, usual: Array, drops: bool, any_level: bool
) -> Features:
    """Read new rows. A formula finds its columns by name, or else at their places in ``fit``.

    If it ``drops``, they may lack values. ``usual`` is a coded row for when all do.
    """
    table = given.table
    if given.index is not None and not is_named(table):
        found, fitted = column_names(table), schema.column_names
        if found != fitted and set(found) == set(fitted):
            warn(
                "column_order",
                "data",
                "X has the numbered columns of fit in another order, and they are matched by "
                f"position. Put them in the order {fitted}.",
            )
    if schema.formula is not None:
        names = column_names(table) if by_name else schema.column_names
        table = select(table, names, [term.name for term in schema.terms])
    cells = missing_cells(table, range(table.shape[1])) if drops else {}
    absent = (
        pd.DataFrame(table).iloc[:, at].isin(term.absent).to_numpy()
        for at, term in enumerate(schema.terms)
        if term.absent
    )
    unseen = unseen_levels(table, schema) if any_level else None
    lacking = any_of(*cells.values(), *absent, None if unseen is None else unseen != "")
    if lacking is not None and lacking.all():
        values = np.tile(usual, (len(table), 1))
        formed: Array | None = np.zeros((len(table), len(schema.variable_names)))
    else:
        variables = encode(table if lacking is None else filled_in(table, lacking), schema)
        values, formed = schema.expanded(variables), None if schema.formula is None else variables
    return Features(values, schema, given.index, formed, lacking=lacking, unseen=unseen)
