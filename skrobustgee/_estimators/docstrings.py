"""Descriptions of the parameters and attributes that several estimators have."""

import textwrap
from collections.abc import Iterable

from .._core.families import FAMILIES
from .._core.links import LINKS
from .._covariance.working import CORRELATIONS


def _choices(names: Iterable[str]) -> str:
    return "{" + ", ".join(f'"{name}"' for name in names) + "}"


_PIECES = {
    "new_rows": """\
X : array-like or DataFrame of shape (n_samples, n_features)
    The covariates.""",
    "new_offset": """\
offset : float or array-like of shape (n_samples,), default=None
    Added to the linear predictor, as in ``fit``.""",
    "scored_offset": """\
offset : float or array-like of shape (n_samples,), default=None
    Added to the linear predictor. It is required if ``fit`` had one.""",
    "class_weight": """\
class_weight : dict or "balanced", default=None
    A weight for each class, as in ``LogisticRegression``. It multiplies ``sample_weight``, and
    says how many rows a row stands for. So it needs independence within the clusters.""",
    "new_weights": """\
sample_weight : float or array-like of shape (n_samples,), default=None
    Each row's precision, on the scale of those in ``fit``; by default their median. It narrows
    the range of the row's value, unless the weights are probabilities. A weight of 0 skips it.""",
    "subjects": """\
groups : array-like of shape (n_samples,), default=None
    Each row's subject, as in ``fit``. One that the model does not know has no history.
time : array-like of shape (n_samples,), default=None
    Each row's time, of the same kind as in ``fit``. It may lie between the visits or beyond.""",
    "family": f"""\
family : str, default="gaussian"
    How the variance depends on the mean: one of
    {_choices(FAMILIES)}.
link : {_choices(LINKS)}, default=None
    None is identity for gaussian, inverse for gamma, logit for binomial, and otherwise log.""",
    "correlation": f"""\
correlation : str or array-like of shape (n_visits, n_visits), default="independence"
    The working correlation: one of
    {_choices(CORRELATIONS)},
    or a fixed matrix with a row for each distinct time. The standard errors allow for the clusters
    under any. In a designed study, one that fits makes the coefficients more precise.""",
    "family_settings": """\
theta : float, default=None
    For "negative_binomial", the variance is mu + mu**2 / theta. None estimates it by moments, as
    ``theta_``, and holds the scale at 1.
power : float, default=1.5
    For "tweedie", the variance is proportional to mu**power, between 1 and 2.""",
    "weight_kind": """\
weight_kind : {"precision", "probability"}, default="precision"
    What ``sample_weight`` means. Precision weights, as in geepack, say that a row varies less.
    Probability weights, from a survey or a propensity model, say how many rows it stands
    for; if they vary within clusters they need ``correlation="independence"``.""",
    "dropout": """\
dropout : str, default=None
    A formula for the log odds of staying, such as ``"arm + previous"``, over the columns of X
    and ``previous``, the last response. A row whose y is NaN is then a missed visit, as is a visit
    that has no row. The other rows are weighted by their inverse probability of being observed,
    ``weights_``. Late entry, and visits missed before a return, are taken as unrelated to the
    response.
max_weight : float, default=None
    A cap on the weights for dropout. It makes the fit more stable, at the price of some bias.""",
    "dispersion": """\
dispersion : str, default=None
    A formula over the columns of X for the logarithm of the dispersion, such as
    ``"visit + arm"``. Rows are weighted by it, and ``dispersion_`` holds it for each.""",
    "penalty": """\
alpha : float, dict or array-like of shape (n_coefs,), default=0.0
    The weight of a penalty on the slopes, as in scikit-learn's ``ElasticNet``; standardize X first.
    A dict gives it by the name of a term or a coefficient, and any other has no penalty.
    It is the ``alpha`` of ``LogisticRegression`` divided by n_samples. A penalized fit has no
    standard errors.
l1_ratio : float, default=0.0
    The lasso's share in that penalty: 0 is ridge, and 1 the lasso.""",
    "max_lag": """\
max_lag : int, default=None
    For "toeplitz", rows more than this many visits apart are taken as uncorrelated.""",
    "steps": """\
varying_spread : bool, default=True
    Let the spread by which a row is judged follow time and the covariates.
within_subject : bool, default=True
    Judge a row by what its subject's other rows predict, and not by the population alone.
whole_subjects : bool, default=True
    Compare each subject's level with the others', which finds a subject or a site in other units.
screen_covariates : bool, default=True
    Look for slips and codes in the covariates, and start without the rows where they are remote.
keep_piles : bool, default=True
    Keep extra zeros among counts, and the rows at a floor or a ceiling, as data.""",
    "formula": """\
formula : str, default=None
    The terms of the model, such as ``"baseline + arm * C(visit)"``; other columns of X are then
    ignored. It knows ``C``, ``I``, ``log``, ``sqrt``, ``center``, ``scale``, ``poly``, ``bs`` and
    ``ns``, among others. None gives each column of X one term.""",
    "missing": """\
missing : {"raise", "drop"}, default="raise"
    With "drop", ``fit`` and the scores leave out the rows that lack a value which they need. The
    other rows keep their times. Results keep all the rows of X, and an incomplete row is predicted
    as NaN.""",
    "cov_type": """\
cov_type : str, default="auto"
    The covariance that every table, test and interval uses. "auto" is "cr2": the sandwich with a
    small-sample correction, and degrees of freedom for each contrast. The others are the plain
    sandwich ("robust"), the model-based one ("naive"), other corrections ("mancl-derouen",
    "kauermann-carroll", "fay-graubard"), and "bootstrap" over clusters.""",
    "intercept": """\
fit_intercept : bool, default=True
    Whether to add a constant to the model.""",
    "control": """\
max_iter : int, default=200
    The most scoring iterations in one solution of the estimating equation.
tol : float, default=1e-8
    Iteration stops when a step moves the fit by less than this share of the residuals' size.
n_bootstrap : int, default=500
    The number of resamples for ``cov_type="bootstrap"``.
n_jobs : int, default=None
    The joblib workers for the bootstrap. The result does not depend on it.
random_state : int, RandomState or Generator, default=None
    Seeds whatever is random. NumPy's global generator is never used.
verbose : bool, default=False
    Whether to print progress.""",
    "panel": """\
X : array-like or DataFrame of shape (n_samples, n_features)
    The covariates. Text and category columns of a DataFrame are coded as dummies.
y : array-like of shape (n_samples,)
    The response. For the binomial family it may be two words, of which the second category, or
    the second in the alphabet, is the event.
groups : array-like of shape (n_samples,) or (n_samples, n_ids), default=None
    Each row's cluster, named by one column or by several together, such as centre and patient.
    Without it every row is its own, with a warning.
time : array-like of shape (n_samples,), default=None
    Numbers, dates (also as text), durations or ordered categories. By default, a
    row's position among the rows of its cluster.
offset : array-like of shape (n_samples,), default=None
    Added to the linear predictor, such as the logarithm of an exposure.""",
    "subgroups": """\
subgroups : array-like of shape (n_samples,), default=None
    For "nested", each row's part of its cluster, such as the eye of a patient or the class in a
    school. ``groups`` is the outer level.""",
    "labelled_panel": """\
groups : array-like of shape (n_samples,) or (n_samples, n_ids), default=None
    Each row's cluster, named by one column or by several together.
time : array-like of shape (n_samples,), default=None
    Each row's visit, as numbers, dates, durations or ordered categories. By default, its position
    among the rows of its cluster.""",
    "class_weights": """\
sample_weight : array-like of shape (n_samples,), default=None
    How many rows each stands for. If that varies within clusters, it needs
    ``association="independence"``. Rows of weight 0 are left out.""",
    "regression_attributes": """\
coef_ : ndarray of shape (n_coefs,)
    The coefficients; 0 for an aliased column.
intercept_ : float
    The intercept, or 0.0 without one.
scale_ : float
    The dispersion.
correlation_ : float or ndarray of shape (n_visits, n_visits) or (2,)
    The working correlation. For "ar1" it is that of two rows one unit of time apart. For "nested"
    it is that within a subgroup, and that between subgroups.""",
    "common_attributes": """\
coef_names_ : ndarray of shape (n_coefs,)
    The names of the coefficients in ``coef_``, such as ``"arm[drug]"``.
covariance_ : ndarray
    The covariance of the rows of ``coef_table()``, intercept first; NaN for an aliased column.
    It is computed when it is first needed.
feature_importances_ : ndarray of shape (n_features,)
    For each column of X, the root mean square of the part of the linear predictor that the other
    columns cannot explain. Give selectors ``importance_getter="feature_importances_"``.
missing_rows_ : ndarray of bool, of shape (n_samples,)
    With ``missing="drop"``, the rows that were left out. Other attributes are NaN or False there.
missing_counts_ : dict
    With ``missing="drop"``, how many values were missing, by column or argument.
n_groups_ : int
    The number of clusters that have a row in the fit.
n_iter_ : int
    The scoring iterations of the last solution.
converged_ : bool
    Whether that solution converged.
fitted_model_ : object
    What the methods after the fit and the displays read. Its members may change in any release.
n_features_in_ : int
    The number of columns of X.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if X had them.""",
}
_PIECES["weighting"] = "\n".join(_PIECES[name] for name in ("weight_kind", "dropout", "dispersion"))
_PIECES["model"] = "\n".join(_PIECES[name] for name in ("formula", "missing", "cov_type"))
_PIECES["common"] = "\n".join(_PIECES[name] for name in ("model", "intercept", "control"))


def documented[OwnerT](owner: OwnerT) -> OwnerT:
    """Replace each line ``{piece}`` of a docstring with the shared description."""
    lines = (owner.__doc__ or "").splitlines()
    for at, line in enumerate(lines):
        if piece := _PIECES.get(line.strip()[1:-1]):
            lines[at] = textwrap.indent(piece, line[: line.index("{")])
    owner.__doc__ = "\n".join(lines)
    return owner
