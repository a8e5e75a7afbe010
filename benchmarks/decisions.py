"""Shares, sweeps and the user's metrics, as whole processes on all cores: python benchmarks/decisions.py [PART ...]"""

import shutil
import sys
import tempfile

import inputs
from harness import seconds_per_member, show, tsi


def twenty_factors(members, series):
    """A year of three groups, in which each of twenty parameters acts."""
    weeks = {f"week{k}": inputs.uniform(0.8, 1.2) for k in range(16)}
    study = inputs.sobol()
    study["parameters"] |= weeks
    study["disease"]["modulation"] = {"points": [[14 * k, name] for k, name in enumerate(weeks)]}
    del study["contacts"]
    output = {"series": series, "cube": False}
    return study | {"population": {"size": 6e7}, "design": {"members": members}, "output": output}


def stored(folder, name, study):
    shutil.rmtree(store := f"{folder}/{name}.zarr", ignore_errors=True)
    return store, tsi("run", inputs.saved(folder, name, study), "-o", store).seconds


def shares(folder):
    store, _ = stored(folder, "shares", twenty_factors(100_000, ["infections"]))
    for label, what in (("", ["--metric", "infected_peak"]), (", through 365 times", ["--series", "infections"])):
        used = tsi("sensitivity", store, "--method", "shares", *what)
        show(f"shares of 20 factors from 100,000 members{label}", f"{used.seconds:.1f} s", f"{used.gigabytes:.2f} GB")
    store, _ = stored(folder, "shares", twenty_factors(1_000_000, []))
    used = tsi("sensitivity", store, "--method", "shares", "--metric", "infected_peak")
    show("the same from a million members", f"{used.seconds:.1f} s", f"{used.gigabytes:.2f} GB")


def sweep(folder):
    grid = {"response_day": {"from": 20, "to": 59, "count": 40}, "compliance": {"from": 0.3, "to": 0.78, "count": 25}}
    stored(folder, "warm", inputs.sobol() | {"design": {"members": 64}})
    _, alone = stored(folder, "million", inputs.sobol() | {"design": {"members": 1_000_000}})
    store, swept = stored(folder, "sweep", inputs.sobol() | {"design": {"members": 1000}, "sweep": grid})
    show("1,000 scenarios of 1,000 members, against a million of one", f"{swept / alone:.2f} times", f"{swept:.0f} s")
    used = tsi("decide", store, "--cost", "infected_peak + 2e7 * compliance", "--information")
    show("the value of information among them", f"{used.seconds:.1f} s", f"{used.gigabytes:.2f} GB")


def metrics(_):
    defined = {
        "winter": {"series": "hospital_new", "groups": ["75+"], "start": 60, "end": 150},
        "years": {"series": "hospital_new", "weights": (80 - inputs.AGES).tolist(), "discount": 0.035},
        "over": {"series": "hospital", "take": "days_above", "above": 3000},
        "cost": "5000 * hospital_total + 30000 * years",
    }
    study = inputs.scenarios() | {"output": {"series": [], "cube": False}}
    turns = [[seconds_per_member(study | added, 4096) for added in ({}, {"metrics": defined})] for _ in range(4)]
    without, with_metrics = map(min, zip(*turns, strict=True))
    show("four metrics of the user's, against none, keeping no series", f"{with_metrics / without:.2f} times")


with tempfile.TemporaryDirectory() as folder:
    for part in (shares, sweep, metrics):
        if len(sys.argv) == 1 or part.__name__ in sys.argv:
            part(folder)
