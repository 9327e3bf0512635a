"""A table's numbers as text that lines up on the decimal point."""

import numpy as np
import pandas as pd

# Numbers that need more decimals than this, or reach this size, are written with an exponent.
_MOST_DECIMALS, _LARGEST = 7, 1e10


def aligned(table: pd.DataFrame) -> pd.DataFrame:
    """Return the cells as text of one width in each column.

    All estimates share their decimals: enough to show three digits of each standard error, or in a
    square matrix of each diagonal element.
    """
    if "estimate" in table:
        share = 0.01 if "std_error" in table else 1.0
        errors = np.asarray(table.get("std_error", 0.0), dtype=float)
        sizes = np.where(errors > 0, errors, np.abs(table["estimate"].to_numpy(float)) * share)
    else:
        sizes = table.to_numpy(float).diagonal()
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
    needed = 2 - np.floor(np.log10(sizes)).astype(int)
    tiny = needed > _MOST_DECIMALS
    decimals = needed[~tiny].max(initial=1)
    columns = {}
    for name, values in table.items():
        if name == "p_value":
            cells = ["<0.0001" if p < 1e-4 else f"{p:.4f}" for p in values]
        elif name in ("statistic", "df"):
            cells = [_written(value, 1 if name == "df" else 2, False) for value in values]
        else:
            cells = [
                _written(value, decimals, small) for value, small in zip(values, tiny, strict=True)
            ]
        columns[name] = _padded(cells)
    return pd.DataFrame(columns, table.index)


def _written(value: float, decimals: int, tiny: bool) -> str:
    return f"{value:.4e}" if tiny or abs(value) >= _LARGEST else f"{value:.{decimals}f}"


def _padded(cells: list[str]) -> list[str]:
    parts = [cell.partition(".") for cell in cells]
    left = max((len(whole) for whole, _, _ in parts), default=0)
    right = max((len(point + rest) for _, point, rest in parts), default=0)
    return [whole.rjust(left) + (point + rest).ljust(right) for whole, point, rest in parts]
