"""Numbers and users' text as they are shown in tables."""

import datetime
import math
from collections.abc import Iterable
from typing import Literal


def figure(value: float, digits: int = 4) -> str:
    """Show a number to so many significant digits, but a large one whole, with commas."""
    if not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def rounded(value: float) -> str:
    """Show a number to three digits, which is all that an ensemble's quantiles mean."""
    return figure(float(f"{value:.3g}"), 3)


def error_text(error: float) -> str:
    """Show an estimate of the solver's error like "1.2e-04", or as "unknown" if it is NaN."""
    return "unknown" if math.isnan(error) else f"{error:.1e}"


def csv_quoting(texts: Iterable[str]) -> Literal[0, 2]:
    """Choose the `quoting` of a CSV with these texts. Some spreadsheets split a cell at a bare return, tab or ";"."""
    return 2 if any(character in text for text in texts for character in "\r\t;") else 0  # csv.QUOTE_NONNUMERIC


def as_text_cell(text: str) -> str:
    """Stop a spreadsheet from running a CSV cell as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def as_date(day: float, start: datetime.date) -> str:
    """Show a day of a study as its date."""
    return str(start + datetime.timedelta(math.floor(day + 1e-9))) if math.isfinite(day) else "-"
