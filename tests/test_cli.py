"""The `tsi` command: its exit statuses, its messages and its tables."""

import io
import json
import os
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
from support import command, tsi, until, write_study

from ensemble import InputError


@pytest.mark.parametrize(
    "change, message", [(("[initial]", "[inital]"), "did you mean 'initial'"), (("days = 70", "days = "), "line 4")]
)
def test_a_bad_study_exits_with_2_and_one_line(change, message, tmp_path):
    failed = tsi("run", write_study(tmp_path, change), "-o", tmp_path / "run")
    assert failed.returncode == 2 and message in failed.stderr and "study.toml" in failed.stderr
    assert failed.stderr.count("\n") == 1 and not (tmp_path / "run").exists()


def test_failed_members_exit_with_1_and_a_reason(tmp_path):
    for arguments in (["run", write_study(tmp_path, ("3 * risk", "25 * risk")), "-o"], ["status"]):
        done = tsi(*arguments, tmp_path / "run")
        assert done.returncode == 1 and "outcomes.hospital.probability: must be between 0 and 1" in done.stderr


@pytest.mark.filterwarnings("ignore:PRCC may mislead")
@pytest.mark.parametrize(
    "arguments, columns",
    [
        ("sensitivity", "scenario,output,parameter,index,value,low,high"),
        ("summary --against open", "scenario,output,measure,statistic,value,mc_error,members"),
        (
            "summary --series infected --by-group --scenario open",
            "scenario,output,time,date,group,statistic,value,mc_error,members",
        ),
        ("summary --exceed hospital=5000", "scenario,output,threshold,chance,mc_error,members"),
        ("summary --profile 30", "scenario,tau,date,time,mean,5%,50%,95%,members"),
    ],
)
def test_tables_in_every_format(store, arguments, columns):
    table, text, records = (
        command(*arguments.split(), store, "--format", style).stdout for style in ("table", "csv", "json")
    )
    frame = pd.read_csv(io.StringIO(text))
    assert sorted(frame) == sorted(columns.split(",")) and table.startswith("scenario")
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(records)), frame)


def test_report_export_and_optimize(store, tmp_path):
    assert command("report", store, "-o", tmp_path / "report.html").exit_code == 0
    assert not command(
        "export", store, "-o", tmp_path / "hub.csv", "--format", "hubverse", "--location", "GB"
    ).exit_code
    for flag in ("--samples", "--decimals"):
        refused = tsi("export", store, "-o", tmp_path / "tidy.csv", flag, "0")
        assert refused.returncode == 2
        assert "go with --hub" in refused.stderr
    assert set(pd.read_csv(tmp_path / "hub.csv")["target"]) == {"infections", "hospital_new"}
    control = command(
        "optimize", write_study(tmp_path), "--omega", 0.01, "--knots", 5, "--members", 4, "--cap", "hospital=9000"
    )
    assert len(tomllib.loads(control.stdout)["interventions"]["control"]["factor"]["points"]) == 5


def test_help_loads_nothing_heavy():
    code = "import sys, ensemble.cli; sys.exit(bool({'numpy', 'pydantic', 'rich'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_starting_a_run_loads_no_library_of_tables():
    code = "import sys, ensemble.store.claims; sys.exit(bool({'xarray', 'pandas'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_table_after_a_run_is_rounded_and_repeats_nothing(tmp_path):
    study = write_study(tmp_path, ('stay = { dist = "exponential", mean = 4 }', ""), ("= 200", "= 8"))
    rows = [line.split() for line in tsi("run", study, "-o", tmp_path / "run").stdout.splitlines()[1:]]
    assert {row[1] for row in rows} == {"infections_total", "infected_peak", "infected_peak_day", "hospital_total"}
    numbers = [cell for row in rows if row[1] != "infected_peak_day" for cell in row[2:]]
    assert all(len(cell.replace(",", "").replace(".", "").strip("0")) <= 3 for cell in numbers)


def test_a_first_run_says_that_it_is_compiling(start, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    running = start("tsi", "run", write_study(tmp_path), "-o", tmp_path / "run", env=environment)
    until(lambda: "Compiling" in running.log.read_text())
    assert running.poll() is None


@pytest.mark.parametrize("repeated", [["--draws", "a", "--draws=b"], ["-o", "b"], ["--workers", "1", "--workers", "2"]])
def test_an_option_that_takes_one_value_is_refused_a_second(repeated, tmp_path):
    with pytest.raises(InputError, match=r"--\w+ is given 2 times, and takes one value"):
        command("run", write_study(tmp_path), "--output", tmp_path / "run", *repeated)


@pytest.mark.parametrize("when", ["press()", "atexit.register(press)", "threading._register_atexit(press)"])
def test_a_late_ctrl_c_shows_no_traceback(when):
    setup = "import atexit, signal, threading, ensemble.process as process; process.configure()"
    code = f"{setup}; press = lambda: signal.raise_signal(signal.SIGINT); {when}"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == ""
