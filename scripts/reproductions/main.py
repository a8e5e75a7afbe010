"""Redraw the main results of the papers. Each function draws one figure and yields (claim, our finding)."""

import sys
import warnings
from pathlib import Path

import brinks
import ferretti
import peterson
import wendler
import work_precision
from matplotlib import cycler, rcParams
from matplotlib.figure import Figure

from ensemble import StudyWarning
from ensemble.analysis.plots.drawing import COLOURS

FIGURES = [
    peterson.convergence,
    peterson.galerkin_limits,
    peterson.hybrid_lockdown,
    peterson.optimal_control,
    brinks.sir_approximations,
    wendler.ide_against_ode,
    ferretti.isolation_and_tracing,
    work_precision.work_precision,
]

rcParams.update({"axes.prop_cycle": cycler(color=COLOURS), "legend.frameon": False, "font.size": 9})
rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
warnings.simplefilter("ignore", StudyWarning)  # coarse steps, and Galerkin across a jump, are the point here
folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
print("| Claim | Here |\n|---|---|")
for draw in FIGURES:
    figure = Figure((10, 3.3), layout="constrained")
    for claim, finding in draw(figure):
        print(f"| {claim} | {finding} |", flush=True)
    figure.savefig(folder / f"{draw.__name__.replace('_', '-')}.png", dpi=100)
