"""How much of the true posterior the fits' intervals hold.

python benchmarks/calibration.py [DATA SETS] [approximate] [KIND...]
"""

import sys
import warnings

import numpy as np
from harness import show
from posteriors import KINDS, LEVELS, coverage
from traps import TRAPS

import ensemble

warnings.simplefilter("ignore", ensemble.StudyWarning)
count = int(sys.argv[1]) if sys.argv[1:] else 4
method = "approximate" if "approximate" in sys.argv else "exact"
kinds = [kind for kind in KINDS + TRAPS if kind.__name__ in sys.argv] or KINDS + TRAPS
show("Kind", "Converged", "Solves", *(f"{level:.0%}: mean, least" for level in LEVELS), "Gap in errors: rms, worst")
for kind in kinds:
    fits, tables = zip(*(coverage(kind, seed, method=method) for seed in range(count)), strict=True)
    level, mass, error = np.concatenate(tables).T
    gaps = (mass - level) / error
    show(
        kind.__name__.replace("_", " "),
        f"{sum(fit.attrs['converged'] for fit in fits)} of {count}",
        f"{np.median([fit.attrs['solves'] for fit in fits]):,.0f}",
        *(f"{mass[level == wanted].mean():.3f}, {mass[level == wanted].min():.3f}" for wanted in LEVELS),
        f"{np.sqrt((gaps**2).mean()):.1f}, {abs(gaps).max():.1f}",
    )
