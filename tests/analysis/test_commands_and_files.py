"""The commands' options and exit statuses, the files for hubs and spreadsheets, and what the reports say."""

import datetime
import inspect
import io
import json
import logging
import shutil
import sys
import warnings
import zipfile
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
from matplotlib.figure import Figure
from support import ROOT, command, gamma, said, simple, uniform, write_study

import ensemble
from ensemble import InputError, RunError, StudyWarning
from ensemble.analysis.hubs.bands import groups_in
from ensemble.analysis.hubs.calendar import Calendar, calendar_of
from ensemble.analysis.hubs.reported import latest_trials, settled_weeks
from ensemble.analysis.hubs.targets import CATEGORIES, ChangeLimits, HubTarget
from ensemble.analysis.hubs.tasks import TargetMetadata
from ensemble.analysis.reports import answer, backtest_page, fit_page, run_page
from ensemble.analysis.reports.pages import percent
from ensemble.analysis.statistics import cubes
from ensemble.cli import display
from ensemble.cli.tables import print_table
from ensemble.status import Status
from ensemble.study.study import definition_of
from ensemble.text import rounded

pytestmark = pytest.mark.filterwarnings("ignore:the fit is approximate")
START = datetime.date(2025, 7, 20)  # a Sunday
PEOPLE = {"06": {"0-17": 2e5, "18-64": 5e5, "65+": 1e5}, "36": {"0-17": 3e4, "18-64": 9e4, "65+": 8e4}}
MEMBERS = 8


def day(number):
    return START + datetime.timedelta(number)


def regional(**sections):
    base = {
        "time": {"start": START, "days": 35},
        "population": {"size": {"regions": PEOPLE}},
        "parameters": {"r0": uniform(1.5, 4) | {"each": "region"}, "cut": uniform(0.5, 0.8)},
        "disease": {"r0": "r0", "generation_interval": gamma(3, 4)},
        "outcomes": {"hospital": {"probability": [0.01, 0.02, 0.1], "enter": gamma(4, 3), "stay": gamma(4, 1)}},
        "interventions": {"cut": {"start": 10, "factor": "cut"}},
        "scenarios": {"A": {}, "B": {"interventions": ["cut"]}},
        "design": {"members": MEMBERS},
        "solver": {"step": 1, "tolerance": 0.1},
        "output": {"cube": False},
    }
    return simple(**base | sections)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run with regions, and the stored fits and backtest. Tests must not change them."""
    folder = tmp_path_factory.mktemp("stores")
    for name, target in (("fit-3", ""), ("backtest-3", ""), ("unconverged-fit-3", "unconverged.zarr")):
        with zipfile.ZipFile(ROOT / f"tests/fixtures/{name}.zip") as archive:
            archive.extractall(folder / target)
    ensemble.run(regional(), folder / "run.zarr", workers=1)
    return folder


@pytest.fixture(scope="module")
def opened(folder):
    return {kind: ensemble.open(folder / f"{kind}.zarr").load() for kind in ("run", "fit", "backtest")}


@pytest.fixture
def runs(opened):
    return opened["run"].copy(deep=True)


@pytest.fixture
def on(opened, monkeypatch, tmp_path):
    """Give a line of `tsi` in an empty folder, in which "run", "fit" and "backtest" name stores that are open."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ensemble, "open", lambda name, allow_incomplete: opened[name])
    return lambda line: command(*line.split())


def with_status(runs, status, scenario, members):
    runs["status"].values[scenario, members] = status
    for name in ("summary", "summary_by_region", "hospital_new", "infections"):
        runs[name].values[scenario, members] = np.nan
    return runs


def table_of(done):
    return pd.read_csv(io.StringIO(done.stdout), dtype={"region": str})


# The commands


class Reached(Exception):
    """Stops a command at a function, with the arguments that it was given."""


def arguments_of(monkeypatch, home, name, action):
    signature = inspect.signature(getattr(home, name))

    def stop(*arguments, **options):
        bound = signature.bind(*arguments, **options)
        bound.apply_defaults()
        raise Reached(bound.arguments)

    monkeypatch.setattr(home, name, stop)
    with pytest.raises(Reached) as reached:
        action()
    return reached.value.args[0]


PART = " --region 36 --by-region --allow-incomplete"
IN_PART = {"region": ("36",), "by_region": True, "allow_incomplete": True}
APART = {"by_group": True, "weekly": True}
PASSED_ON = [
    ("summary run", "summary", {"quantiles": [0.05, 0.5, 0.95], "by_group": False, "weekly": False}),
    (
        "summary run --series a --metric b --quantiles 0.2,0.7 --by-group --weekly" + PART,
        "summary",
        {"series": ("a",), "metric": ("b",), "quantiles": [0.2, 0.7]} | APART | IN_PART,
    ),
    (
        "summary run --against B --series a --metric b --quantiles 0.2 --by-group --weekly" + PART,
        "contrast",
        {"against": "B", "series": ("a",), "metric": ("b",), "quantiles": [0.2]} | APART | IN_PART,
    ),
    ("summary run --exceed a=2 --over-time --by-group --weekly" + PART, "exceedance", APART | IN_PART),
    ("summary run --exceed a=2 --over-time", "exceedance", {"over_time": True, "weekly": False}),
    ("summary run --where r0>1 --where-in B --region 36", "select", {"where": "r0>1", "scenario": "B"}),
    ("summary fit --quantiles 0.2" + PART, "summary", {"quantiles": [0.2]} | IN_PART),
    ("summary fit --held-out --region 36 --by-region", "scores", {"region": ("36",), "by_region": True}),
    (
        "summary backtest --against x --against y --series T=a --location GB --by-horizon --by-group --region 01",
        "scores",
        {"against": ("x", "y"), "targets": {"T": "a"}, "location": "GB", "region": ("01",)}
        | {"by_horizon": True, "by_group": True, "by_date": False, "by_region": False},
    ),
    ("summary backtest --by-date --by-region", "scores", {"against": None, "by_date": True, "by_region": True}),
    (
        "sensitivity run --metric a --series b --method prcc --against B --factor f=x,y --drop-failed --weekly" + PART,
        "sensitivity",
        {"metric": ("a",), "series": ("b",), "method": "prcc", "against": "B", "factors": {"f": ["x", "y"]}}
        | {"drop_failed": True, "weekly": True}
        | IN_PART,
    ),
    ("sensitivity run", "sensitivity", {"method": None, "factors": None, "drop_failed": False}),
    ("decide run --cost a --region 36 --allow-incomplete", "decide", {"region": ("36",), "allow_incomplete": True}),
    ("decide run --cost a --information --factor f=x,y", "value_of_information", {"factors": {"f": ["x", "y"]}}),
    ("conditions run --exceed a=2.5", "conditions", {"metric": "a", "above": 2.5, "below": None}),
    (
        "conditions run --below a=0" + PART,
        "conditions",
        {"above": None, "below": 0, "region": "36", "allow_incomplete": True},
    ),
    (
        "report run -o a.html --against B --cost c --overwrite" + PART,
        "report",
        {"path": Path("a.html"), "against": "B", "cost": "c", "overwrite": True} | IN_PART,
    ),
    (
        "export run -o a.csv --series a --by-group --weekly --overwrite" + PART,
        "export",
        {"path": Path("a.csv"), "series": ("a",), "overwrite": True} | APART | IN_PART,
    ),
    ("export run -o a.csv --format tidy", "export", {"overwrite": False, "weekly": False}),
    (
        "export run -o a.csv --hub h --series T=a --series b --location US --location CA=06 --scenario-id X=B"
        " --origin-date 2025-07-27 --week-ending -1=2025-07-19 --samples 5 --output-type mean --column k=v"
        " --run-columns --empty-sample-id --decimals 2 --change-limits 1=0.5,3 --least-change 9 --model m --overwrite"
        + PART,
        "hubverse",
        {"hub": Path("h"), "targets": {"T": "a", "b": "b"}, "location": "US", "locations": {"CA": "06"}}
        | {"scenarios": {"X": "B"}, "origin_date": day(7), "week_ending": {-1: day(-1)}, "samples": 5}
        | {"output_types": ("mean",), "columns": {"k": "v"}, "run_columns": True, "empty_sample_id": True}
        | {"decimals": 2, "change_limits": {1: [0.5, 3]}, "least_change": 9, "model": "m", "overwrite": True}
        | IN_PART,
    ),
    ("export run -o a.csv --format hubverse", "hubverse", {"targets": None, "least_change": 0, "decimals": None}),
]


@pytest.mark.parametrize("line, function, expected", PASSED_ON, ids=[line[:40] for line, *_ in PASSED_ON])
def test_every_option_reaches_its_function(on, monkeypatch, line, function, expected):
    given = arguments_of(monkeypatch, ensemble, function, lambda: on(line))
    assert {key: given[key] for key in expected} == expected


@pytest.mark.parametrize("question", ["--cube", "--profile 0"])
def test_every_option_reaches_the_cubes(on, monkeypatch, question):
    monkeypatch.setattr(cubes, "on_day", lambda results, day: results)
    monkeypatch.setattr("ensemble.analysis.answers.answer", lambda function: function)
    given = arguments_of(
        monkeypatch, cubes, "mean_and_quantiles", lambda: on(f"summary run {question} --by-group{PART}")
    )
    assert {key: given[key] for key in IN_PART} == IN_PART and given["by_group"]


@pytest.mark.parametrize("flags, allowed", [([], False), (["--allow-incomplete"], True)])
def test_an_incomplete_store_is_opened_only_on_request(monkeypatch, flags, allowed):
    given = arguments_of(monkeypatch, ensemble, "open", lambda: command("summary", "run", *flags))
    assert given["allow_incomplete"] is allowed


@pytest.mark.parametrize(
    "line, function, scenarios",
    [
        ("summary run --scenario B", "summary", ["B"]),
        ("summary run --scenario B --against A", "contrast", ["B", "A"]),
        ("sensitivity run --scenario B --against A", "sensitivity", ["B", "A"]),
        ("report run -o a.html --scenario A --against A", "report", ["A"]),
    ],
)
def test_chosen_scenarios_come_with_their_reference(on, monkeypatch, line, function, scenarios):
    given = arguments_of(monkeypatch, ensemble, function, lambda: on(line))
    assert given["results"]["scenario"].values.tolist() == scenarios


TIDY_REFUSES = "--location=US --scenario-id=X=A --origin-date=2025-07-27 --week-ending=1=2025-08-02 --column=a=b"
TIDY_REFUSES += " --samples=0 --decimals=0 --change-limits=0=1,2 --least-change=1 --run-columns --model=m"


@pytest.mark.parametrize(
    "line, message",
    [
        ("summary run --against A --against B", "a second --against"),
        ("summary run --quantiles half", "--quantiles takes numbers"),
        ("summary run --exceed a=1 --metric b", "stand alone"),
        ("summary run --exceed a=1 --against A", "stand alone"),
        ("summary run --cube --series a", "stand alone"),
        ("summary run --cube --profile 0", "stand alone"),
        ("summary run --over-time", "need a series"),
        ("summary run --profile 0 --weekly", "need a series"),
        ("summary run --exceed a", "--exceed takes a name and a number"),
        ("summary run --scenario C", "scenario 'C'"),
        ("summary run --held-out", "holds a run, and --held-out goes with a fit; see --help"),
        ("summary run --by-date", "--by-date goes with a backtest"),
        ("summary fit --series a", "goes with a run or a backtest; run its scenarios with tsi run STUDY --draws fit"),
        ("summary backtest --weekly", "--weekly goes with a run"),
        ("summary backtest --scenario A", "--scenario goes with a run"),
        ("summary backtest --series a", "joined by ="),
        ("export fit -o a.csv", "tsi export goes with a run or a backtest"),
        ("sensitivity run --factor a=b --factor c", "--factor takes a name"),
        ("decide run --cost a --factor f=b", "goes with --information"),
        ("conditions run", "give one of"),
        ("conditions run --exceed a=1 --below a=2", "give one of"),
        ("export run -o a.csv --hub h --location US --location GB", "the whole twice"),
        ("export run -o a.csv --hub h --series T=a --series T=b", "one name twice"),
        ("export run -o a.csv --hub h --week-ending 2025-08-02", "--week-ending takes"),
        ("export run -o a.csv --hub h --change-limits 0=low", "--change-limits takes"),
        ("export run -o a.csv --hub h --format tidy", "go with --hub"),
        *((f"export run -o a.csv {flag}", "go with --hub") for flag in TIDY_REFUSES.split()),
        ("export run -o a.txt", "end the name with .csv or .parquet"),
        ("export run -o a.csv --weekly", "series"),
        ("export run -o a.csv --series infected --series r_effective", "cannot be summed over regions"),
        ("export backtest -o out --format hubverse", "need the hub's tasks.json"),
        ("report run -o a.pdf", "end the name with .html"),
        ("report fit -o a.html --cost a", "only a run has scenarios"),
        ("run s -o r --workers 1 --cluster c", "only one of"),
        ("example wave --data . --download", "either --data or --download"),
        ("example wave --mirror m", "--mirror only with --download"),
        ("example wav", "did you mean 'wave'"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(on, tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        on(line)
    assert not list(tmp_path.iterdir())


def test_each_level_to_exceed_gets_its_rows(on, runs):
    totals = runs["summary"].sel(metric="infections_total").values
    levels = [float(np.quantile(totals, share)) for share in (0.3, 0.8)]
    flags = " ".join(f"--exceed infections_total={level}" for level in levels)
    table = table_of(on(f"summary run {flags} --format csv"))
    assert table["chance"].tolist() == [chance for level in levels for chance in (totals > level).mean(axis=1)]


def test_each_region_gets_its_own_decision(on, runs):
    table = table_of(on("decide run --cost infections_total --by-region --format csv")).set_index(
        ["region", "scenario"]
    )
    means = (
        runs["summary_by_region"]
        .sel(metric="infections_total")
        .mean("member")
        .transpose("region", "scenario")
        .to_series()
    )
    assert table["expected"].to_dict() == pytest.approx(means.to_dict())


def test_a_profile_has_its_mean_and_each_quantile(results, store):
    table = table_of(command("summary", store, "--profile", 30, "--quantiles", "0.1,0.75", "--format", "csv"))
    assert table["mean"].to_numpy() == pytest.approx(ensemble.age_profile(results, 30, None).values.ravel())
    assert table["75%"].to_numpy() == pytest.approx(ensemble.age_profile(results, 30, [0.75]).values.ravel())
    assert set(table["members"]) == {200}


def test_people_see_days_as_dates_but_not_their_differences(on):
    line = "summary run --metric infected_peak_day --region 36"
    assert "2025-08-" in on(line).stdout and "±" in on(line).stdout
    assert "2025" not in on(line + " --format csv").stdout + on(line + " --against A").stdout


def test_people_see_events_on_the_day_on_which_they_happened(on):
    shown = on("summary run --series infections --scenario A").stdout
    assert str(day(34)) in shown and str(day(35)) not in shown and "event_date" not in shown


def test_tables_are_aligned_for_people_and_exact_for_programs(capsys):
    rows = [["=a\x1b", 1234.5678], ["long name", float("inf")]]
    for style in ("table", "csv"):
        print_table(["name", "x"], rows, style)
    table = ["name           x", "=a         1,235", "long name      -"]
    assert capsys.readouterr().out.splitlines() == [*table, "name,x", "'=a\x1b,1234.5678", "long name,inf"]
    print_table(["name", "x"], rows, "json")
    assert [row["x"] for row in json.loads(capsys.readouterr().out)] == [1234.5678, None]


def test_every_option_of_optimize_is_passed_on_even_if_it_is_zero(monkeypatch, tmp_path):
    flags = "--omega 0 --outcome hospital --layers a --layers b --cap hospital=9 --knots 5 --members 3 --lowest 0.2"
    line = ["optimize", write_study(tmp_path), *flags.split(), "--starts", 2, "--scenario", "closed"]
    given = arguments_of(monkeypatch, import_module("ensemble.control"), "optimize", lambda: command(*line))
    assert list(given.values())[1:] == [0, "hospital", ("a", "b"), {"hospital": 9}, 5, 3, 0.2, 2, "closed"]


@pytest.mark.parametrize("name, package", [("run", "execution"), ("fit", "fitting"), ("backtest", "backtesting")])
def test_a_driver_is_told_where_to_work(monkeypatch, tmp_path, name, package):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging, "disable", lambda _: None)
    Path("jobs.toml").write_text('kind = "slurm"\nmemory = "1GB"\nwait = 77')
    study = write_study(tmp_path)

    def given(flags):
        with monkeypatch.context() as patch:
            driver = import_module(f"ensemble.{package}.driver")
            return arguments_of(patch, driver, "drive", lambda: command(name, study, "-o", "out", *flags.split()))

    keys = ("address", "workers", "client", "overwrite", "wait")
    assert list(map(given("").get, keys)) == ["out", None, None, False, 3600]
    assert list(map(given("--workers 3 --overwrite --wait 0").get, keys)) == ["out", 3, None, True, 0]
    assert given("--scheduler scheduler.json")["client"].args == ("scheduler.json",)
    for flags, wait in (("", 77), ("--wait 5", 5)):
        on_jobs = given(f"--cluster jobs.toml {flags}")
        assert on_jobs["wait"] == on_jobs["client"].args[1] == wait


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


def test_an_interrupted_run_says_how_to_resume(monkeypatch, tmp_path):
    monkeypatch.setattr("ensemble.execution.driver.drive", raising(KeyboardInterrupt()))
    with pytest.raises(RunError, match="again to resume"):
        command("run", write_study(tmp_path), "-o", tmp_path / "run")


@pytest.mark.parametrize(
    "error, status", [(InputError("bad"), 2), (RunError("bad"), 1), (OSError("bad"), 1), (MemoryError(), 1)]
)
def test_only_bad_input_exits_with_2_and_a_warning_is_shown_once(monkeypatch, capsys, error, status):
    def work():
        for _ in range(2):
            warnings.warn(f"mind the {error!r}", StudyWarning, stacklevel=1)
        raise error

    monkeypatch.setattr("ensemble.process.configure", lambda: None)
    monkeypatch.setattr(logging.getLogger("kernels"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("kernels"), "setLevel", lambda _: None)
    monkeypatch.setattr(ensemble.cli, "tsi", work)
    with warnings.catch_warnings(), pytest.raises(SystemExit) as end:
        ensemble.cli.main()
    assert end.value.code == status
    assert capsys.readouterr().err == f"warning: mind the {error!r}\nerror: {str(error) or 'out of memory'}\n"


def test_a_run_prints_the_quantiles_of_its_solved_members_and_counts_the_failed(tmp_path):
    study = write_study(tmp_path, ("3 * risk", "25 * risk"), ("= 200", "= 16"))
    done, _ = said(command, "run", study, "-o", tmp_path / "run", "--workers", 1, "--format", "csv")
    results, _ = said(ensemble.open, tmp_path / "run")
    table = table_of(done).set_index(["scenario", "metric"])
    totals = results["summary"].sel(scenario="closed", metric="hospital_total").dropna("member").values
    assert table.loc["closed", "hospital_total"].tolist() == pytest.approx(np.quantile(totals, [0.5, 0.05, 0.95]))
    assert [name for name in table.loc["open"].index if name.endswith("_day")] == ["infected_peak_day"]
    status = command("status", tmp_path / "run", "--format", "csv")
    assert table_of(status).iloc[1].tolist() == ["closed", 16, 12, 4, 0]
    assert done.exit_code == status.exit_code == 1 and "100% done" in status.stderr and "no value" not in done.stderr


def test_status_exits_with_1_while_members_are_not_yet_run(folder, tmp_path):
    path = shutil.copytree(folder / "run.zarr", tmp_path / "run")
    whole = command("status", path, "--verify")
    assert whole.exit_code == 0 and "matches its checksum" in whole.stderr
    for file in path.glob("status/c.1.*"):
        file.unlink()
    part = command("status", path, "--format", "csv")
    assert table_of(part).to_numpy().tolist() == [["A", 8, 8, 0, 0], ["B", 8, 0, 0, 8]]
    assert part.exit_code == 1 and "50% done" in part.stderr and "checksum" not in part.stderr


def test_only_verify_finds_a_flipped_bit_and_marks_it_to_be_run_again(folder, tmp_path):
    path = shutil.copytree(folder / "run.zarr", tmp_path / "run")
    chunk = next(path.glob("infected/c.*"))
    first, *rest = chunk.read_bytes()
    chunk.write_bytes(bytes([first ^ 1, *rest]))
    assert [command("status", path, *flags).exit_code for flags in ([], ["--verify"], [])] == [0, 1, 1]


def test_a_run_takes_its_draws_from_a_fit_or_says_that_they_are_priors(folder, monkeypatch):
    monkeypatch.setattr("ensemble.execution.driver.drive", lambda study, *_, **__: sys.exit(f"{study.members} members"))
    prior = command("run", folder / "study.toml", "-o", folder / "none").output
    posterior = command("run", folder / "study.toml", "-o", folder / "none", "--draws", folder / "fit.zarr").output
    assert "of the priors" in prior and "1024 members" in prior
    assert "of the priors" not in posterior and "100 members" in posterior


@pytest.mark.parametrize("name, state, status", [("fit", "converged", 0), ("unconverged", "not converged", 1)])
def test_only_a_converged_fit_exits_with_0(folder, opened, monkeypatch, name, state, status):
    shown = command("status", folder / f"{name}.zarr", "--format", "csv")
    assert (table_of(shown)["state"][0], shown.exit_code) == (state, status)
    assert ("goes on from its checkpoint" in shown.stderr) == bool(status)
    tree = opened["fit"].copy()
    tree.attrs |= {"converged": not status, "failed": 7, "warnings": ["mind this"]}
    monkeypatch.setattr("ensemble.fitting.driver.drive", lambda *_, **__: tree)
    done = command("fit", folder / "study.toml", "-o", folder / "none", "--format", "csv")
    assert done.exit_code == status and done.stderr.endswith("warning: mind this\n")
    assert f"{state.capitalize()} after 46,753 solves. The model failed for 7 of the last 2,000." in done.stderr
    quantiles = np.quantile(tree["posterior"]["r0"], [0.05, 0.5, 0.95])
    assert table_of(done).loc[0, ["5%", "median", "95%"]].tolist() == pytest.approx(quantiles)


def test_held_out_coverages_are_given_with_their_intervals(on, opened, monkeypatch):
    scores = ensemble.scores(opened["fit"]).assign(coverage_50=0.25, coverage_90=0.75)
    monkeypatch.setattr(ensemble, "scores", lambda _: scores)
    assert "CRPS 19.82, 25% in the 50% interval, 75% in the 90%." in on("summary fit").stderr


@pytest.mark.parametrize("has_failed", [False, True])
def test_a_backtest_exits_with_1_if_a_fit_failed(folder, opened, monkeypatch, has_failed):
    monkeypatch.setattr("ensemble.backtesting.driver.drive", lambda *_, **__: opened["backtest"])
    monkeypatch.setattr("ensemble.analysis.backtests.forecasts.has_failures", lambda _: has_failed)
    with pytest.warns(StudyWarning, match="approximate"):
        done = command("backtest", folder / "study.toml", "-o", folder / "none", "--format", "csv")
    assert done.exit_code == has_failed and table_of(done)["forecasts"].tolist() == [8, 8]


def test_check_says_how_a_study_was_understood(folder, tmp_path):
    study = write_study(tmp_path, ("[disease]", 'idle = { dist = "uniform", low = 0, high = 1 }\n[disease]'))
    with pytest.warns(StudyWarning, match="nothing uses idle$"):
        rows = dict(table_of(command("check", study, "--format", "csv")).to_numpy())
    rate = 4 / 5 * (2.4 ** (1 / 4) - 1)
    assert float(rows["growth rate"].split()[0]) == pytest.approx(rate, rel=1e-4)
    assert rows["growth rate"].endswith(f"doubling in {np.log(2) / rate:.3g} days, before any intervention")
    shown = [rows["population"], rows["days"], rows["R0"]]
    assert shown == ["1,500,000", "70 from 2021-03-03", "2.4 (at the medians)"]
    assert rows["runs"].startswith("400: 200 members")
    assert "poisson; 3 counts to fit, and 1 held out" in command("check", folder / "study.toml").stdout


def test_an_examples_data_join_an_edited_copy_and_replace_nothing(tmp_path):
    copy, data = tmp_path / "flu", tmp_path / "data"
    (data / "deep").mkdir(parents=True)
    (data / "flusight-admissions.csv").write_text("counts")
    (data / "deep/locations.csv").write_text("places")
    command("example", "flu-season", copy)
    (copy / "study.toml").write_text("mine")
    assert "warning" not in command("example", "flu-season", copy, "--data", data).stderr
    assert [(copy / name).read_text() for name in ("study.toml", "locations.csv")] == ["mine", "places"]
    (data / "flusight-locations.csv").write_text("others")
    with pytest.raises(InputError, match="which differ"):
        command("example", "flu-season", copy, "--data", data)
    (data / "deep/locations.csv").unlink()
    with pytest.raises(InputError, match="would be overwritten"):
        command("example", "flu-season", copy, "--data", data)


def test_the_rate_of_a_resumed_run_counts_only_its_new_members(monkeypatch, capsys):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(display, "time", clock)
    with display.Display() as shown:
        shown.planned(1000, 200, 5000)
        clock.monotonic = lambda: 40
        shown.finished(100)
        shown.show_progress("too soon after the last line")
    lines = capsys.readouterr().err.splitlines()
    assert lines[0].startswith("Resuming: 200 done. 800 runs will write")
    assert lines[1:] == [f"300 of 1,000 runs, 2.50 a second, {end}" for end in ("0:04:40 left", "in 40.0 s.")]


# Tidy tables


def exported(results, folder, name="out.csv", write=ensemble.export, **options):
    write(results, folder / name, overwrite=True, **options)
    if name.endswith("parquet"):
        return pd.read_parquet(folder / name)
    return pd.read_csv(folder / name, dtype={"region": str, "location": str})


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_table_in_pieces_has_each_row_once_and_keeps_failed_members(runs, tmp_path, monkeypatch, name):
    monkeypatch.setattr(import_module("ensemble.analysis.export"), "ROWS", 3 * 36)
    failed = max(Status)
    table = exported(with_status(runs, failed, 1, 4), tmp_path, name, series="infections", region="36")
    expected = runs["infections"].sel(region="36").sum("group", skipna=False).values.ravel()
    np.testing.assert_allclose(table["infections"], expected)
    assert table["status"][::36].tolist() == ["solved"] * 12 + [failed.name.lower()] + ["solved"] * 3


def test_a_regional_parameter_has_a_column_or_a_row_for_each_region(runs, tmp_path):
    draws = runs["parameters"].sel(parameter="r0", region="36").values.ravel()
    table = exported(runs, tmp_path)
    assert list(table)[3:6] == ["r0[06]", "r0[36]", "cut"] and table["r0[36]"].to_numpy() == pytest.approx(draws)
    assert exported(runs, tmp_path, by_region=True).query("region == '36'")["r0"].to_numpy() == pytest.approx(draws)


def weeks_of(runs, scenario="B"):
    """Return admissions as (member, horizon from 0, region, group), for the round from 27 July."""
    return runs["hospital_new"].sel(scenario=scenario).values[:, 1:].reshape(MEMBERS, 5, 7, 2, 3).sum(axis=2)


def test_a_weekly_table_sums_each_weeks_events(runs, tmp_path):
    table = exported(runs, tmp_path, series="hospital_new", weekly=True, by_group=True, by_region=True)
    assert table.query("scenario == 'B'")["hospital_new"].to_numpy() == pytest.approx(weeks_of(runs).ravel())


def test_an_unfinished_run_is_written_only_on_request(runs, tmp_path):
    with_status(runs, Status.NOT_RUN, 0, 2)
    for write, options in ((ensemble.export, {}), (ensemble.hubverse, {"location": "US", "samples": 1})):
        with pytest.raises(InputError, match="incomplete"):
            exported(runs, tmp_path, write=write, **options)
        assert len(said(exported, runs, tmp_path, write=write, allow_incomplete=True, **options)[0])
    with pytest.raises(InputError, match="incomplete"):
        ensemble.report(runs, tmp_path / "out.html")


def test_a_backtests_table_is_of_the_chosen_region(opened, tmp_path):
    assert exported(opened["backtest"], tmp_path, region="02")["region"].tolist() == ["02"] * 4 * 23
    with pytest.raises(InputError, match="periods of its data"):
        exported(opened["backtest"], tmp_path, weekly=True)
    with pytest.raises(InputError, match="exists"):
        ensemble.export(opened["backtest"], tmp_path / "out.csv")


# Files for hubs


def must(*labels):
    return {"required": list(labels)}


def may(*labels):
    return {"optional": list(labels)}


def output(ids=None, is_required=True, **value):
    return {"output_type_id": ids or {}, "is_required": is_required, "value": {"type": "double"} | value}


def sampled(fewest, most, is_required=True, **rules):
    rules = {"type": "integer", "min_samples_per_task": fewest, "max_samples_per_task": most} | rules
    return {"sample": {"output_type_id_params": rules, "is_required": is_required, "value": {"type": "double"}}}


def task(target="inc hosp", outputs=None, metadata=(), **columns):
    usual = {"origin_date": must(str(day(7))), "scenario_id": must("B"), "target": must(target)}
    usual |= {"horizon": must(1, 2), "location": may("US")}
    about = {"target_id": target, "target_keys": {"target": target}, "time_unit": "week"} | dict(metadata)
    task_ids = {name: labels for name, labels in (usual | columns).items() if labels}
    return {"task_ids": task_ids, "output_type": outputs or {"mean": output()}, "target_metadata": [about]}


def hub_of(folder, *tasks, **keys):
    rounds = [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": tasks}]
    (folder / "tasks.json").write_text(json.dumps({"rounds": rounds} | keys))
    return folder / "tasks.json"


@pytest.fixture
def submit(runs, tmp_path):
    def write(*tasks, **options):
        targets = {tasks[0]["target_metadata"][0]["target_id"]: "hospital_new"}
        usual = {"hub": hub_of(tmp_path, *tasks), "location": "US", "targets": targets}
        return exported(runs, tmp_path, write=ensemble.hubverse, **usual | options)

    return write


def test_each_output_type_is_of_the_members_solved_in_every_scenario(runs, submit):
    with_status(runs, max(Status), 0, 1)
    totals = np.delete(weeks_of(runs), 1, axis=0)[:, 1:3].sum(axis=(2, 3))
    outputs = {"mean": output(), "median": output(), "quantile": output(must(0.9, 0.2))} | sampled(2, 50)
    with pytest.warns(StudyWarning):
        values = submit(task(outputs=outputs), run_columns=True).groupby("output_type")
    expected = {"mean": totals.mean(axis=0), "median": np.median(totals, axis=0), "sample": totals}
    for name, numbers in (expected | {"quantile": np.quantile(totals, [0.9, 0.2], axis=0)}).items():
        assert values.get_group(name)["value"].to_numpy() == pytest.approx(numbers.ravel())
    assert values.get_group("sample")["run_grouping"][::2].tolist() == [1, 3, 4, 5, 6, 7, 8]
    assert values.get_group("mean")["run_grouping"].isna().all()


def test_a_hubs_quantile_that_the_members_are_too_few_for_is_warned_of(submit):
    with pytest.warns(StudyWarning, match="8 members are too few for the quantile 1%.*500 would do"):
        submit(task(outputs={"quantile": output(must(0.01))}, horizon=must(1)))


def test_a_cdf_includes_its_point_and_keeps_its_decimals(runs, submit):
    runs["hospital_new"].values[:] = np.arange(MEMBERS)[:, None, None, None]  # so 42 times that in a week
    table = submit(task(outputs={"cdf": output(must(0, 83, 84))}, horizon=must(1)), decimals=0)
    assert table["value"].tolist() == [1 / 8, 2 / 8, 3 / 8]


def test_sums_and_peaks_start_at_horizon_1(runs, submit):
    runs["hospital_new"].values[:] = np.r_[0, np.repeat([9, 1, 3, 2, 8], 7)][:, None, None] / 42
    table = submit(task("cum hosp", horizon=must(0, 2, 3)), task("peak size hosp", horizon=None))
    assert table["value"].tolist() == pytest.approx([0, 4, 6, 3])
    season = {"pmf": output(must(*(str(day(number)) for number in (13, 20, 27))))}
    assert submit(task("peak week hosp", season, horizon=None))["value"].tolist() == [0, 1, 0]


def test_a_rate_is_of_the_people_in_its_location_and_band_and_is_not_rounded(runs, submit, monkeypatch):
    monkeypatch.setattr("ensemble.analysis.hubs.rows.BUDGET", 1)
    columns = {"location": may("US", "06", "36"), "age_group": must("18-130"), "horizon": must(2)}
    table = submit(task(metadata={"target_units": "per 10k people"}, **columns), decimals=0)
    counts = weeks_of(runs)[:, 2, :, 1:].sum(axis=-1).mean(axis=0)
    rates = {"US": counts.sum() / 77, "06": counts[0] / 60, "36": counts[1] / 17}
    assert dict(table[["location", "value"]].to_numpy()) == pytest.approx(rates)


def test_a_target_without_weeks_is_taken_on_the_origin_date(runs, submit):
    table = submit(task("S0", horizon=None), targets={"S0": "susceptible"})
    assert table["value"].item() == pytest.approx(runs["susceptible"].values[1, :, 7].sum() / MEMBERS, rel=1e-12)


def test_counts_are_rounded_to_the_nearest(runs, submit, tmp_path):
    runs["hospital_new"].values[:] = 2.678 / 42
    assert submit(task(), decimals=2)["value"].tolist() == [2.68] * 2
    assert submit(task("hosp pct"), decimals=0)["value"].tolist() == pytest.approx([2.678] * 2)
    assert submit(task(outputs={"mean": output(maximum=2.67799)}))["value"].tolist() == [2.67799] * 2
    whole = submit(task(outputs={"mean": output(type="integer")}, flag=must(True)), name="out.parquet")
    assert whole["value"].tolist() == [3, 3] and whole["flag"].tolist() == ["true"] * 2
    schema = pyarrow.parquet.read_schema(tmp_path / "out.parquet")
    types = [str(schema.field(name).type) for name in ("origin_date", "horizon", "location", "value")]
    assert types == ["date32[day]", "int32", "string", "int32"]


def test_only_the_output_types_and_columns_that_are_asked_for_are_written(submit):
    outputs = {"mean": output(is_required=False), "median": output(is_required=False)}
    wanted = task(outputs=outputs | sampled(9, 20, is_required=False), strain=may("H1", "H3"))
    assert set(submit(wanted, columns={"strain": "H1"})["output_type"]) == {"mean", "median"}
    table = submit(wanted, columns={"strain": "h3"}, output_types="median")
    assert set(table["output_type"]) == {"median"} and set(table["strain"]) == {"H3"}


def test_samples_take_the_hubs_ids_or_short_ones(submit):
    listed = submit(task(outputs={"sample": output(must(11, 12) | may(13))}))
    assert listed["output_type_id"].tolist() == [11, 11, 12, 12, 13, 13]
    short = submit(task(outputs=sampled(8, 8, type="character", max_length=1, compound_taskid_set=["horizon"])))
    assert sorted(short["output_type_id"]) == list("123456789abcdefg")


def test_a_scenario_that_is_written_twice_is_warned_of(submit):
    with pytest.warns(StudyWarning, match="the scenario B is written as each of A, B"):
        table = submit(task(scenario_id=must("A", "B")), scenarios={"A": "B"})
    assert table["value"][:2].tolist() == table["value"][2:].tolist()


@pytest.mark.parametrize(
    "wanted, options, message",
    [
        (task(), {"samples": 0}, "samples must be 1 or more"),
        (task(), {"decimals": -1}, "decimals from 0 to 15"),
        (task(), {"decimals": 16}, "decimals from 0 to 15"),
        (task(), {"model": "m"}, "names a backtest's files"),
        (task(), {"output_types": "mode"}, "output type 'mode'"),
        (task(), {"columns": {"strain": "H1"}}, "column 'strain'"),
        (task(), {"scenarios": {"C": "A"}}, "scenario 'C'"),
        (task(), {"locations": {"US": "99"}}, "region '99'"),
        (task(), {"week_ending": {1: day(13), 2: day(20)}}, "takes one horizon"),
        (task(), {"least_change": -1}, "0 or more"),
        *((task(), {"change_limits": bad}, "two rising") for bad in ({0: [2, 1]}, {-1: [1, 2]}, {0: [1, 2, 3]})),
        (task(location=may("06", "36")), {"location": "06"}, "cannot name their sum"),
        (task(scenario_id=None), {}, "has no scenarios; choose one of A, B"),
        (task(scenario_id=may("C")), {}, "some scenario_id of C"),
        (task(strain=may("H1", "H3")), {}, "give --column strain=VALUE"),
        (task(strain=must("H1", "H3")), {}, "no such dimension"),
        (task(horizon=must(4, 5)), {}, "horizon 5: the study must run from 2025-08-17 to 2025-08-31"),
        (task(horizon=may(5, 6)), {}, "horizon 5: "),
        (task(horizon=must(1.5)), {}, "not a whole number of weeks"),
        (task(code=must(2**31)), {}, "32-bit"),
        (task(horizon=None), {}, "which has no horizons"),
        (task(metadata={"time_unit": "day"}), {}, "only weeks are written"),
        (task("R"), {"targets": {"R": "r_effective"}}, "summed"),
        (task("cum hosp", origin_date=must(str(day(-7))), horizon=must(2)), {}, "horizon 1: "),
        (task(outputs=sampled(9, 20)), {}, "9 to 20 samples: 8 members are solved"),
        (task(outputs=sampled(1, 20, is_required=False)), {"samples": 9}, "1 to 20 samples"),
        (task(outputs={"mean": output(), "median": output()}), {"output_types": "mean"}, "median: add it"),
        (task(outputs={"pmf": output(must(1, 2))}), {}, "not among the forms"),
        (task(outputs={"quantile": output(must(50))}), {}, "not a number from 0 to 1"),
        (task(outputs={"cdf": output()}), {}, "lists no output_type_id"),
        (task(outputs={"mean": output(minimum=0, maximum=2)}), {}, "must be from 0 to 2"),
        (task("hosp change", {"pmf": output(must(*CATEGORIES))}), {}, "give --change-limits"),
        (task("hosp change", {"pmf": output(must(*CATEGORIES))}), {"change_limits": {1: [1, 2]}}, "(?s)n 2: .*n -1: "),
        (task("hosp change", {"pmf": output(must(*CATEGORIES))}), {"change_limits": {3: [1, 2]}}, "no change at"),
        (task(), {"hub": None, "decimals": 0, "run_columns": True}, "run_columns, decimals: needs the hub's"),
        (task(), {"hub": None, "location": None}, "needs --location"),
        (task(), {"hub": None, "samples": 9}, "from 1 to 8"),
        (task(), {"hub": None, "samples": 0}, "from 1 to 8"),
        (task(), {"hub": None, "origin_date": day(29)}, "no whole week"),
        (task(), {"hub": None, "targets": "r_effective", "by_region": True}, "cannot be summed over regions"),
    ],
)
def test_what_a_hub_cannot_be_given_is_refused(submit, tmp_path, wanted, options, message):
    with pytest.raises(InputError, match=message):
        submit(wanted, **options)
    assert [path.name for path in tmp_path.iterdir()] == ["tasks.json"]


def test_without_a_hub_samples_are_the_first_members_solved_in_every_scenario(runs, submit):
    with_status(runs, max(Status), 0, 1)
    table, messages = said(submit, task("cum hosp"), hub=None, samples=2, origin_date=day(28))
    rows = table.query("scenario_id == 'B' and age_group == 'all'")
    assert rows[["horizon", "output_type_id"]].to_numpy().tolist() == [[1, 1], [1, 3]]
    assert rows["value"].to_numpy() == pytest.approx(weeks_of(runs)[[0, 2], 4].sum(axis=(1, 2)))
    assert any("reads as a cumulative target" in message for message in messages)


@pytest.mark.parametrize("options", [{}, {"hub": None, "samples": 1}])
def test_a_hubs_file_is_not_replaced_unasked(runs, tmp_path, options):
    (tmp_path / "out.csv").write_text("mine")
    usual = {"hub": hub_of(tmp_path, task()), "location": "US", "targets": {"inc hosp": "hospital_new"}}
    with pytest.raises(InputError, match="exists"):
        ensemble.hubverse(runs, tmp_path / "out.csv", **usual | options)
    assert (tmp_path / "out.csv").read_text() == "mine"


def test_a_backtests_files_are_named_by_round_and_model(opened, tmp_path):
    rounds = may("2024-11-02", "2024-11-09")
    hub = hub_of(tmp_path, task(origin_date=rounds, scenario_id=None, location=may("01", "02")))

    def write(name="out", **options):
        ensemble.hubverse(opened["backtest"], tmp_path / name, hub=hub, **{"model": "a-b.parquet"} | options)

    write()
    write(overwrite=True)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["2024-11-02-a-b.parquet"]
    for options, message in [
        ({}, "exists; choose another folder"),
        ({"name": "out.csv"}, "name a folder"),
        ({"model": "a/b"}, "a name like team-model"),
        ({"origin_date": datetime.date(2024, 11, 9)}, "no round from 2024-11-09"),
    ]:
        with pytest.raises(InputError, match=message):
            write(**options)


def test_a_change_on_a_limit_is_in_the_larger_category():
    changes = np.array([-12, -11, -4, -3, 0, 3, 4, 11, 12])[:, None, None]
    for least, expected in ((0, "011222334"), (4, "011222334"), (5, "012222234")):
        categories = ChangeLimits({0: [0, 0], 1: [2, 6]}, least).categories(changes, [1], np.array([0.5]))
        assert "".join(map(str, categories.ravel())) == expected


def test_a_targets_name_and_units_say_what_it_is():
    forms = {"Cumulative deaths": "cumulative", "wk inc hosp": "weekly", "peak timing": "peak time"}
    forms |= {"peak inc hosp": "peak size", "rate change": "change", "cucumber": "weekly"}
    assert {name: HubTarget(name, "").form for name in forms} == forms
    rates = {"rate per 100,000 population": 1e5, "Per 100k": 1e5, "per 1 000": 1e3, "count": None, "per week": None}
    assert {units: TargetMetadata(target_id="", target_units=units).people_in_rate for units in rates} == rates


def test_an_age_of_120_opens_a_band():
    groups = ["0-17", "18-64", "65+"]
    assert groups_in("65-120", groups) == {"65+"} and groups_in("Total", groups) == set(groups)
    assert groups_in("65-119", groups) == groups_in("1-17", groups) == groups_in("0-18", groups) == set()


def test_a_calendar_that_is_open_is_american_and_is_warned_of_on_a_weekday():
    saturdays = [day(number) for number in range(-1, 42, 7)]
    for origin, last_day, is_warned in ((6, 13, False), (7, 13, False), (8, 20, True)):
        calendar, messages = said(calendar_of, "hub", day(origin), [], [1, 2], saturdays, {})
        assert calendar.last_day(1) == day(last_day) and bool(messages) == is_warned
    assert "US hubs; give --week-ending 1=2025-08-09" in messages[0]


def observed(data, **keys):
    return definition_of(regional(observations={"seen": {"series": "hospital_new", "data": data} | keys})).spec


def test_a_week_is_settled_if_it_is_old_and_every_day_of_it_is_reported(file):
    rows = [f"{day(n)},{region},{count}" for n in range(28) for region, count in (("06", 1), ("36", 10))]
    rows.remove(f"{day(9)},36,10")
    spec = observed(file("\n".join(["date,place,n", *rows]), x="date", y="n", region="place"))
    for region, expected in (("06", [7, 7, 7, np.nan]), (None, [77, np.nan, 77, np.nan])):
        weeks = settled_weeks(spec, "seen", Calendar(day(34)), region, range(-4, 0))
        np.testing.assert_array_equal(weeks.ravel(), expected)


def test_a_proportion_is_of_the_latest_trials(file):
    rows = f"date,place,n,of\n{day(1)},06,1,50\n{day(1)},36,1,60\n{day(2)},06,1,20\n{day(2)},36,1,30"
    spec = observed(file(rows, x="date", y="n", region="place", trials="of"), noise="binomial", series="infected")
    assert [latest_trials(spec, "seen", region).item() for region in ("06", "36", None)] == [20, 30, 50]


# Checking a file


def faults(folder, wanted, rows, **keys):
    lines = [f"{day(7)},B,inc hosp,US,{row}" for row in rows.split()]
    heading = "origin_date,scenario_id,target,location,horizon,output_type,output_type_id,value"
    (folder / "their.csv").write_text("\n".join([heading, *lines]))
    return ensemble.validate(folder / "their.csv", hub=hub_of(folder, *wanted, **keys))


BOUNDED = {"mean": output(minimum=1, maximum=5)}
PMF = {"pmf": output(must("a", "b"))}


@pytest.mark.parametrize(
    "outputs, rows, expected",
    [
        (BOUNDED, "1,mean,,1 2.0,mean,NA,5", []),
        (BOUNDED, "1,mean,,1 2,mean,,5.5", ["row 2: the value 5.5 is above the hub's maximum of 5"]),
        (BOUNDED, "1,mean,,0.5 2,mean,,0", ["row 1, and 1 more rows: the value 0.5 is below the hub's minimum of 1"]),
        ({"mean": output()}, "1,mean,,inf", ["row 1: its value is missing, or is no number"]),
        (BOUNDED, "1,mean,,2 1,mean,,3", ["row 2: repeats an earlier row"]),
        (BOUNDED, "1,mean,,2 1,mode,,3", ["row 2: output_type mode is not among the hub's: mean"]),
        ({"quantile": output(must(0.5) | may(0.1))}, "1,quantile,0.50,2 1,quantile,0.1,1 2,quantile,0.5,0", []),
        ({"quantile": output(must(0.1, 0.5))}, "1,quantile,0.1,2 1,quantile,0.5,2", []),
        ({"cdf": output(must(10, 9))}, "1,cdf,10,0.2 1,cdf,9,0.3", ["row 1: the cdf falls at 10"]),
        ({"cdf": output(must("z", "a"))}, "1,cdf,a,0.2 1,cdf,z,0.3", ["row 1: the cdf falls at a"]),
        (PMF, "1,pmf,a,0.5 1,pmf,b,0.50000001 2,pmf,a,1 2,pmf,b,0", []),
        (PMF, "1,pmf,a,1 1,pmf,b,1e-7", ["row 1, and 1 more rows: its pmf sums to 1.0000001, and not to 1"]),
        (sampled(2, 2, max_length=2), "1,sample,10,1 1,sample,11,1", []),
        (sampled(1, 2, max_length=2), "1,sample,100,1", ["row 1: its id is longer than max_length, 2"]),
        (sampled(1, 2), "1,sample,1.5,1", ["row 1: a sample's id is not a whole number"]),
        (sampled(1, 2, compound_taskid_set=["horizon"]), "1,sample,1,1 2,sample,1,1", []),
    ],
)
def test_each_rule_holds_up_to_its_limit(tmp_path, outputs, rows, expected):
    assert faults(tmp_path, [task(outputs=outputs, horizon=may(1, 2))], rows) == expected


def test_a_target_may_be_absent_unless_both_it_and_an_output_type_are_required(tmp_path):
    optional = task("peak"), task("cum", {"mean": output(is_required=False)})
    optional[0]["task_ids"]["target"] = may("peak")
    found = faults(tmp_path, [task(), *optional, task("deaths")], "1,mean,,1 2,mean,,1")
    assert found == ["it lacks the required target deaths as mean"]


def test_a_file_is_held_to_the_round_that_it_names(tmp_path):
    later = task(origin_date=must(str(day(14))), horizon=must(1))
    rounds = [{"round_id_from_variable": True, "round_id": "origin_date", "model_tasks": [t]} for t in (task(), later)]
    for found in (faults(tmp_path, [], "1,mean,,1", rounds=rounds), faults(tmp_path, [task(), later], "1,mean,,1")):
        assert len(found) == 1 and found[0].startswith("it lacks the required horizon 2 for")


def test_a_declared_type_of_ids_is_written_and_checked(runs, tmp_path):
    wanted = task(outputs={"quantile": output(must(0.5))})
    hub = hub_of(tmp_path, wanted, output_type_id_datatype="character")
    ensemble.hubverse(runs, tmp_path / "out.parquet", hub=hub, location="US", targets={"inc hosp": "hospital_new"})
    found = ensemble.validate(tmp_path / "out.parquet", hub=hub_of(tmp_path, wanted))
    assert found == ["the column output_type_id is character, and the hub's is double"]


def test_files_that_cannot_be_checked_are_refused(tmp_path):
    (tmp_path / "twice.csv").write_text("a,a\n1,2")
    for name, message in (("twice.csv", "two columns of one name"), ("none.csv", "cannot be read")):
        with pytest.raises(InputError, match=message):
            ensemble.validate(tmp_path / name, hub=hub_of(tmp_path, task()))
    with pytest.raises(InputError, match="has no 'rounds'"):
        faults(tmp_path, [], "", rounds=[])


# Reports


@pytest.fixture
def undrawn(monkeypatch):
    """Make each of a page's plots a caption with the function that would draw it."""
    for module in (run_page, fit_page, backtest_page):
        monkeypatch.setattr(module, "plot_image", lambda caption, draw, **_: (caption, draw))


@pytest.fixture
def page_of(monkeypatch, undrawn):
    def make(results, **options):
        pages = []
        monkeypatch.setattr("ensemble.analysis.reports.report.write_page", lambda _, make, *__: pages.append(make()))
        ensemble.report(results, "unwritten.html", **options)
        return pages[0]

    return make


def drawn(image):
    image[1](ax=(ax := Figure().subplots()))
    return ax


def estimate(values, show=rounded):
    median, low, high = map(show, np.quantile(values, [0.5, 0.05, 0.95]))
    return median, f"{low} to {high}"


def test_a_report_gives_the_chosen_regions_outcomes_and_contrasts(runs, page_of):
    page = page_of(runs, region="36", against="B")
    free, cut = runs["summary_by_region"].sel(metric="hospital_total", region="36").values
    outcomes = dict(page.outcomes())
    assert outcomes["hospital_total"] == [estimate(free), estimate(cut)]
    assert outcomes["infected_peak_day"][0][0].startswith("2025-08-")
    contrast = [estimate(cut - free), estimate(1 - free / cut, percent), ("0%", "")]
    assert ("A", "hospital_total", contrast) in page.contrasts()
    assert [caption for caption, _ in page.fans()] == ["infections", "hospital", "infected", "r_effective"]
    assert page.outbreaks()[0] == "400"


def test_a_report_ranks_regions_by_their_rates(runs, page_of):
    runs["summary_by_region"].loc[{"metric": "hospital_total", "region": "06"}] = [[800], [400]]
    runs["summary_by_region"].loc[{"metric": "hospital_total", "region": "36"}] = [[400], [20]]
    page = page_of(runs)
    metric, rows = page.region_ranking
    rates = [(region, [median for median, _ in cells]) for region, cells in rows]
    assert metric == "hospital_total" and rates == [("36", ["200", "10"]), ("06", ["100", "50"])]
    assert [panel.name for panel in page.region_panels()] == ["36", "06"]
    assert "r_effective" not in dict(page.fans())


def test_a_report_counts_the_members_that_it_leaves_out(runs, page_of):
    assert dict(page_of(runs).facts())["Failed members"] == "none"
    with pytest.warns(StudyWarning):
        page = page_of(with_status(runs, max(Status), 1, [2, 5]))
    assert [line.split(" (")[0] for line in page.unsolved()] == ["B: 2 of 8 left out"]


def sentences_on(runs, totals, cost=None):
    chosen = runs.copy(deep=True)
    chosen["summary"].loc[{"metric": "hospital_total"}] = np.array(totals)
    return " ".join(answer.Answer(chosen, "hospital_total", cost, "A").sentences())


@pytest.mark.filterwarnings("ignore:PRCC may mislead")
def test_the_answer_says_which_scenario_is_best_and_how_surely(runs):
    free = 100.0 + 10 * np.arange(8)
    clear = sentences_on(runs, [free, free - 50 + np.arange(8) % 2])
    assert clear.startswith("Under “A”, hospital total is about 135 (90% interval 104 to 166). Under “B”")
    assert "The best scenario is “B”" in clear and "in 100% of the draws. That leaves out what the measures" in clear
    close = sentences_on(runs, [free, free + np.array([9, 9, 9, -20, 9, 9, -20, 9])], cost="hospital_total")
    assert "The best scenario is “A”" in close and "in 75% of the draws. These runs cannot tell it from “B”." in close
    assert "leaves out" not in close
    assert "The scenarios do not differ in hospital total." in sentences_on(runs, [free, free])
    with pytest.raises(InputError, match="nonsense"):
        sentences_on(runs, [free, free], cost="nonsense")


def test_the_answer_names_the_largest_shares_and_the_most_valuable_parameter(runs, monkeypatch):
    shares = {"parameter": list("abcde"), "index": "shapley", "value": [0.1, 0.5, 0.06, 0.3, 0.04]}
    monkeypatch.setattr(answer, "sensitivity", lambda *_, **__: pd.DataFrame(shares))
    for everything, low, ending in (
        (9, 1, "would save 9 on average, and knowing b alone would save 5."),
        (9, 0, "would save 9 on average, but no single one would clearly change the choice."),
        (0, 0, "Nothing that could be learnt would change the choice."),
    ):
        values = {"parameter": ["a", "b", answer.ALL], "value": [2, 5, everything], "low": [1, low, 0], "high": 10}
        monkeypatch.setattr(answer, "value_of_information", lambda *_, values=values, **__: pd.DataFrame(values))
        text = " ".join(answer.Answer(runs, "hospital_total", "infections_total", "A").sentences())
        assert "infections total, by share of the variance, is b (50%), d (30%) and a (10%)." in text
        assert text.endswith(ending)


def test_the_decision_is_by_the_cost_and_says_when_it_is_dear(runs, monkeypatch):
    free, cut = runs["summary"].sel(metric="infections_total").values
    decision = answer.Answer(runs, "hospital_total", "infections_total", "A")
    rows = [[name, cost, chance, regret] for name, cost, _, chance, regret in decision.choices()]
    assert rows[0] == ["B", rounded(cut.mean()), "100%", "0"]
    assert rows[1] == ["A", rounded(free.mean()), "0%", rounded((free - cut).mean())]
    box = pd.DataFrame([{"parameter": "r0", "low": 3, "high": 4, "density": 0.8, "coverage": 0.6}])
    monkeypatch.setattr(answer, "conditions", lambda *_, above, **__: box)
    opening = f"Under “B”, one draw in ten costs more than {rounded(np.quantile(cut, 0.9))}."
    assert decision.when_it_is_dear() == f"{opening} Where r0 is from 3 to 4, 80% do, and those are 60% of them all."


def test_a_fits_report_tells_fitted_data_from_held_out(opened, page_of):
    fit = opened["fit"]
    page = page_of(fit)
    assert page.scores() == [["cases", "1", "19.82", "100%", "100%"]]
    assert dict(page.facts())["Failed solves"] == "0 of the last 2,000" and "Members" not in dict(page.facts())
    headings, rows = page.parameters()
    assert float(rows[0][headings.index("mean")]) == pytest.approx(fit["posterior"]["r0"].mean().item(), abs=1e-3)
    _, fitted, held_out = drawn(*page.data_plots()).lines
    assert list(fitted.get_ydata()) == [50, 110, 240] and list(held_out.get_ydata()) == [520]
    ax, quantiles = drawn(*page.curves()), fit["fitted"]["r_effective"].values
    assert ax.lines[0].get_ydata() == pytest.approx(quantiles[2])
    for band, edges in zip(ax.collections, (quantiles[[0, 4]], quantiles[[1, 3]]), strict=True):
        assert set(band.get_paths()[0].vertices[:, 1]) == set(edges.ravel())


def test_a_backtests_report_is_of_the_chosen_region(opened, page_of, tmp_path):
    backtest = opened["backtest"]
    page = page_of(backtest, region="02")
    ours = ensemble.scores(backtest, region="02").iloc[0]
    headings, rows = page.scores()
    shown = dict(zip(headings, rows[0], strict=True))
    for heading, key in (("WIS", "wis"), ("Too high", "overprediction"), ("Too low", "underprediction")):
        assert float(shown[heading]) == pytest.approx(ours[key], rel=1e-3)
    assert shown["In the 50%"] == percent(ours["coverage_50"]) and page.span() == "2024-10-30 to 2024-10-30"
    assert [row[0] for row in page.scores("horizon")[1]] == ["7", "14", "21", "28"]
    (panel,) = page.region_panels()
    ax, levels = drawn(*panel.images), exported(backtest, tmp_path, region="02")["value"].to_numpy().reshape(4, 23)
    assert ax.lines[0].get_ydata() == pytest.approx(levels[:, 11])
    for band, edges in zip(ax.collections, (levels[:, [1, 21]], levels[:, [6, 16]]), strict=True):
        assert np.unique(band.get_paths()[0].vertices[:, 1]) == pytest.approx(np.unique(edges))


@pytest.mark.parametrize(
    "scores, present, absent",
    [
        ({}, "25% better than a flat baseline. The intervals held about as often as they promised: 90% of", "mostly"),
        ({"relative_wis": 1.4}, "40% worse", "better"),
        ({"coverage_95": 0.89}, "too narrow: only 89% of the counts fell in their 95% intervals, and 70% in", "wider"),
        ({"coverage_50": 0.71}, "wider than they need be", "narrow"),
        ({"overprediction": 4.1}, "mostly too high", "too low"),
        ({"underprediction": 8.1}, "mostly too low", "too high"),
        ({"overprediction": 5, "dispersion": 5}, "made on 1 dates", "mostly"),
    ],
)
def test_a_backtests_verdict_turns_at_its_limits(opened, page_of, monkeypatch, scores, present, absent):
    row = {"model": "this study", "observation": "admissions", "forecasts": 8, "relative_wis": 0.75, "dispersion": 1}
    row |= {"coverage_95": 0.9, "coverage_50": 0.7, "overprediction": 4, "underprediction": 2}
    monkeypatch.setattr(backtest_page, "score_table", lambda *_: pd.DataFrame([row | scores]))
    text = " ".join(page_of(opened["backtest"]).answer())
    assert present in text and absent not in text and text.endswith("this many dates say little.")


def test_a_share_is_shown_to_a_tenth_of_a_percent():
    assert list(map(percent, [0.12345, 1, -1e-9, np.nan])) == ["12.3%", "100%", "0%", "-"]
