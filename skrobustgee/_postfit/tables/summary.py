"""The summary of a fitted model."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from ..._inference.covariances import RECOMMENDED
from ..._inference.effective import FEW_CLUSTERS, listed
from ..._inputs import missing
from ..._outliers.result import REASONS, Reason
from ..diagnostics.influence import furthest_columns
from ..models.model import NO_INFERENCE, FittedModel
from ..storage.digest import remembered
from .coefficients import coefficients
from .rendering import Summary, concentrations

# A column with at most this many values is examined value by value, and otherwise by quarters.
_FEW_VALUES = 12
_MOST_PLACES = 6
_MANY_FLAGGED = 0.05
_DOFS = {"cr2": "Bell and McCaffrey's", "naive": "Satterthwaite's", "kenward-roger": "their"}
_WHY = {
    "response": "for the response",
    "within subject": "against the subject's other rows",
    "subject": "with the whole subject",
    "covariate": "for a covariate",
}


def summary(
    model: FittedModel,
    level: float = 0.95,
    *,
    feature_names: Sequence[str] | None = None,
    exponentiate: bool = False,
) -> Summary:
    """Describe the fit, for a terminal or a notebook.

    Parameters
    ----------
    level : float, default=0.95
        The confidence level.
    feature_names : list of str, default=None
        Names for the columns of X. :func:`skrobustgee.summary` takes them from a Pipeline.
    exponentiate : bool, default=False
        Show ratios in place of the coefficients, as in ``coef_table``.

    Returns
    -------
    Summary
        Prints as text, and shows as HTML in a notebook.
    """
    if feature_names is not None:
        model = model.renamed(feature_names)
    known = overview(model)
    inference = _penalty(model) if model.penalized else _inference(model, level)
    facts = known["before"] | inference | _convergence(model) | known["flags"]
    if model.digest is not None:
        facts["Training rows"] = "removed"
    elif known["flagged_share"]:
        facts["Concentrated in"] = _concentration(model)
    table = coefficients(model, level, exponentiate)
    tables = {"Coefficients": table[["estimate"]] if model.penalized else table} | known["tables"]
    if exponentiate:
        ratios = "odds ratios" if model.link.name == "logit" else "ratios of means"
        known["after"]["Estimates"] = f"exp(coefficient), which for the slopes are {ratios}"
    notes = _notes(model, known["flagged_share"])
    return Summary(model.analysis.name, facts | known["after"], tables, notes)


@remembered
def overview(model: FittedModel) -> dict[str, Any]:
    """Return the parts of the summary that come from the rows, but point to none of them."""
    (facts, tables), flagged = model.describe(), model.flagged
    if (formula := model.schema.formula) is not None:
        facts = {"Response": facts["Response"], "Formula": formula.text} | facts
    return {
        "before": facts | model.method.facts(model.estimate) | _sizes(model),
        "flags": {} if flagged is None else _flags(model, flagged),
        "after": model.describe_judging(),
        "tables": tables,
        "flagged_share": 0.0 if flagged is None else float(flagged[model.used_rows()].mean()),
    }


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _sizes(model: FittedModel) -> dict[str, str]:
    groups = model.data.groups
    sizes = np.bincount(groups[model.used_rows()])
    sizes = sizes[sizes > 0]
    rows = f"{sizes.sum()}"
    missed = int(np.sum(~model.data.seen))
    rows += f", and {_counted(missed, 'missed visit')}" * bool(missed)
    if unused := len(groups) - sizes.sum() - missed:
        rows += f", and {unused} of weight 0 that are left out"
    each = _counted(sizes.max(), "row")
    if sizes.min() < sizes.max():
        each = f"{sizes.min()} to {each} (median {np.median(sizes):g})"
    clusters = f"{len(sizes)}, each with {each}"
    if (fitted := model.estimate.weights) is not None:
        in_fit = np.count_nonzero(
            np.bincount(groups, model.unsorted(fitted > 0) & model.used_rows())
        )
        if len(sizes) > in_fit:
            clusters += f"; {len(sizes) - in_fit} of them left out of the fit"
    facts, origin = {"Rows": rows, "Clusters": clusters}, model.labels.origin
    if origin is not None and origin.missing:
        dropped = _counted(origin.n_given - int(np.sum(origin.places >= 0)), "row")
        facts["Dropped"] = (
            f"{dropped} of {origin.n_given}, for missing values: {missing.listed(origin.missing)}"
        )
    if (axis := model.labels.axis) and axis.visits and (moved := axis.visits.moved).size:
        facts["Off schedule"] = (
            f"{_counted(len(moved), 'row')}, each taken at the nearest visit, such as at "
            f"{model.labels.time_name} {axis.texts(np.asarray(model.data.time)[moved[:1]])[0]}"
        )
    return facts


def _inference(model: FittedModel, level: float) -> dict[str, str]:
    cov = model.covariance
    few = _few_clusters(model) if cov.cov_derivatives is None else ""
    reference = "normal" if np.isinf(cov.dof) else f"t({cov.dof:g})"
    reference = "t" if cov.has_own_dofs else reference
    kind = "robust (the sandwich)" if cov.kind == "robust" else cov.kind
    return {
        **({"Effective clusters": f"fewer than {FEW_CLUSTERS} inform {few}"} if few else {}),
        "Covariance": f"{kind}, with {reference} tests and {100 * level:g}% intervals"
        + (f", on {_DOFS[cov.kind]} degrees of freedom" if cov.has_own_dofs else ""),
    }


def _penalty(model: FittedModel) -> dict[str, str]:
    assert model.basis.shrinkage is not None
    (alpha, l1_ratio), count = model.basis.shrinkage, len(model.schema.coded_names)
    chosen = np.count_nonzero(model.estimate.beta[len(model.estimate.beta) - count :])
    weights = " to ".join(dict.fromkeys(f"{it:g}" for it in (np.min(alpha), np.max(alpha))))
    return {
        "Penalty": f"alpha={weights}, l1_ratio={l1_ratio:g}; {chosen} of {count} slopes are not 0"
    }


def _convergence(model: FittedModel) -> dict[str, str]:
    steps, converged = _counted(model.estimate.n_iter, "iteration"), model.estimate.converged
    return {"Converged": f"yes, in {steps}" if converged else f"NO, stopped after {steps}"}


def _few_clusters(model: FittedModel) -> str:
    counts = model.slope_clusters()
    return listed(counts, model.coefficient_names(), counts.round(6) < FEW_CLUSTERS)


def _flags(model: FittedModel, flagged: Array) -> dict[str, str]:
    used = model.used_rows()
    facts = {"Flagged": f"{_counted(flagged.sum(), 'row')} ({flagged[used].mean():.1%})"}
    if (lighter := model.downweighted) is not None:
        share = lighter[used].mean()
        facts["Downweighted"] = f"{lighter.sum()} rows ({share:.1%}) have a weight below 1"
    if flagged.any():
        reasons, why = model.row_report()[0]["reason"], dict(_WHY)
        if (blamed := flagged & (reasons == REASONS[Reason.COVARIATE])).any():
            names = pd.Series(furthest_columns(model)[blamed]).value_counts().index
            columns = ", ".join([*filter(None, names)][:_MOST_PLACES])
            why["covariate"] += f" ({columns})" if columns else ""
        counts = pd.Series(reasons[flagged]).value_counts()
        facts["Reasons"] = ", ".join(f"{count} {why[reason]}" for reason, count in counts.items())
    return facts


def _notes(model: FittedModel, flagged_share: float) -> tuple[str, ...]:
    """Return the fit's warnings, and advice."""
    notes = [note.message for note in model.collect_notes()] + model.hints()
    notes += [NO_INFERENCE] * model.penalized
    if model.covariance.kind == "robust" and _few_clusters(model):
        notes.append(
            f"With fewer than {FEW_CLUSTERS} effective clusters behind a coefficient, the plain "
            f"sandwich gives intervals that are too narrow. Use cov_type={RECOMMENDED!r}."
        )
    if model.method.keeps_outliers and flagged_share > _MANY_FLAGGED:
        notes.append(
            "This method bounds the influence of an outlier but does not remove it, so this many "
            "can bias the fit and its intervals. Compare with IRLTSGEERegressor."
        )
    return tuple(notes)


def _concentration(model: FittedModel) -> str:
    """Say where the flags gather."""
    columns, flagged = model.row_report()
    places, groups, whole = {}, model.data.groups, columns["reason"] == REASONS[Reason.SUBJECT]
    used = model.used_rows()
    for name, codes, values in _partitions(model):
        counted = used & (~whole | (codes is groups))
        # A subject that is flagged as a whole counts once in each part of the rows that it reaches.
        _, first = np.unique([groups[whole], codes[whole]], axis=1, return_index=True)
        counted[np.flatnonzero(whole)[first]] = True
        for code, chance in concentrations(flagged[counted], codes[counted]).items():
            here = flagged[used & (codes == code)]
            places[f"{name} {values[code]}: {here.sum()} of {len(here)} rows"] = chance
    clearest = sorted(places, key=places.__getitem__)[:_MOST_PLACES]
    return "; ".join(clearest) or "no level, time or cluster more than by chance"


def _partitions(model: FittedModel) -> Iterator[tuple[str, Array, Any]]:
    """Yield ways to divide the rows: a name, each row's code, and what the codes stand for."""
    data, labels = model.data, model.labels
    columns = model.schema.values(data.originals)
    for term in model.schema.terms:
        if term.levels is None:
            yield _divide(term.name, columns[term.name])
        else:
            yield f"{term.name} =", columns[term.name], term.levels
    if data.time is not None and not _is_variable(model, data.time):
        name, codes, values = _divide(labels.time_name, data.time)
        yield name, codes, labels.visit_names(np.unique(data.time)) if name[-1] == "=" else values
    if labels.ids is not None:
        yield "cluster", data.groups, labels.ids


def _is_variable(model: FittedModel, time: Array) -> bool:
    if any(term.name == model.labels.time_name for term in model.schema.terms):
        return True
    return any(np.array_equal(time, column) for column in model.data.originals.T)


def _divide(name: str, column: Array) -> tuple[str, Array, list[str]]:
    values, codes = np.unique(column, return_inverse=True)
    if len(values) <= _FEW_VALUES:
        return f"{name} =", codes, [f"{value:.4g}" for value in values]
    quarters = [f"in its {which} quarter" for which in ("lowest", "second", "third", "highest")]
    return name, np.searchsorted(np.quantile(column, [0.25, 0.5, 0.75]), column), quarters
