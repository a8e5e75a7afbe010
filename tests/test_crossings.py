"""Faults that were found where fits, backtests and answers meet the other features, each with its right value."""

import datetime
import json
import shutil
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import dates
from matplotlib.figure import Figure
from support import ROOT, command, said, uniform

import ensemble
from ensemble import InputError, Study, StudyWarning
from ensemble.store.storage import Folder

pytestmark = pytest.mark.filterwarnings("ignore:the fit is approximate", "ignore:.*has no releases")

START = datetime.date(2024, 9, 1)
TWO_REGIONS = {"population.size": {"all": None, "regions": {"01": 1e6, "02": 2e6}}, "parameters.r0.each": "region"}
BASE = Study(
    time={"start": START, "days": 84},
    population={"size": 1e6},
    parameters={"r0": uniform(1.1, 1.6)},
    disease={"r0": "r0", "generation_interval": {"dist": "gamma", "mean": 4, "sd": 2}},
    initial={"incidence": 100},
    output={"cube": False},
)


def with_counts(changes=None, truth=None, ends=range(7, 85, 7), **observation):
    """Return the base study with some changes, and with the counts that it gives at some true values."""
    observation = {"series": "infections", "period": 7} | observation
    study = BASE.update(changes or {})
    is_uneven = observation["period"] == "since_last"
    drawing = study.update({"observations.seen": observation | ({"period": 1} if is_uneven else {})})
    counts = ensemble.solve(drawing, truth or {}, series="seen")["seen"].isel(scenario=0, member=0, drop=True)
    counts = (
        counts.cumsum("time").sel(time=[ends[0] - 1, *ends]).diff("time") if is_uneven else counts.sel(time=list(ends))
    )
    rows = counts.to_dataframe().reset_index()
    data = {"x": [START + datetime.timedelta(time - 1) for time in rows["time"]], "y": rows["seen"].tolist()}
    data |= {"region": rows["region"].tolist()} if "region" in rows else {}
    quick = {"fit": {"method": "approximate", "draws": 200}, "backtest.dates": [49]}
    return study.update(quick | {"observations.seen": observation | {"data": data}})


@pytest.fixture(scope="module")
def weekly():
    return with_counts(truth={"r0": 1.25})


def medians(backtest):
    return next(iter(backtest.children.values()))["seen"]["forecast"].sel(quantile=0.5).values.ravel()


def hub(folder, horizons):
    ids = {"reference_date": ["2024-10-26"], "target": ["inc hosp"], "location": ["US", "01", "02"]}
    task = {
        "task_ids": {key: {"required": None, "optional": labels} for key, labels in ids.items()},
        "output_type": {
            "quantile": {"output_type_id": {"required": [0.5]}, "value": {"type": "double"}, "is_required": True}
        },
        "target_metadata": [{"target_id": "inc hosp", "target_keys": {"target": "inc hosp"}, "time_unit": "week"}],
    }
    task["task_ids"]["horizon"] = {"required": horizons, "optional": None}
    rounds = [{"round_id": "reference_date", "round_id_from_variable": True, "model_tasks": [task]}]
    (folder / "tasks.json").write_text(json.dumps({"rounds": rounds}))
    return {"hub": folder / "tasks.json", "targets": {"inc hosp": "seen"}, "location": "US"}


@pytest.mark.parametrize("name", ["dist", "travellers", "data"])
def test_prior_left_out(name):
    changes = {"parameters.cut": uniform(0, 0.8), f"interventions.{name}": {"factor": "1 - cut", "start": 35}}
    fit = ensemble.fit(with_counts(changes, {"r0": 1.4, "cut": 0.2}), workers=1)
    assert ensemble.summary(fit)["mean"].tolist() == pytest.approx([1.4, 0.2], abs=0.005)


def test_name_by_region_crash():
    def total(name):
        curb = {"start": 10, "factor": {"regions": {"01": 0.5, "02": 0.8}}}
        return ensemble.solve(BASE.update(TWO_REGIONS | {f"interventions.{name}": curb}))["summary"].values

    assert np.array_equal(total("dist"), total("distancing"))


def test_baseline_trials():
    study = with_counts(noise="binomial", scale=5, trials=1000)
    in_column = study.update({"observations.seen.trials": None, "observations.seen.data.trials": [1000] * 12})
    scores = ensemble.scores(ensemble.backtest(study, workers=1))
    pd.testing.assert_frame_equal(scores, ensemble.scores(ensemble.backtest(in_column, workers=1)))
    assert scores["wis"].max() < 0.2


def test_uneven_periods(tmp_path):
    workdays = [end for end in range(2, 84) if (START + datetime.timedelta(end - 1)).weekday() < 5]
    steady = {"parameters.r0": uniform(0.9, 1.3), "initial.incidence": 1000, "population.size": 1e9}
    study = with_counts(steady, {"r0": 1}, workdays, period="since_last").update(backtest={"dates": [43], "ahead": 14})
    backtest = ensemble.backtest(study, tmp_path / "a", workers=1)
    assert ensemble.scores(backtest)["forecasts"].tolist() == [10, 10]
    forecast = backtest["as_of_2024-10-14/seen"].to_dataset().sel(quantile=0.5, horizon=[1, 7])  # Tuesday, Monday
    for model in ("forecast", "baseline"):
        assert forecast[model].values.ravel() == pytest.approx([1000, 3000], rel=0.06)

    data = study.to_dict()["observations"]["seen"]["data"]
    so_far = {key: column[:31] for key, column in data.items() if key != "dated"}
    ensemble.backtest(study.update({"observations.seen.data": so_far}), tmp_path / "b", workers=1)
    with pytest.warns(StudyWarning, match="2 forecasts are not scored"):
        assert ensemble.scores(ensemble.backtest(study, tmp_path / "b", workers=1))["forecasts"].tolist() == [8, 8]


def test_shares_summed(tmp_path):
    soon = {"dist": "gamma", "mean": 1, "sd": 0.5}
    share = {"series": "ill_new", "among": "any_new", "noise": "normal", "sd": 1e-5}
    changes = {
        "outcomes": {
            "ill": {"probability": {"regions": {"01": 0.6, "02": 0.2}}, "enter": soon},
            "any": {"enter": soon},
        },
        "observations": {"share": share, "weekly": share | {"period": 7}},
        "metrics.last_share": {"series": "share", "take": "last"},
        "design.members": 4,
    }
    runs = ensemble.run(BASE.update(TWO_REGIONS).update(changes))
    table = ensemble.summary(runs, series="share").query("time == 84 and statistic == 'mean'")
    assert table.set_index("region")["value"].to_dict() == pytest.approx({"01": 0.6, "02": 0.2}, abs=1e-4)
    last = runs.isel(time=-1).sum(["region", "group"])
    assert runs["summary"].sel(metric="last_share").values == pytest.approx(last["ill_new"] / last["any_new"], abs=1e-4)
    with pytest.raises(InputError, match="cannot be summed over regions"):
        ensemble.plots.fan(runs, "share")
    with pytest.raises(InputError, match="cannot be summed over regions"):
        ensemble.hubverse(runs, tmp_path / "shares.csv", targets="weekly", location="US")


def test_backtest_sees_curves(weekly):
    def cautions(measure):
        return " ".join(said(ensemble.backtest, weekly.update({"interventions.mob": measure}), workers=1)[1])

    assert "interventions.mob.factor: has days after 2024-10-20" in cautions({"factor": {"points": [[0, 1], [56, 1]]}})
    assert "interventions.mob: has days after" in cautions({"factor": 0.5, "start": 56})
    assert "has days after" not in cautions({"factor": {"points": [[0, 1], [49, 1]]}, "end": 49})


@pytest.mark.parametrize("complete", [{"points": [[0, 0.5], [14, 1]]}, "min(0.5 + tau / 28, 1)"])
def test_complete_on_final(weekly, complete):
    late = weekly.update({"observations.seen.complete": complete})
    assert medians(ensemble.backtest(late, workers=1)) == pytest.approx(medians(ensemble.backtest(weekly, workers=1)))
    fit = ensemble.fit(late.update({"fit.as_of": 49}), workers=1)
    assert float(fit["posterior"]["r0"].mean()) == pytest.approx(1.25, abs=0.005)


def test_approximate_converged(weekly, tmp_path):
    fit = ensemble.fit(weekly, tmp_path / "a", workers=1)
    status = command("status", tmp_path / "a")
    assert status.exit_code == 0 and status.stdout.split()[-1] == "approximate"
    for use in (
        lambda: ensemble.run(weekly, draws=fit),
        lambda: ensemble.summary(fit),
        lambda: ensemble.compare([fit, fit]),
    ):
        assert any("the fit is approximate" in message for message in said(use)[1])


def test_backtest_overwrite(weekly, tmp_path):
    good = ensemble.backtest(weekly, tmp_path, workers=1).load()
    with pytest.raises(InputError, match=r"initial\.incidence"):
        ensemble.backtest(weekly.update({"initial.incidence": "-r0"}), tmp_path, workers=1, overwrite=True)
    xr.testing.assert_identical(ensemble.open(tmp_path), good)


def test_backtest_since(weekly):
    forecast = medians(ensemble.backtest(weekly.update({"fit.since": 20}), workers=1))
    assert forecast == pytest.approx(weekly.to_dict()["observations"]["seen"]["data"]["y"][7:11], rel=0.05)


def test_backtest_longer_study(weekly, tmp_path):
    ensemble.backtest(weekly, tmp_path / "a", workers=1)
    longer = weekly.update({"time.days": 200})
    with pytest.warns(StudyWarning, match="2024-10-20: the forecast was made while the study ended earlier"):
        backtest = ensemble.backtest(longer, tmp_path / "a", workers=1)
    with pytest.raises(InputError, match="horizon 12: the forecast was made while the study ended earlier"):
        ensemble.hubverse(backtest, tmp_path / "out", **hub(tmp_path, [1, 12]))
    shutil.rmtree(tmp_path / "a/as_of_2024-10-20")  # as the message says
    ensemble.hubverse(ensemble.backtest(longer, tmp_path / "a", workers=1), tmp_path / "out", **hub(tmp_path, [1, 12]))
    assert set(pd.read_csv(tmp_path / "out/2024-10-26-out.csv")["horizon"]) == {1, 12}


def test_backtest_budget(weekly, tmp_path):
    exact = weekly.update(fit={"method": None, "budget": 5000})
    with pytest.warns(StudyWarning, match="Raise fit.budget"):
        ensemble.backtest(exact, tmp_path, workers=1)
    assert (
        ensemble.backtest(exact.update({"fit.budget": 500_000}), tmp_path)["as_of_2024-10-20"].attrs["warnings"] == []
    )
    written = (tmp_path / "as_of_2024-10-20/zarr.json").stat().st_mtime_ns
    ensemble.backtest(exact.update({"fit.budget": 600_000}), tmp_path)
    assert (tmp_path / "as_of_2024-10-20/zarr.json").stat().st_mtime_ns == written


def test_hub_drops_failed_region(tmp_path):
    study = with_counts(TWO_REGIONS).update({"initial.incidence": {"regions": {"01": 100, "02": 0}}})
    backtest = said(ensemble.backtest, study, workers=1)[0]
    with pytest.warns(StudyWarning, match="leaves out some locations: .*") as caught:
        ensemble.hubverse(backtest, tmp_path / "out", **hub(tmp_path, [1, 2]))
    assert "02 has no forecast" in str(caught[0].message) and "US would lack 02" in str(caught[0].message)


def test_backtest_overwrite_resume(weekly, tmp_path, monkeypatch):
    study = weekly.update({"backtest.dates": [35, 42, 49]})
    ensemble.backtest(weekly.update({"initial.incidence": 90}), tmp_path, workers=1)
    write, written = Folder.write, []

    def dying_once(folder, key, *parts):
        written.append(key)
        if key == "as_of_2024-10-20/zarr.json" and written.count(key) == 1:
            raise KeyboardInterrupt
        write(folder, key, *parts)

    monkeypatch.setattr(Folder, "write", dying_once)
    with pytest.raises(KeyboardInterrupt):
        ensemble.backtest(study, tmp_path, workers=1, overwrite=True)
    for times in (1, 2):  # once it is whole, the flag discards it again
        ensemble.backtest(study, tmp_path, workers=1, overwrite=True)
        assert written.count("as_of_2024-10-06/zarr.json") == times


def test_backtest_root_damaged(weekly, tmp_path):
    study, root = weekly.update({"backtest.dates": [42, 49]}), tmp_path / "zarr.json"
    scores = ensemble.scores(ensemble.backtest(study, tmp_path, workers=1))
    for damaged in ("", root.read_text().replace('"as_of_2024-10-13", ', "")):
        root.write_text(damaged)
        with pytest.raises(InputError, match=r"zarr\.json is damaged"):
            ensemble.open(tmp_path)
        with pytest.raises(InputError, match="another study"):
            ensemble.backtest(study.update({"initial.incidence": 90}), tmp_path, workers=1)
        pd.testing.assert_frame_equal(ensemble.scores(ensemble.backtest(study, tmp_path, workers=1)), scores)


def test_a_date_that_an_unsealed_root_has_lost_is_seen(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/backtest-3.zip").extractall(tmp_path)
    root = next(tmp_path.glob("*/as_of_*")).parent / "zarr.json"
    metadata = json.loads(root.read_text())
    del metadata["attributes"]["rounds"][0]
    root.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="damaged"):
        ensemble.open(root.parent)


def test_shares_memory():
    walks = {
        "population.size": {"all": None, "regions": {f"r{number}": 1e6 for number in range(120)}},
        "parameters": {"r0": 1.2, "drift": {"dist": "walk", "every": 1, "sd": 0.02, "each": "region"}},
        "disease.modulation": "exp(drift)",
        "time.days": 30,
        "design.members": 64,
        "output.series": [],
    }
    runs = ensemble.run(BASE.update(walks))
    tracemalloc.start()
    table = said(ensemble.sensitivity, runs, metric="infections_total", method="shares")[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3600**2 and table["value"].between(0, 1).all()  # less than one matrix of all the knots


@pytest.mark.parametrize(
    "measure, series",
    [
        ({"factor": 0.9, "when": {"series": "infected", "above": 1e4}}, "extra_active"),
        ({"efficacy": 0.5, "coverage": {"points": [[0, 0], [60, 0.01]]}}, "protected"),
    ],
)
def test_regional_fit_output(measure, series):
    changes = {"interventions.extra": measure | {"regions": ["01"]}, "output.series": ["infections", series]}
    fit = said(ensemble.fit, with_counts(TWO_REGIONS | changes), workers=1)[0]
    assert fit["posterior"]["r0"].mean(["chain", "draw"]).values == pytest.approx([1.35, 1.35], abs=0.005)


def test_conditions_travel():
    changes = {
        "time.days": 40,
        "initial.incidence": {"regions": {"01": 100, "02": 0}},
        "mobility.travellers": [[0, 0], [8e4, 0]],
        "output.series": [],
        "design.members": 256,
    }
    runs = ensemble.run(BASE.update(TWO_REGIONS).update(changes))
    level = float(runs["summary_by_region"].sel(metric="infections_total", region="02").quantile(0.7))
    limits = ensemble.conditions(runs, "infections_total", above=level, region="02").set_index("parameter")
    assert limits.index.tolist() == ["r0[01]", "r0[02]"]  # the source matters, and so does the region itself
    r0 = runs["parameters"].sel(parameter="r0").isel(scenario=0).transpose("member", "region").values
    is_above = runs["summary_by_region"].sel(metric="infections_total", region="02").values[0] > level
    assert is_above[(r0 >= limits["low"].values).all(axis=1)].mean() > 0.8  # against 0.3 of all members
    with pytest.warns(StudyWarning, match="the other regions, which are joined"):
        ensemble.sensitivity(runs, metric="infections_total", region="02")


def test_conditions_replicates():
    idle = {f"parameters.idle{number}": uniform(0, 1) for number in range(6)}
    study = BASE.update(idle | {"time.days": 20, "output.series": [], "noise.replicates": 50})
    study = study.update(design={"members": 20, "method": "random", "seed": 5})
    with pytest.raises(InputError, match="has 20 draws to use, and this needs 50"):
        ensemble.conditions(ensemble.run(study), "infections_total", above=4000)
    runs = ensemble.run(study.update({"design.members": 80}))
    assert ensemble.conditions(runs, "infections_total", above=4000)["parameter"].tolist() == ["r0"]


def test_backtest_netcdf_one_date(weekly, tmp_path):
    backtest = ensemble.backtest(weekly, workers=1)
    backtest.to_netcdf(tmp_path / "a.nc")
    pd.testing.assert_frame_equal(ensemble.scores(xr.load_datatree(tmp_path / "a.nc")), ensemble.scores(backtest))


@pytest.mark.parametrize("series, day", [("infections_from_part", 14), ("seen", 14), ("infected", 15)])
def test_plot_day_late(series, day):
    changes = {"time.days": 14, "immunity.part": {"initial": 0.3}, "observations.seen.series": "infections"}
    runs = ensemble.run(BASE.update(changes | {"design.members": 16}))
    indices = said(ensemble.sensitivity, runs, series=series)[0]
    for ax in (
        ensemble.plots.indices_over_time(indices, ax=Figure().add_subplot()),
        ensemble.plots.fan(runs, series, ax=Figure().add_subplot()),
        ensemble.plots.trajectories(runs, series, ax=Figure().add_subplot()),
    ):
        assert dates.num2date(ax.lines[0].get_xdata()[-1]).date() == datetime.date(2024, 9, day)


def test_a_day_is_later_and_is_not_averted(results):
    table = ensemble.contrast(results, "open", metric=["infected_peak_day", "infected_peak"])
    measures = table.groupby("output")["measure"].agg(set)
    assert measures["infected_peak_day"] == {"days_later", "chance_lower"}
    assert measures["infected_peak"] == {"averted", "averted_share", "chance_lower"}
    days = results["summary"].sel(metric="infected_peak_day").mean("member")
    later = table.query("measure == 'days_later' and statistic == 'mean'")["value"].item()
    assert later == pytest.approx(float(days.sel(scenario="closed") - days.sel(scenario="open")))
