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
import pytest
from support import ROOT, command, gamma, said, simple, uniform, write_study

import ensemble
from ensemble import InputError, RunError, StudyWarning
from ensemble.cli import display
from ensemble.cli.tables import print_table
from ensemble.status import Status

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
    ("summary run --cube --by-group" + PART, "cube", {"by_group": True} | IN_PART),
    ("summary run --profile 0 --by-group" + PART, "age_profile", {"by_group": True} | IN_PART),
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
    shutil.rmtree(path / "status/c/1")
    part = command("status", path, "--format", "csv")
    assert table_of(part).to_numpy().tolist() == [["A", 8, 8, 0, 0], ["B", 8, 0, 0, 8]]
    assert part.exit_code == 1 and "50% done" in part.stderr and "checksum" not in part.stderr


def test_only_verify_finds_a_flipped_bit_and_marks_it_to_be_run_again(folder, tmp_path):
    path = shutil.copytree(folder / "run.zarr", tmp_path / "run")
    chunk = next(file for file in (path / "infected/c").rglob("*") if file.is_file())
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
