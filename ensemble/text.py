"""Numbers and users' text as they are shown in tables."""

import math
from collections.abc import Iterable
from typing import Literal


def figure(value: float, digits: int = 4) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def rounded(value: float) -> str:
    """Three digits, which is all that an ensemble's quantiles mean."""
    return figure(float(f"{value:.3g}"), 3)


def error_text(error: float) -> str:
    return "unknown" if math.isnan(error) else f"{error:.1e}"


def csv_quoting(texts: Iterable[str]) -> Literal[0, 2]:
    """How to quote a table. Left bare, these would start a new row or cell in some spreadsheet, perhaps a formula."""
    return 2 if any(character in text for text in texts for character in "\r\t;") else 0  # csv.QUOTE_NONNUMERIC


def as_text_cell(text: str) -> str:
    """Stop a spreadsheet from running a CSV cell as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
