"""Find a total among counts by its sum, whatever its label."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate

from ensemble.readers.notation.ages import parse_band
from ensemble.readers.tables.cell_types import fold, is_total
from ensemble.readers.tables.table import Table

_MISMATCH_OF_TOTAL = 1e-4  # published parts are rounded, so they need not add up exactly
_ROUNDED_ABOVE = 1000  # parts of a larger total may each be half a person out, up to 1% of it in all
_ROUND_MULTIPLES = 100  # numbers are round if all are fewer than this many times their common divisor
_FEWEST_COUNTS = 3  # a total and two parts


@dataclass(frozen=True)
class Count:
    """A labelled value from a file, and where it stands there."""

    label: str
    value: float
    citation: str  # such as "row 6"

    def __str__(self) -> str:
        return f"{self.citation} ({self.label!r})" if self.label else self.citation


def _says_total(label: str) -> bool:
    """Say whether any word of a label is one for a total, as in `England (total)`."""
    return any(map(is_total, re.split(r"[\s_,()]+", fold(label))))


def _could_be_chance(values: list[float]) -> bool:
    """Say whether numbers are so round that one may be the sum of others by accident, as in 1000, 2000, 3000."""
    divisor = math.gcd(*(round(value * 1000) for value in values)) / 1000
    return not divisor or max(values) / divisor < _ROUND_MULTIPLES


def adds_up(total: float, sum_of_parts: float, part_count: int) -> bool:
    """Say whether a total is the sum of some parts, but for their rounding."""
    tolerance = _MISMATCH_OF_TOTAL * total
    if total > _ROUNDED_ABOVE:
        tolerance = max(tolerance, min(part_count / 2, 0.01 * total))
    return abs(total - sum_of_parts) <= max(tolerance, 0.0)


def without_totals(table: Table, counts: list[Count]) -> list[Count]:
    """Leave out the count that is the sum of all the others, and warn of any that is the sum of its neighbours."""
    if not table.source.totals or len(counts) < _FEWEST_COUNTS:
        return counts
    values = [count.value for count in counts]
    band_count = sum(bool(parse_band(count.label)) for count in counts)
    largest = max(counts, key=lambda count: count.value)
    parts = [count for count in counts if count is not largest]
    nonzero_parts = sum(count.value > 0 for count in parts)
    is_band_among_bands = parse_band(largest.label) and band_count > len(counts) / 2
    is_sum = nonzero_parts > 1 and adds_up(largest.value, sum(values) - largest.value, len(parts))
    if is_sum and not is_band_among_bands:
        cause = f"{largest} is the sum of the others"
        could_be_group = largest.label and band_count < len(parts)
        if _says_total(largest.label):
            table.notes.append(f"the total in {largest.citation} skipped")
        elif could_be_group and nonzero_parts < _FEWEST_COUNTS and _could_be_chance(values):
            table.warn(f"{cause}, and is kept; give `exclude` if it is their total, or totals = false if not")
            return counts
        else:
            table.warn(f"{cause}, so it is left out; give `exclude` to confirm that, or totals = false to keep it")
        counts = parts
    subtotals = [] if band_count else list(_subtotals(counts))
    if subtotals:
        cure = "give `exclude` for subtotals, or totals = false if there are none"
        table.warn(f"kept {', '.join(map(str, subtotals[:6]))}, which may be the total of other rows; {cure}")
    return counts


def _subtotals(counts: list[Count]) -> Iterator[Count]:
    """Yield the counts that are called a total, or are the exact sum of two or more just before or after them."""
    running = [round(value, 6) for value in accumulate((count.value for count in counts), initial=0.0)]
    position = {value: i for i, value in enumerate(running)}
    for i, count in enumerate(counts):
        after = counts[i + 1 : position.get(round(running[i + 1] + count.value, 6), i)]
        before = counts[position.get(round(running[i] - count.value, 6), i) : i]
        runs = [[part.value for part in run if part.value] for run in (after, before)]
        is_sum = any(len(run) > 1 and not _could_be_chance([*run, count.value]) for run in runs)
        if is_sum or _says_total(count.label):
            yield count
