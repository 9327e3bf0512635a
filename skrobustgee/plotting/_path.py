"""The coefficients of a trimmed fit as h grows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._inputs.parameters import check
from .._methods.irlts.method import Trimmed
from .._methods.mmrm.resistant import ResistantMixed
from .._outliers.weights import convert_odds_to_weights
from .._postfit.models.regression import FittedRegression
from .._postfit.tables.coefficients import coef_table
from ._coefficients import COLUMNS, choose, usual_size
from ._display import Display, require
from ._style import compress, fit_style, plain


@dataclass(eq=False)
class TrimmingPathDisplay(Display):
    """The coefficients as ``h`` grows: flat until it makes the fit keep rows that are flagged.

    Parameters
    ----------
    table : DataFrame
        A row for each term, and columns (h, statistic) with the estimates and their intervals.
    """

    table: pd.DataFrame
    # The share of the rows that the fit keeps where h does not bind. A line marks it.
    elbow: float | None = field(default=None, init=False)

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, h: Any = None, terms: Any = None, ax: Any = None
    ) -> TrimmingPathDisplay:
        """Refit the training data at each ``h``, and draw each coefficient in its own panel.

        Parameters
        ----------
        estimator : estimator
            A fitted ``IRLTSGEERegressor`` or resistant ``MMRMRegressor``, or a Pipeline or search
            that ends in one.
        h : list of float, default=None
            The least shares of rows to keep; by default 0.5, 0.55, ..., 1, and the elbow.
        terms : list of str, default=None
            The coefficients to show; by default all but the intercept.
        ax : matplotlib Axes or list of Axes, default=None
            Where to draw.

        Returns
        -------
        TrimmingPathDisplay
            The display.
        """
        kinds, wanted = (Trimmed, ResistantMixed), "an IRLTSGEERegressor or a resistant MMRM"
        model = require(estimator, FittedRegression, cls.__name__, wanted, kinds)
        method, elbow = model.method, None
        assert isinstance(method, kinds)
        if model.detection is not None and (chances := model.detection.probability) is not None:
            elbow = float(np.nanmean(convert_odds_to_weights(special.logit(chances))))
        if h is None:
            h = {
                *np.linspace(0.5, 1, 11).round(2).tolist(),
                max(np.floor(100 * (elbow or 0)) / 100, 0.5),
            }
        tables = {}
        for value in sorted(h):
            check("h", value)
            # Where h binds is what the picture shows, so it needs no warning.
            changed = replace(method, h=value)
            refit = model.refitted(
                prefix=f"At h={value}: ", ignored_codes=["h_binds"], method=changed
            )
            refit.warn_of_inference(f"At h={value}: ")
            tables[value] = coef_table(refit)[list(COLUMNS)]
        display = cls(choose(pd.concat(tables, axis=1), terms))
        display.elbow = elbow if max(tables) <= 1 else None
        return display.plot(ax)

    def _panels(self) -> int:
        return len(self.table)

    def _draw(self, *axes: Any) -> dict[str, Any]:
        entries = {}
        for ax, (term, row) in zip(axes, self.table.iterrows(), strict=True):
            path, look = row.unstack(), fit_style(True)
            scale = compress(ax, "y", row.fillna(0).to_numpy(), usual_size(row.to_frame().T))
            band = path["ci_lower"], path["ci_upper"]
            ax.fill_between(path.index, *band, color=look["color"], alpha=0.15, lw=0)
            (entries["robust fit, 95% band"],) = ax.plot(path["estimate"], ms=4, **look)
            if self.elbow is not None:
                entries["flagged rows come back"] = ax.axvline(
                    self.elbow, color="0.5", ls=":", lw=1
                )
            if 1.0 in path.index:
                look = fit_style(False) | {"ls": ""}
                (entries["classical fit"],) = ax.plot(1.0, path.loc[1.0, "estimate"], **look)
            ylabel = f"Coefficient{scale}".replace(" (", "\n(")
            ax.set(title=plain(term), xlabel="h: the least share of rows kept", ylabel=ylabel)
        return entries
