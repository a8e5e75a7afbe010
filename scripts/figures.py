"""Draw the figures of the README and the tutorial, from the folder that `scripts/demo` made."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ensemble
from ensemble.analysis.plots.drawing import COLOURS
from ensemble.analysis.statistics.posterior import predictions_table

FIGURES = Path(__file__).parent.parent / "docs" / "figures"
fit, results = (ensemble.open(Path(sys.argv[1], name)) for name in ("fit.zarr", "run.zarr"))
fitted, held_out = (predictions_table(fit, held_out) for held_out in (False, True))


def save(name, draw, panels=1):
    figure = Figure((8, 3.6), layout="constrained")
    draw(figure.subplots(1, panels))
    figure.savefig(FIGURES / f"{name}.png", dpi=100)


def bands(axes):
    for ax, group in zip(axes, fitted["group"].unique(), strict=True):
        for table, colour, label in ((fitted, "black", "fitted"), (held_out, COLOURS[1], "held out")):
            rows = table[table["group"] == group]
            for low, high in (("5%", "95%"), ("25%", "75%")):
                ax.fill_between(rows["day"], rows[low], rows[high], color=COLOURS[0], alpha=0.22, linewidth=0)
            ax.plot(rows["day"], rows["seen"], ".", color=colour, label=label)
        ax.set(title=f"Ages {group}", xlabel="day", ylabel="admissions")
        ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)


def whole_round(ax):
    ensemble.plots.fan(results, "hospital_new", ax=ax)
    for table in (fitted, held_out):
        daily = table.groupby("date")["seen"].sum()
        ax.plot(daily.index + np.timedelta64(1, "D"), daily, "k.", markersize=3)
    ax.set(title="", ylabel="admissions a day")


save("tutorial-fit", bands, 2)
save("tutorial-scenarios", lambda ax: ensemble.plots.fan(results, "hospital", ax=ax))
save("tutorial-cube", lambda ax: ensemble.plots.lexis(results, "brake", ax=ax))
save("demo", whole_round)
save("tutorial-choice", lambda ax: ensemble.plots.sweep(ensemble.open(Path(sys.argv[1], "choice.zarr")), "cost", ax=ax))
