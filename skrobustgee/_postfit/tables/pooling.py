"""One table from the fits to multiply imputed data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from ..._inference.imputation import d1_test, rubin
from ..._inference.wald import NO_TEST, WaldTest, wald_table, with_interval
from ..._inputs.notes import warn
from ..._inputs.parameters import POSITIVE, check
from ..models.model import FittedModel
from .coefficients import coef_table, single_contrast
from .sources import Estimates, listed_tests, listening, tested
from .wrappers import unwrap

_USUAL_LEVEL = 0.95
_UNLIKE = "models must be fits of one model, with the same link, terms and levels."


def pool(
    models: Iterable[Any],
    table: Callable[[Any], pd.DataFrame | WaldTest] | None = None,
    *,
    level: float = 0.95,
    df_complete: float | None = None,
) -> Any:
    """Combine fits of one model to several imputations of the data, as R's mice does.

    Estimates are pooled by Rubin's rules on the link's scale, and then shown as the table shows
    them, with its ratios and its adjustment. Joint tests are pooled by D1.

    Parameters
    ----------
    models : list of estimators
        Two or more fitted estimators, Pipelines or searches.
    table : callable, default=None
        What to pool in place of the coefficients: a function from one of ``models`` to a table or
        a test, or some of its rows, such as ``lambda model: model.contrasts("arm", by="visit")``.
    level : float, default=0.95
        The confidence level. At the default it is the table's own.
    df_complete : float, default=None
        The degrees of freedom without missing data. By default they are the table's own ``df``, or
        else the clusters less the coefficients; for joint tests, those of ``cov_type``.

    Returns
    -------
    DataFrame or WaldTest
        The table's columns. Estimates gain ``df``, Barnard and Rubin's degrees of freedom, and
        ``fmi``, the fraction of the information that is missing. A joint test's statistic is F,
        with ``df_denominator``.

    Examples
    --------
    >>> import numpy as np
    >>> from skrobustgee import GEERegressor, pool
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(coef=[1.0, 2.0], random_state=0)
    >>> versions = data.y + np.random.default_rng(0).normal(0, 0.1, (5, len(data.y)))
    >>> pool([GEERegressor().fit(data.X, y, data.groups) for y in versions]).shape
    (3, 8)
    """
    check("level", level)
    models = list(models) if pd.api.types.is_list_like(models) else [models]
    fits = [unwrap(model) for model in models]
    if len(fits) < 2:
        raise ValueError("models must hold a fit for each of two or more imputations.")
    for fit in fits:
        fit.refuse_penalty("pool")
    if df_complete is not None:
        check("df_complete", df_complete, POSITIVE)
    if not (table is None or callable(table)):
        raise ValueError(f"table must be a function, such as lambda m: m.anova(). Got {table!r}.")
    if len({(fit.coefficient_link.name, fit.labels.reference) for fit in fits}) > 1:
        raise ValueError(_UNLIKE)
    results, notes = [], []
    for model, fit in zip(models, fits, strict=True):
        with listening() as noted:
            results.append(coef_table(fit) if table is None else table(model))
        notes.append(noted)
    made = [tuple(zip(*each, strict=True)) for each in zip(*notes, strict=False)]
    pooling = _Pooling(fits, None if level == _USUAL_LEVEL else level, df_complete)
    pooled = pooling.of(results, made)
    if len({fit.estimate.beta.tobytes() for fit in fits}) == 1:
        warn(
            "identical_imputations",
            "data",
            "All the fits are the same, so the standard errors take the imputed values for "
            "observed ones. Draw each imputation at random, as "
            "IterativeImputer(sample_posterior=True) does with a new random_state for each.",
        )
    return pooled


@dataclass(frozen=True)
class _Pooling:
    """The fits, and those settings that the caller gave. Sequences hold one item for each fit."""

    fits: list[FittedModel]
    level: float | None
    df_complete: float | None

    def of(self, results: Sequence[Any], made: Sequence[tuple[Any, ...]]) -> Any:
        """Pool the caller's results, given the tables that were made for them and their sources."""
        for tables, sources in made:
            tests = all(isinstance(it, WaldTest) for it in [*results, *tables])
            if tests and list(tables) == results:
                return self._wald_test(sources)
        results = [it.to_frame().T if isinstance(it, pd.Series) else it for it in results]
        if not all(isinstance(it, pd.DataFrame) for it in results):
            raise _not_poolable()
        if not _alike(results):
            raise ValueError(_UNLIKE)
        if results[0].empty:  # As the correlation table is under independence.
            return results[0].assign(df=np.nan, fmi=np.nan)
        parts, left = [], np.ones(len(results[0]), dtype=bool)
        for tables, sources in made:
            if isinstance(tables[0], pd.DataFrame) and _alike(tables):
                places = _places(results, tables)
                if (found := left & (places >= 0)).any():
                    whole = self._table(tables[0].index, sources, found.sum() == len(tables[0]))
                    parts.append(whole.iloc[places[found]].set_axis(np.flatnonzero(found)))
                    left &= ~found
        if left.any() or not parts:
            return self._estimates([_as_estimates(it) for it in results])
        return pd.concat(parts).sort_index().set_axis(results[0].index)

    def _table(self, index: pd.Index, sources: Sequence[Any], all_rows: bool) -> pd.DataFrame:
        if not isinstance(sources[0], Estimates):
            tests = map(self._joint, zip(*(it.hypotheses for it in sources), strict=True))
            return listed_tests(tests, index)
        formulas = {fit.schema.formula and fit.schema.formula.effects for fit in self.fits}
        if sources[0].coefficients and all_rows and len(formulas) > 1:
            raise ValueError(
                "The formula estimated other centres or knots in each imputation, so the "
                "coefficients do not mean the same. Give them as numbers, or pool contrasts with "
                "table=."
            )
        return self._estimates(sources)

    def _estimates(self, sources: Sequence[Estimates]) -> pd.DataFrame:
        clusters = min(fit.covariance.n_clusters for fit in self.fits)
        usual: Any = max(clusters - len(self.fits[0].covariance.matrix), 1)
        usual = np.mean([it.dof for it in sources], axis=0) if np.ndim(sources[0].dof) else usual
        values, errors = np.array([(it.values, it.errors) for it in sources]).swapaxes(0, 1)
        values, errors, df, fmi = rubin(values, errors, self.df_complete or usual)
        table = sources[0].layout(values, errors, df, self.level or sources[0].level)
        return table.assign(df=df, fmi=fmi) if df.shape == table.shape[:1] else table

    def _joint(self, hypotheses: Sequence[Any]) -> WaldTest:
        if None not in hypotheses:
            complete = self.df_complete or np.mean([tested(it).df_denominator for it in hypotheses])
            return d1_test(hypotheses, float(complete))
        if any(hypotheses):
            raise ValueError(_UNLIKE)
        return NO_TEST

    def _wald_test(self, sources: Sequence[Any]) -> WaldTest:
        if not _alike([coef_table(fit) for fit in self.fits]):
            raise ValueError(_UNLIKE)
        hypotheses = [it.hypotheses[0] for it in sources]
        test = self._joint(hypotheses)
        if len(hypotheses[0].rows) > 1:
            return test
        values, errors = np.array([single_contrast(it) for it in hypotheses]).T
        value, error, *_ = rubin(values, errors, 1.0)
        return with_interval(test, float(value), float(error), self.level or sources[0].level)


def _alike(tables: Sequence[pd.DataFrame]) -> bool:
    return all(it.index.equals(tables[0].index) for it in tables)


def _places(results: Sequence[pd.DataFrame], tables: Sequence[pd.DataFrame]) -> Array:
    """Return where the tables hold each row of the results, unchanged in every fit; or -1."""
    columns = [it for it in tables[0] if it in set(results[0].columns)]
    ours, theirs = (
        [row.tobytes() for row in np.hstack([it[columns].to_numpy(float) for it in each])]
        for each in (results, tables)
    )
    known = {row: at for at, row in enumerate(theirs) if columns}
    same = columns and ours == theirs
    return np.arange(len(ours)) if same else np.array([known.get(row, -1) for row in ours], int)


def _as_estimates(table: pd.DataFrame) -> Estimates:
    """Read a table that the caller made or changed."""
    if not {"estimate", "std_error"} <= set(table.columns):
        raise _not_poolable()
    values, errors = (table[name].to_numpy(float) for name in ("estimate", "std_error"))
    if "statistic" in table:
        usable = errors > 0
        if not np.allclose(table["statistic"][usable], values[usable] / errors[usable]):
            raise ValueError(
                "table gives changed numbers that are not on the link's scale. Pool the table as "
                "the model gives it, and then change it."
            )
    return Estimates(values, errors, np.inf, _USUAL_LEVEL, partial(wald_table, index=table.index))


def _not_poolable() -> ValueError:
    return ValueError(
        "table must give estimates with their standard errors, or tests: a model's own table or "
        "wald_test, or a DataFrame with the columns estimate and std_error."
    )
