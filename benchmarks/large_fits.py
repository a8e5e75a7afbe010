"""The examples' exact fits beside an earlier commit's, in turns, as whole processes on all cores.

python benchmarks/large_fits.py COMMIT DATA FOLDER [SECONDS [WORD...]]

DATA has the examples' published files, as for `tsi example --data`. The studies and this checkout's fits are left in
FOLDER. The earlier commit is stopped after so many SECONDS. Words choose among the fits.
"""

import contextlib
import datetime
import sys
import tomllib
from pathlib import Path

import inputs
import pandas as pd
from harness import ROOT, checkout_of, python, show, tsi

DATA = Path(sys.argv[2]).resolve()
EACH = {"each": "region"}
FIT = """
import os, sys, threading, ensemble
from ensemble.cli import main
study, fit, seconds = sys.argv[1:]
timer = threading.Timer(float(seconds), os._exit, [0])
timer.daemon = True
timer.start()
try:
    sys.argv[1:] = ["fit", study, "-o", fit]
    main()
except SystemExit:
    attrs = ensemble.open(fit).attrs
    print(f"\\n{attrs['solves']:,}" + ("" if attrs["converged"] else ", not converged"))
"""


def as_it_is(sections):
    pass


def in_all_states(sections):
    """All 52 states, with the latest release of the counts that flu-forecast has."""
    tsi("example", "flu-forecast", "forecast", "--data", DATA)
    forecast = tomllib.loads(Path("forecast/study.toml").read_text())
    counts = forecast["observations"]["admissions"]["data"]
    sections["observations"]["admissions"]["data"] = counts | {"file": f"forecast/{counts['file']}"}
    states = pd.read_csv("locations.csv", dtype=str)["location"]
    sections["population"]["regions"] = states[states != "US"].tolist()


def pooled(sections):
    """The states share the priors of R0, severity and the walk, and a national walk: 901 unknowns."""
    in_all_states(sections)
    sections["parameters"] |= {
        "r0_mean": {"dist": "lognormal", "mean": 1.7, "sd": 0.15},
        "r0_sd": {"dist": "gamma", "mean": 0.1, "sd": 0.05},
        "r0": {"dist": "lognormal", "mean": "r0_mean", "sd": "r0_sd"} | EACH,
        "usual": {"dist": "lognormal", "mean": 0.012, "sd": 0.003},
        "severity": {"dist": "lognormal", "mean": "usual", "sd": "0.25 * usual"} | EACH,
        "volatility": {"dist": "gamma", "mean": 0.05, "sd": 0.02},
        "national": {"dist": "walk", "every": 14, "sd": 0.07},
        "drift": {"dist": "walk", "every": 14, "sd": "volatility"} | EACH,
    }
    sections["disease"]["modulation"] = sections["disease"]["modulation"].replace("drift", "national + drift")


def widened(sections):
    """The two priors that the posterior presses on are wider."""
    sections["parameters"]["seed"]["low"] = 0.003
    sections["parameters"]["to_admission"] |= {"mean": 9, "sd": 4}


def on_one_date(sections):
    sections["fit"]["as_of"] = datetime.date(2025, 1, 29)


FITS = [
    ("alpha", as_it_is),
    ("flu-season", pooled),
    ("england-2020", as_it_is),
    ("rsv-season", as_it_is),
    ("flu-season", in_all_states),
    ("flu-forecast", on_one_date),
    ("england-2020", widened),
]


def saved(example, change, folder):
    """Return the path of an example's study, with a change, as an exact fit of the default 2,000 draws."""
    tsi("example", example, folder, "--data", DATA)
    sections = tomllib.loads((folder / "study.toml").read_text())
    sections["fit"] = {key: value for key, value in sections.get("fit", {}).items() if key not in ("method", "draws")}
    with contextlib.chdir(folder):
        change(sections)
    return inputs.saved(folder, "exact", sections)


commit, _, folder, *rest = sys.argv[1:]
patience, words = float(rest[0]) if rest else 1e6, rest[1:]
earlier = checkout_of(commit, Path(folder, "earlier"))
show("Fit", "Time", "Solves", f"{commit}: time", "Solves", "Ratio")
for example, change in FITS:
    label = f"{example} {change.__name__}"
    if not words or any(word in label for word in words):
        study = saved(example, change, Path(folder, label.replace(" ", "-")))
        now = python(ROOT, FIT, study, study.with_name("fit.zarr"), 1e6)
        then = python(earlier, FIT, study, study.with_name("earlier.zarr"), patience)
        over = "over " if then.seconds > patience else ""
        solves, earlier_solves = (used.output.rstrip().rpartition("\n")[2] for used in (now, then))
        times = (f"{now.seconds:.0f} s", solves, f"{over}{then.seconds:.0f} s", "" if over else earlier_solves)
        show(label.replace("_", " "), *times, f"{over}{then.seconds / now.seconds:.1f}")
