"""Backtests: what each forecast may know, its store, its scores and its files."""

import json
import re
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
import scoringrules
import seasons
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from seasons import date, releases, study_of
from support import ROOT, SHARED, cluster_in_process, command, needs_shared, simple

import ensemble
from ensemble import InputError, StudyWarning
from ensemble.analysis.backtests.forecasts import LEVELS
from ensemble.analysis.backtests.scores import interval_score, interval_score_parts
from ensemble.backtesting import driver
from ensemble.backtesting.tasks import flat_quantiles

pytestmark = pytest.mark.filterwarnings("ignore:the fit is approximate", "ignore:.*its counts never fall")
DAYS = [52, 59, 66]


def dated(table, folder, days=DAYS, **sections):
    return study_of(table, folder, backtest={"dates": list(map(date, days))}, **sections)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    with pytest.warns(StudyWarning, match="approximate"):
        ensemble.backtest(dated(releases(), folder), folder / "backtest.zarr", workers=1)
    return folder / "backtest.zarr"


@pytest.fixture
def tested(stored):
    return ensemble.open(stored)


def exported(backtest, folder):
    ensemble.export(backtest, folder / "forecasts.csv", overwrite=True)
    return pd.read_csv(folder / "forecasts.csv", dtype={"region": str})


def assert_same_round(first, second, day):
    xr.testing.assert_identical(*(tree[f"as_of_{date(day)}/admissions"].to_dataset() for tree in (first, second)))


@given(st.lists(st.floats(0, 1e4), min_size=23, max_size=23), st.floats(0, 2e4))
def test_the_score_is_that_of_scoringrules(values, truth):
    quantiles = np.sort(values)[None]
    pinball = 2 * scoringrules.quantile_score(truth, quantiles[0], LEVELS, backend="numpy").mean()
    intervals = scoringrules.interval_score(
        truth, quantiles[0, :11], quantiles[0, :11:-1], 2 * LEVELS[:11], backend="numpy"
    )
    by_definition = (abs(truth - quantiles[0, 11]) / 2 + intervals.ravel() @ LEVELS[:11]) / 11.5
    assert interval_score(quantiles, np.array([truth]))[0] == pytest.approx(pinball, abs=1e-6)
    assert interval_score(quantiles, np.array([truth]))[0] == pytest.approx(by_definition, abs=1e-6)
    parts = interval_score_parts(quantiles, np.array([truth]))
    assert (parts["overprediction"] > 0) == (truth < quantiles[0, 11]) or abs(truth - quantiles[0, 11]) < 1e-300


def test_the_baseline_is_a_random_walk_of_the_changes_seen():
    counts = 1000 + np.random.default_rng(1).normal(0, 10, 4000).cumsum() + 1e4
    quantiles = flat_quantiles(7.0 * np.arange(4000), counts, 7 * 3999 + np.array([7.0, 28]), 7, LEVELS)
    assert quantiles[11] == pytest.approx(counts[-1])
    assert quantiles[-2] - counts[-1] == pytest.approx([19.6, 39.2], rel=0.06)
    assert flat_quantiles(np.arange(3.0), np.array([9.0, 0, 1]), np.array([3.0]), 1, LEVELS).min() == 0


def test_changing_later_releases_changes_no_earlier_forecast(tested, tmp_path):
    table = releases()
    is_later = table["as_of"] > date(59)
    table.loc[is_later, "count"] = table.loc[is_later, "count"] * 3 // 2
    changed = ensemble.backtest(dated(table[table["as_of"] < date(90)], tmp_path), workers=2)
    assert_same_round(tested, changed, 52)
    assert_same_round(tested, changed, 59)
    with pytest.raises(AssertionError):
        assert_same_round(tested, changed, 66)


def test_forecasts_of_the_true_model_are_of_complete_counts_and_cover_them(tmp_path):
    tables = [
        ensemble.scores(ensemble.backtest(dated(releases(seed), tmp_path, [45, 66]), workers=1)) for seed in range(6)
    ]
    ours = pd.concat(tables).query("model == 'this study'").mean(numeric_only=True)
    assert 0.35 < ours["coverage_50"] < 0.65 and ours["coverage_95"] > 0.87 and ours["relative_wis"] < 0.2


def test_the_export_and_the_scores_agree_with_the_latest_release(tested, tmp_path):
    table = exported(tested, tmp_path)
    assert list(table) == ["as_of", "observation", "region", "date", "quantile", "value"]
    first = table[table["as_of"] == str(date(52))]
    assert list(first["date"].unique()) == [str(date(day)) for day in (55, 62, 69, 76)] and len(first) == 4 * 2 * 23
    truth = releases().groupby(["date", "location"])["count"].last().rename(index=str)
    errors = truth[pd.MultiIndex.from_frame(table[["date", "region"]])].to_numpy() - table["value"]
    table["loss"] = 2 * np.maximum(table["quantile"] * errors, (table["quantile"] - 1) * errors)
    for flag, column in (("by_region", "region"), ("by_date", "as_of")):
        scores = ensemble.scores(tested, **{flag: True}).query("model == 'this study'")
        assert scores["wis"].to_numpy() == pytest.approx(table.groupby(column)["loss"].mean().to_numpy())
    scores = ensemble.scores(tested, by_horizon=True)
    assert scores["horizon"].unique().tolist() == [7, 14, 21, 28]
    assert scores[["dispersion", "overprediction", "underprediction"]].sum(axis=1).to_numpy() == pytest.approx(
        scores["wis"]
    )


def counted_tasks(monkeypatch, stop_after=None):
    done = []

    def forecast(*arguments):
        if len(done) == stop_after:
            raise KeyboardInterrupt
        done.append(arguments)
        return original(*arguments)

    original = ensemble.fitting.forecasts.forecast
    monkeypatch.setattr(driver, "forecast", forecast)
    return done


def test_a_new_release_adds_only_its_own_date(tmp_path, monkeypatch):
    table = releases(weeks=range(6, 9))
    first = ensemble.backtest(study_of(table[table["as_of"] < date(66)], tmp_path), tmp_path / "b", workers=1).load()
    done = counted_tasks(monkeypatch)
    second = ensemble.backtest(study_of(table, tmp_path), tmp_path / "b", workers=1)
    assert len(done) == 2 and len(second.children) == 3
    assert_same_round(first, second, 52)
    assert ensemble.scores(second)["forecasts"][0] == 6


def test_it_resumes_from_its_last_task_and_mends_damage(tested, tmp_path, monkeypatch):
    study, path = dated(releases(), tmp_path), tmp_path / "b"
    counted_tasks(monkeypatch, stop_after=3)
    with pytest.raises(KeyboardInterrupt):
        ensemble.backtest(study, path, workers=1)
    with pytest.raises(InputError, match="is incomplete"):
        ensemble.open(path)
    assert len(ensemble.open(path, allow_incomplete=True).children) == 1 and command("status", path).exit_code == 1
    done = counted_tasks(monkeypatch)
    ensemble.backtest(study, path, workers=1)
    assert len(done) == 3 and command("status", path).exit_code == 0
    chunk = next(file for file in (path / f"as_of_{date(59)}/admissions/forecast/c").rglob("*") if file.is_file())
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(InputError, match="missing or damaged"):
        ensemble.open(path)
    mended = ensemble.backtest(study, path, workers=1)
    assert len(done) == 5
    for day in DAYS:
        assert_same_round(tested, mended, day)


def test_a_cluster_gives_the_same(tested, tmp_path):
    with cluster_in_process(workers=1, threads=2) as client:
        assert_same_round(tested, ensemble.backtest(dated(releases(), tmp_path, [59]), client=client), 59)


def test_nothing_is_overwritten_unasked(stored, store, tmp_path):
    path = shutil.copytree(stored, tmp_path / "b")
    study = dated(releases(), tmp_path)
    with pytest.raises(InputError, match=r"another study, which differs in initial\.incidence"):
        ensemble.backtest(study.update({"initial.incidence": 200}), path)
    with pytest.raises(InputError, match="was made from other data"):
        ensemble.backtest(dated(releases(seed=1), tmp_path), path)
    with pytest.raises(InputError, match="is not a backtest"):
        ensemble.backtest(study, store, overwrite=True)
    for write in (ensemble.run, ensemble.fit):
        with pytest.raises(InputError):
            write(study, path, overwrite=True)
    ensemble.backtest(dated(releases(seed=1), tmp_path, [45]), path, overwrite=True)
    assert list(xr.open_datatree(path, engine="zarr", consolidated=False).children) == [f"as_of_{date(45)}"]


def test_data_without_releases_by_age_and_as_shares(tmp_path):
    population = {"size": {"young": 1e6, "old": 5e5}}
    truth = ensemble.solve(simple(population=population)).isel(scenario=0, member=0)
    days = np.arange(1, 41)
    cases = {"x": days.repeat(2), "y": truth["infections"][days].values.ravel().round(), "group": ["young", "old"] * 40}
    positive = {
        "x": days[9::10],
        "y": (truth["removed"].values.sum(axis=1)[10:41:10] / 1.5e3).round(),
        "trials": [1000] * 4,
    }
    study = simple(
        population=population,
        parameters={"r0": {"dist": "uniform", "low": 2, "high": 3}},
        observations={
            "cases": {"series": "infections", "data": cases},
            "survey": {"series": "removed", "noise": "binomial", "data": positive},
        },
        fit={"draws": 100},
        backtest={"dates": {"from": 20, "to": 30, "every": 10}, "ahead": 10},
    ).update({"disease.r0": "r0"})
    with pytest.warns(StudyWarning, match="revisions are ignored"):
        tested = ensemble.backtest(study, workers=1)
    scores = ensemble.scores(tested, by_group=True).query("model == 'this study'")
    assert scores["forecasts"].tolist() == [20, 20, 2] and (scores["coverage_95"] == 1).all()
    medians = exported(tested, tmp_path).query("quantile == 0.5 and observation == 'survey'")
    assert medians["value"].to_numpy() == pytest.approx(positive["y"][2:] / 1000, abs=0.005)


def test_a_date_that_cannot_be_fitted_stops_no_other(tmp_path):
    table = releases(weeks=range(6, 9))
    table.loc[(table["as_of"] == date(59)) & (table["location"] == "01") & (table["date"] == date(6)), "count"] = 0
    table.loc[(table["date"] == date(6)) & (table["as_of"] != date(59)), "count"] = 0
    study = study_of(table, tmp_path, {"scale": {"points": [[0, 0], [7, 1]], "hold": True}})
    with pytest.warns(StudyWarning, match=f"{date(59)}: 02: no forecast: .*can produce"):
        tested = ensemble.backtest(study, workers=1)
    assert len(exported(tested, tmp_path).groupby(["as_of", "region"])) == 5


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"dates": {"from": 9, "to": 3}}, r"backtest\.dates\.to: is before"),
        ({"dates": {"from": 0, "to": 1e9, "every": 1}}, "past the limit"),
        ({"dates": [3]}, "no count within the study was known"),
        ({"ahead": 0}, r"backtest\.ahead"),
    ],
)
def test_faulty_dates_are_refused(section, message, tmp_path):
    with pytest.raises(InputError, match=message):
        ensemble.backtest(study_of(releases(), tmp_path, backtest=section))


def hub_of(folder):
    """FluSight's tasks, in small."""
    saturdays = [str(date(day)) for day in range(41, 140, 7)]

    def task(target, output_type, units="count", weekly=True):
        ids = {"reference_date": saturdays[1:6], "target": [target], "location": ["US", *seasons.SIZES]}
        ids |= {"horizon": [-1, 0, 1, 2, 3] if weekly else None, "target_end_date": saturdays if weekly else None}
        metadata = {"target_id": target, "target_keys": {"target": target}, "target_units": units}
        task_ids = {column: {"required": None, "optional": values} for column, values in ids.items()}
        return {"task_ids": task_ids, "output_type": output_type, "target_metadata": [metadata]}

    def listing(name, ids, **bounds):
        return {name: {"output_type_id": {"required": ids}, "value": {"type": "double", "minimum": 0} | bounds}}

    quantiles = listing("quantile", LEVELS.round(3).tolist())
    rules = {"type": "integer", "min_samples_per_task": 100, "max_samples_per_task": 100}
    samples = {"sample": {"output_type_id_params": rules, "value": {"type": "integer", "minimum": 0}}}
    categories = ["large_decrease", "decrease", "stable", "increase", "large_increase"]
    tasks = [
        task("wk inc flu hosp", quantiles | samples),
        task("wk flu hosp rate change", listing("pmf", categories, maximum=1), "rate per 100,000 population"),
        task("wk flu hosp rate", quantiles, "rate per 100,000 population"),
        task("peak inc flu hosp", quantiles, weekly=False),
        task("peak week inc flu hosp", listing("pmf", saturdays, maximum=1), weekly=False),
    ]
    rounds = [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": tasks}]
    (folder / "tasks.json").write_text(json.dumps({"rounds": rounds}))
    return folder / "tasks.json"


@pytest.fixture(scope="module")
def submitted(stored, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hub")
    targets = ["--series", "wk inc flu hosp=admissions", "--series", "wk flu hosp rate=admissions"]
    limits = ["--change-limits", "0=5,12", "--change-limits", "2=1,35", "--least-change", "10"]
    command("export", stored, "--hub", hub_of(folder), "-o", folder / "team-model", *targets, *limits)
    return folder


def test_each_round_gets_a_whole_file(tested, submitted):
    files = sorted((submitted / "team-model").iterdir())
    assert [file.name for file in files] == [f"{date(day + 3)}-team-model.csv" for day in DAYS]
    assert not ensemble.validate(files[0], hub=submitted / "tasks.json")
    rows = pd.read_csv(files[0], dtype={"location": str, "output_type_id": str})
    drawn = tested[f"as_of_{date(52)}/admissions"]["trajectories"].isel(group=0)

    def values(target, output_type, location, horizon=None):
        chosen = rows.query("target == @target and output_type == @output_type and location == @location")
        return (chosen if horizon is None else chosen[chosen["horizon"] == horizon])["value"].to_numpy()

    for horizon in (-1, 3):
        in_week = drawn.sel(day=55 + 7 * horizon)
        nation = np.quantile(in_week.sum("region"), LEVELS)
        assert values("wk inc flu hosp", "quantile", "US", horizon) == pytest.approx(nation)
        assert values("wk flu hosp rate", "quantile", "US", horizon) == pytest.approx(nation / 70)
        assert values("wk inc flu hosp", "sample", "01", horizon).tolist() == in_week[:100, 0].values.tolist()
    for horizon, limits in ((0, [5, 12]), (2, [1, 35])):
        change = (drawn.sel(day=55 + 7 * horizon) - drawn.sel(day=48)).sel(region="01") / 20
        shares = np.histogram(change, [-np.inf, -limits[1], -limits[0], *limits, np.inf])[0] / 200
        assert values("wk flu hosp rate change", "pmf", "01", horizon) == pytest.approx(shares)
    season = drawn.sel(region="02", day=slice(41, None)).values
    assert values("peak inc flu hosp", "quantile", "02") == pytest.approx(np.quantile(season.max(axis=1), LEVELS))
    assert values("peak week inc flu hosp", "pmf", "02") == pytest.approx(
        np.bincount(season.argmax(axis=1), minlength=15) / 200
    )


@pytest.mark.filterwarnings("ignore:.*runs are of its priors", "ignore:.*the optional .* is left out")
def test_a_peak_that_has_passed_is_the_one_that_was_reported(tmp_path):
    table = releases(weeks=[17])
    table.loc[(table["date"] == date(41)) & (table["location"] == "01"), "count"] = 99_999
    noise = {"noise": "negative_binomial", "dispersion": 5}
    study = study_of(table, tmp_path, noise)
    ensemble.hubverse(
        ensemble.run(study.update({"design.members": 100})),
        tmp_path / "hub.csv",
        hub=hub_of(tmp_path),
        origin_date=date(76),
        targets={"peak inc flu hosp": "admissions"},
    )
    rows = pd.read_csv(tmp_path / "hub.csv").query("target == 'peak inc flu hosp' and location == '01'")
    assert set(rows["value"]) == {99_999}


def test_other_teams_are_scored_on_the_tasks_that_all_have(tested, submitted, tmp_path):
    folder = shutil.copytree(submitted / "team-model", tmp_path / "hub/team-model")
    next(folder.glob(f"{date(55)}*")).unlink()
    for file in folder.iterdir():
        rows = pd.read_csv(file, dtype=str)
        rows.assign(value=0).to_csv(tmp_path / "hub" / file.name.replace("team", "zero"), index=False)
    with pytest.raises(InputError, match="say which of the hub's targets"):
        ensemble.scores(tested, against=tmp_path / "hub")
    scores = ensemble.scores(tested, against=tmp_path / "hub", targets={"wk inc flu hosp": "admissions"})
    scores = scores.set_index("model")
    assert scores["forecasts"].tolist() == [16] * 4
    assert scores.loc["team-model", "wis"] == pytest.approx(scores.loc["this study", "wis"])
    assert scores.loc["zero-model", "underprediction"] == scores.loc["zero-model", "wis"] > 100


def test_the_report_says_when_intervals_are_too_narrow(stored, tmp_path):
    assert command("report", stored, "-o", tmp_path / "report.html").exit_code == 0
    assert "better than a flat baseline" in (tmp_path / "report.html").read_text()
    blind = study_of(releases(), tmp_path, {"complete": None}, backtest={"dates": [date(59)]})
    ensemble.report(ensemble.backtest(blind, workers=1), tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "The intervals are too narrow" in text and "mostly too low" in text


def test_the_commands(stored, tmp_path):
    dated(releases(), tmp_path).save(tmp_path / "study.toml")
    again = command("backtest", tmp_path / "study.toml", "-o", shutil.copytree(stored, tmp_path / "b"))
    assert again.exit_code == 0 and "relative_wis" in again.stdout
    assert str(date(59)) in command("summary", stored, "--by-date", "--region", "01").stdout
    with pytest.raises(InputError, match="holds a backtest"):
        command("sensitivity", stored)


@needs_shared
def test_flusights_own_tasks(tmp_path):
    later = {"time": {"start": seasons.START, "days": 273}, "backtest": {"dates": [date(87)]}}
    tested = ensemble.backtest(study_of(releases(), tmp_path, **later), workers=1)
    hub = SHARED / "data/forecasts/flusight-tasks.json"
    with pytest.warns(StudyWarning, match="US is left out"):
        ensemble.hubverse(tested, tmp_path / "out", hub=hub, change_limits={0: (0.3, 1.7)}, model="a-b.parquet")
    rows = pd.read_parquet(tmp_path / "out/2024-11-30-a-b.parquet")
    assert rows["target"].nunique() == 4 and set(rows["output_type"]) == {"quantile", "sample", "pmf"}


@pytest.mark.parametrize(
    "fixture", sorted((ROOT / "tests/fixtures").glob("backtest-*.zip")), ids=lambda path: path.stem
)
def test_a_backtest_of_each_format_opens_whole(fixture, tmp_path):
    zipfile.ZipFile(fixture).extractall(tmp_path)
    ours = ensemble.scores(ensemble.open(tmp_path / "backtest.zarr")).iloc[0]
    assert ours["forecasts"] == 8 and ours["relative_wis"] == pytest.approx(0.01931, rel=1e-3)


def test_the_command_says_how_many_dates_are_left(stored, tmp_path):
    ensemble.Study(**json.loads(ensemble.open(stored).attrs["study"])).save(tmp_path / "study.toml")
    done = command("backtest", tmp_path / "study.toml", "-o", shutil.copytree(stored, tmp_path / "copy"))
    assert re.search(r"Forecasting from 0 dates; \d+ are done", done.stderr)
