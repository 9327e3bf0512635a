"""Splits for judging forecasts, and a wrapper that lets other estimators into a grouped search."""

from ._split import LaterVisitsSplit
from ._ungrouped import Ungrouped

__all__ = ["LaterVisitsSplit", "Ungrouped"]
