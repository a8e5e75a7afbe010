import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import command, gamma, simple, uniform

import ensemble
from ensemble import InputError, Study

SWEEP = {"day": [10, "2025-01-21"], "cut": {"from": 0.1, "to": 0.7, "count": 3}, "scenarios": ["lockdown"]}


def swept(sweep=SWEEP, **sections):
    base = {
        "time": {"days": 60, "start": "2025-01-01"},
        "parameters": {"r0": uniform(2, 3), "day": uniform(5, 30), "cut": 0.5, "left": 1},
        "disease": {"r0": "r0", "generation_interval": gamma(5, 4)},
        "interventions": {"lockdown": {"start": "day", "factor": "left"}},
        "scenarios": {"open": {}, "lockdown": {"interventions": ["lockdown"], "parameters": {"left": "1 - cut"}}},
        "design": {"members": 8},
        "solver": {"step": 1},
        "output": {"cube": False},
    }
    return simple(**base | {"sweep": sweep} | sections)


def test_labels_and_a_saved_study(tmp_path):
    study = swept()
    assert study.scenarios[:3] == ["open", "lockdown, day=10, cut=0.1", "lockdown, day=10, cut=0.4"]
    assert study.scenarios[-1] == "lockdown, day=2025-01-21, cut=0.7"
    study.save(tmp_path / "study.toml")
    assert Study.load(tmp_path / "study.toml").scenarios == study.scenarios
    weekly = swept({"day": {"from": datetime.date(2025, 1, 8), "to": datetime.date(2025, 1, 22), "count": 3}})
    assert weekly.scenarios[1] == "open, day=2025-01-15" and len(weekly.scenarios) == 6


def test_a_combination_is_the_scenario_with_those_parameters_on_the_same_members(tmp_path):
    stored, in_memory = ensemble.run(swept(), tmp_path / "run"), ensemble.run(swept())
    fixed = {"interventions": ["lockdown"], "parameters": {"day": 20, "cut": 0.4, "left": 0.6}}
    alone = ensemble.run(swept({}, scenarios={"alone": fixed}))
    for results in (stored, in_memory, xr.open_zarr(tmp_path / "run")):
        chosen = results.isel(scenario=((results["day"] == 20) & (results["cut"] == 0.4)).values)
        assert np.array_equal(chosen["infections"], alone["infections"])
        assert np.isnan(results["cut"][0]) and results["cut"].dims == ("scenario",)
    assert command("status", tmp_path / "run", "--verify").exit_code == 0
    grown = ensemble.run(swept(design={"members": 16}), tmp_path / "run")
    assert np.array_equal(grown["summary"][:, :8], in_memory["summary"])


def test_every_table_has_the_swept_columns(tmp_path):
    results = ensemble.run(swept(design={"members": 64}), tmp_path / "run")
    metric = {"metric": "infections_total"}
    ensemble.export(results, tmp_path / "series.csv", series="infections")
    ensemble.export(results, tmp_path / "runs.csv")
    tables = [
        ensemble.summary(results, **metric),
        ensemble.summary(results.isel(scenario=-1), series="infected"),
        ensemble.exceedance(results, "infected_peak", 1e4),
        ensemble.contrast(results, "open", **metric),
        ensemble.sensitivity(results, **metric),
        ensemble.decide(results, "infections_total * cut"),
        ensemble.conditions(results, "infections_total", above=1e5),
        pd.read_csv(tmp_path / "series.csv"),
        pd.read_csv(tmp_path / "runs.csv"),
    ]
    for table in tables:
        assert table[["day", "cut"]].iloc[-1].tolist() == [20, 0.7]
    shown = command("summary", tmp_path / "run", "--metric", "infected_peak_day").output
    assert "open" in shown and "2025-0" in shown.splitlines()[1]


def test_the_plot_is_a_line_or_a_heat_map():
    results = ensemble.run(swept())
    means = results["summary"].sel(metric="infections_total").mean("member").values[1:]
    assert np.allclose(ensemble.plots.sweep(results, "infections_total").collections[0].get_array().T.ravel(), means)
    early = results.isel(scenario=(results["day"] == 10).values)
    (line,) = ensemble.plots.sweep(early, "infections_total", above=means[1]).lines
    assert line.get_xdata().tolist() == [0.1, 0.4, 0.7] and line.get_ydata()[-1] == 0


@pytest.mark.parametrize(
    "sweep, message",
    [
        ({"cutt": [1]}, "sweep.cutt: unknown parameter 'cutt'; did you mean 'cut'"),
        ({"cut": 0.5}, "must be a list of numbers or dates"),
        ({"cut": [0.1, 0.1]}, "the same setting twice"),
        ({"cut": ["r0"]}, "must be one day or date"),
        ({"cut": [0.1], "scenarios": ["shut"]}, "unknown scenario 'shut'"),
        ({"scenarios": ["open"]}, "names no parameter"),
        ({"left": [0.1]}, "scenarios.lockdown fixes it too"),
        ({"cut": {"from": 0, "to": 1, "count": 10**12}}, "past the limit of 10,000"),
        ({name: {"from": 0, "to": 1, "count": 71} for name in ("cut", "day")}, "10,082 scenarios in all is past"),
    ],
)
def test_bad_sweeps_are_refused_by_name(sweep, message):
    with pytest.raises(InputError, match=message):
        swept(sweep)


def test_an_impossible_extreme_is_refused_before_the_run():
    with pytest.raises(InputError, match=r"must be 0 or more, but is -0.5 \(in scenario lockdown, cut=1.5\)"):
        ensemble.run(swept({"cut": {"from": 0, "to": 1.5, "count": 100}}))
