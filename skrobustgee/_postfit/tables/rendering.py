"""The summary of a fit, as text and as HTML."""

import textwrap
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd
from scipy import stats

from ..._core import Array
from .numbers import aligned

_WIDTH = 88
_NUMBER = "text-align: right; white-space: pre; font-family: monospace, monospace"
# A subset is named when chance would give it so many flagged rows less often than this, counting
# all the subsets of its kind that were examined.
_CHANCE = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The result of ``summary``: print it, let a notebook show it, or call ``to_html``.

    Attributes
    ----------
    title : str
        The estimator's name.
    facts : dict of str to str
        The model, the data and the state of the fit.
    tables : dict of str to DataFrame
        The coefficients, and any other table, by heading.
    notes : tuple of str
        The warnings of the fit, and advice.
    """

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        margin = max(map(len, self.facts)) + 2
        lines = [self.title, "=" * len(self.title)]
        lines += [_wrap(text, label.ljust(margin)) for label, text in self.facts.items()]
        for heading, table in self.tables.items():
            lines += ["", heading, aligned(table).to_string()]
        if self.notes:
            lines += ["", *(_wrap(note, "Note: ") for note in self.notes)]
        return "\n".join(lines)

    def to_html(self) -> str:
        """Return the summary as a piece of HTML that carries its own style.

        Returns
        -------
        str
            For a page or a report. A notebook shows the same.
        """
        facts = "".join(
            f"<tr>{_cell('th', label)}{_cell('td', text)}</tr>"
            for label, text in self.facts.items()
        )
        parts = [f"<h4>{escape(self.title)}</h4><table>{facts}</table>"]
        for heading, table in self.tables.items():
            parts.append(
                f"<h5 style='font-size: 1em'>{escape(heading)}</h5>{_html_table(aligned(table))}"
            )
        parts += [f"<p>Note: {escape(note)}</p>" for note in self.notes]
        # The classes stop a notebook from typesetting names that hold dollar signs.
        page = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
        return page.encode("ascii", "xmlcharrefreplace").decode()

    def _repr_html_(self) -> str:
        return self.to_html()


def _cell(tag: str, text: object, style: str = "text-align: left") -> str:
    return f'<{tag} style="padding: 0.15em 0.7em; {style}">{escape(str(text))}</{tag}>'


def _html_table(table: pd.DataFrame) -> str:
    head = [_cell("th", name or "") for name in table.index.names]
    rows = [head + [_cell("th", name, "text-align: right") for name in table]]
    for key, numbers in table.iterrows():
        names = [_cell("th", name) for name in (key if table.index.nlevels > 1 else [key])]
        rows.append(names + [_cell("td", number, _NUMBER) for number in numbers])
    return f"<table>{''.join('<tr>' + ''.join(row) + '</tr>' for row in rows)}</table>"


def _wrap(text: str, lead: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False
    )


def concentrations(flagged: Array, codes: Array, most: int = 3) -> dict[int, float]:
    """Return the codes that hold more of the flags than chance gives, with their p-values."""
    rows, hits = np.bincount(codes), np.bincount(codes, flagged).astype(int)
    elsewhere = (flagged.sum() - hits) / np.maximum(len(flagged) - rows, 1)
    high = np.flatnonzero(hits > 1.5 * elsewhere * rows)
    (found, size), back = np.unique([hits[high], rows[high]], axis=1, return_inverse=True)
    chance = stats.hypergeom.sf(found - 1, len(flagged), flagged.sum(), size)[back.ravel()]
    worst = np.argsort(chance, kind="stable")[:most]
    return {int(high[at]): float(chance[at]) for at in worst if chance[at] < _CHANCE / len(rows)}
