"""Limits on input. Each is far above real use, and is checked before anything large is allocated."""

import math

from ensemble.errors import InputError

FILE_BYTES = 256 * 2**20  # once unpacked
CELLS = 30_000_000  # of a data file
STUDY_BYTES = 16 * 2**20
SHEET_CELLS = 2_000_000
EXPRESSION_LENGTH = 2_000
EXPRESSION_DEPTH = 100
GROUPS = 256
REGIONS = 4_000
STRAINS = 16
KNOTS = 1_000  # of a walk
FITTED = 100_000  # numbers in one fit
FITTED_TOGETHER = 250  # numbers that one region's counts depend on
NAMES = 200  # of each of parameters, stages, outcomes, interventions and scenarios
SWEPT = 10_000  # scenarios in all, with a sweep
BACKTEST_DATES = 2_000
MEMBERS = 20_000_000
DAYS = 36_525
STEPS = 200_000
AGE = 10_000  # days since infection
AGE_CELLS = 100_000
BETWEEN_TESTS = 0.1  # days, at the least
MODES = 64
CUBE_BYTES = 2**31  # of one member, in float64
WORKING_BYTES = 2**30  # of one member


def within(count: float, limit: int, what: str, cure: str = "") -> None:
    """Refuse a count that is past its limit, or is NaN. `what` is the things counted, and `cure` ends the message."""
    if not count <= limit:
        shown = f"{count:,.0f}" if count < 1e15 else f"10^{math.log10(count):.0f}"
        raise InputError(f"{shown} {what} is past the limit of {limit:,}" + (f"; {cure}" if cure else ""))
