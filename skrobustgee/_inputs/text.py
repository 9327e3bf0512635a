"""Text that is not what it seems: numbers, dates, blanks, and one label spelt in two ways."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

# Digits with separators, an optional sign, currency or bound before them and a short unit after.
_NUMBER = re.compile(
    r"""[<>≤≥~=(']{0,2}\s*[-+−]?\s*[$€£¥]?\s*[-+−]?
    (\d[\d.,'’\s]*|[.,]\d+)([eE][-+]?\d+)?
    \s*(?!(st|nd|rd|th)$)([%$€£¥)*-]|[^\W\d_][^\d]{0,7}[23]?|°.?)?""",
    re.VERBOSE,
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"""(\d{{1,4}}([-/.])\d{{1,2}}\2\d{{1,4}}|\d{{1,2}}[-\s.]+{_MONTH}[-\s,]+\d{{2,4}}
    |{_MONTH}\s+\d{{1,2}},?\s+\d{{4}}|\d{{1,2}}:\d\d(:\d\d)?)([\sT].*)?""",
    re.VERBOSE | re.IGNORECASE,
)
_ISO_DATE = re.compile(
    r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?(Z| ?[-+]\d\d(:?\d\d)?)?)?)?"
)
_PLACEHOLDERS = {"-", "--", "–", "—", ".", "?", "n/a", "n.a.", "nan", "null"}


def looks_like_number(value: Any) -> bool:
    return not isinstance(value, str) or _NUMBER.fullmatch(value.strip()) is not None


def is_qualified(value: Any) -> bool:
    """Say whether a number in text has a bound or a unit, as labels do: "<6m", "10 mg"."""
    if not isinstance(value, str):
        return False
    return re.search(r"[<>≤≥°]|(?![eE][-+]?\d)[^\W\d_]", value) is not None


def is_iso_date(value: str) -> bool:
    return _ISO_DATE.fullmatch(value.strip()) is not None


def looks_like_date(value: Any) -> bool:
    return isinstance(value, str) and _DATE.fullmatch(value.strip()) is not None


def is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def is_placeholder(value: Any) -> bool:
    """Say whether text is a spreadsheet's mark for a missing value or an error."""
    text = str(value).strip().lower()
    return text in _PLACEHOLDERS or re.fullmatch(r"#[a-z/0]+[!?]|#n/a", text) is not None


def worst_number(values: Iterable[Any]) -> Any:
    """Return the value that best shows why a column of numbers was read as text."""
    texts = [value for value in values if isinstance(value, str)]
    for value in texts:
        try:
            float(value)
        except ValueError:
            return value
    return texts[0]


def respellings(labels: Iterable[Any], most: int = 3) -> str:
    """Say how some labels differ that read the same, and show them; empty if there are none."""
    seen: dict[str, Any] = {}
    pairs = []
    for label in labels:
        if (key := plain_spelling(label)) in seen:
            pairs.append((seen[key], label))
            if len(pairs) == most:
                break
        seen.setdefault(key, label)
    for first, second in pairs:
        if str(first).casefold().split() != str(second).casefold().split() and (
            _composed(first).casefold().split() == _composed(second).casefold().split()
        ):
            return (
                f"differ only in their Unicode form: {first!a} ({_form(first)}) and {second!a} "
                f"({_form(second)}), which .str.normalize('NFKC') makes the same"
            )
    shown = "; ".join(f"{first!r} and {second!r}" for first, second in pairs)
    return shown and f"differ only in case or spaces: {shown}"


def plain_spelling(label: Any) -> str:
    text = " ".join(_composed(label).casefold().split())
    return text if text.isprintable() else "".join(filter(str.isprintable, text))


def _composed(label: Any) -> str:
    return unicodedata.normalize("NFKC", str(label))


def _form(label: Any) -> str:
    if unicodedata.is_normalized("NFKC", str(label)):
        return "NFC"
    return "a compatibility character" if unicodedata.is_normalized("NFC", str(label)) else "NFD"
