"""The bundled studies, and the data that some of them fetch."""

import datetime
import hashlib
import runpy
import threading
import tomllib
import warnings
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
import rdata
from support import ROOT, SHARED, command, needs_shared

import ensemble
from ensemble import InputError, RunError, Study
from ensemble.cli.examples import downloaded

EXAMPLES = ROOT / "ensemble/examples"
WHOLE = sorted(
    path.parent.name for path in EXAMPLES.glob("*/study.toml") if not (path.parent / "sources.toml").exists()
)


@pytest.mark.parametrize("name", WHOLE)
def test_each_is_listed_copied_and_sound(name, tmp_path):
    assert name in command("example").stdout and command("example", name, tmp_path).exit_code == 0
    assert "growth rate" in command("check", tmp_path / "study.toml").stdout
    (tmp_path / "study.toml").write_text("mine")
    with pytest.raises(InputError, match="overwritten"):
        command("example", name, tmp_path)


def test_the_bundled_counts_follow_their_script():
    means = runpy.run_path(str(ROOT / "scripts/example_counts.py"))["expected"]().to_numpy()
    counts = pd.read_csv(EXAMPLES / "counts/admissions.csv", comment="#", index_col=0).to_numpy()
    assert np.std((counts - means) / np.sqrt(means + means**2 / 60)) == pytest.approx(1, abs=0.2)


@pytest.fixture
def server(tmp_path):
    (tmp_path / "served").mkdir()
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")) as running:
        threading.Thread(target=running.serve_forever, args=[0.02]).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def publish(folder, sources, source, data):
    path = folder / "served" / sources["repository"] / sources["commit"] / source["path"]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def test_a_download_is_held_to_its_checksum(server, tmp_path):
    source = {"path": "data/counts.csv", "sha256": hashlib.sha256(b"1,2").hexdigest()}
    sources = {"repository": "team/model", "commit": "abc", "files": [source]}
    with pytest.raises(RunError, match="failed"):
        downloaded(sources, server)
    publish(tmp_path, sources, source, b"1,2")
    assert downloaded(sources, server) == {"counts.csv": b"1,2"}
    publish(tmp_path, sources, source, b"1,3")
    with pytest.raises(RunError, match="is not the published file"):
        downloaded(sources, server)


def test_a_download_without_a_checksum_is_held_to_its_columns(server, tmp_path):
    source = {"path": "counts.csv", "columns": ["date", "value"]}
    sources = {"repository": "team/model", "commit": "abc", "files": [source]}
    publish(tmp_path, sources, source, b'"date",value,more\n')
    assert list(downloaded(sources, server)) == ["counts.csv"]
    publish(tmp_path, sources, source, b"<html>Sign in</html>")
    with pytest.raises(RunError, match="has no column date"):
        downloaded(sources, server)


@pytest.mark.parametrize("published", ["counts.rds", "counts.parquet"])
def test_a_download_in_another_format_is_saved_as_csv(server, tmp_path, published):
    table = pd.DataFrame({"area": pd.Series(["Kent, east", "Devon"], dtype=object), "cases": [3.5, 4.0]})
    (rdata.write_rds if published.endswith(".rds") else lambda path, rows: rows.to_parquet(path))(tmp_path / "x", table)
    source = {"path": published, "saved_as": "counts.csv", "columns": ["area", "cases"]}
    sources = {"repository": "team/model", "commit": "abc", "files": [source]}
    publish(tmp_path, sources, source, (tmp_path / "x").read_bytes())
    assert downloaded(sources, server) == {"counts.csv": b'area,cases\n"Kent, east",3.5\nDevon,4.0\n'}
    publish(tmp_path, sources, source, (tmp_path / "x").read_bytes()[:40])
    with pytest.raises(InputError, match="not a readable table"):
        downloaded(sources, server)


def test_nothing_is_downloaded_unasked(tmp_path, monkeypatch):
    monkeypatch.setattr("ensemble.cli.examples.downloaded", None)
    assert "add --download" in command("example", "flu-season", tmp_path).stderr
    with pytest.raises(InputError, match="has no data_rtm"):
        command("example", "england-2020", tmp_path / "england", "--data", tmp_path)


@needs_shared
def test_flu_season_from_a_download_to_a_hubs_file(server, tmp_path):
    sources = tomllib.loads((EXAMPLES / "flu-season/sources.toml").read_text())
    for source in sources["files"]:
        publish(tmp_path, sources, source, (SHARED / "data/hub" / source["also_named"]).read_bytes())
    command("example", "flu-season", tmp_path / "flu", "--download", "--mirror", server)
    sections = tomllib.loads((tmp_path / "flu/study.toml").read_text())
    sections["population"]["regions"], sections["fit"]["draws"] = ["06", "50"], 300
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path / "flu")
        fit = ensemble.fit(study := Study(**sections))
    assert ensemble.scores(fit)["coverage_90"].item() > 0.8
    scenarios = dict(zip((f"{letter}-2024-11-01" for letter in "ABC"), study.scenarios, strict=True))
    options = {"hub": tmp_path / "flu/tasks.json", "targets": {"inc hosp": "admissions"}, "scenarios": scenarios}
    ensemble.hubverse(ensemble.run(study, draws=fit), tmp_path / "hub.csv", **options)
    totals = pd.read_csv(tmp_path / "hub.csv").query("output_type == 'sample'").groupby("scenario_id")["value"].sum()
    assert totals.iloc[1] < totals.iloc[0] < totals.iloc[2]


@needs_shared
def test_england_in_one_region(tmp_path, monkeypatch):
    warnings.filterwarnings("ignore", ".*far outside the fitted bands")  # three of London's days are
    warnings.filterwarnings("ignore", "the fit is approximate")
    warnings.filterwarnings("ignore", "parameters.*its prior's")  # as the README says
    command("example", "england-2020", tmp_path, "--data", SHARED / "data")
    monkeypatch.chdir(tmp_path)
    sections = tomllib.loads((tmp_path / "study.toml").read_text()) | {"design": {}}
    sections["fit"] = {"draws": 200, "method": "approximate"}
    sections["population"]["regions"] = ["london"]
    runs = ensemble.run(study := Study(**sections), draws=ensemble.fit(study))
    actual, earlier, later = runs["summary"].sel(metric="hospital_deaths_total").median("member").values
    rows = pd.read_csv("data_rtm.csv").query("region == 'london' and date < '2020-08-01'")
    assert earlier < actual < later and actual == pytest.approx(rows.filter(regex=r"^death_\d").sum().sum(), rel=0.05)


def in_some_regions(name, data, folder, monkeypatch, regions):
    """Return an example's sections, cut down to some regions."""
    warnings.filterwarnings("ignore", "the fit is approximate")
    command("example", name, folder, "--data", SHARED / "data" / data)
    monkeypatch.chdir(folder)
    sections = tomllib.loads((folder / "study.toml").read_text())
    sections["population"]["regions"] = regions
    return sections


@needs_shared
def test_alpha_in_three_areas(tmp_path, monkeypatch):
    warnings.filterwarnings("ignore", ".*far outside the fitted bands")  # the shares level off in January
    sections = in_some_regions("alpha", "observed", tmp_path, monkeypatch, ["Devon", "Dorset", "Lincolnshire"])
    assert 1.49 < ensemble.fit(Study(**sections), workers=1)["posterior"]["advantage"].mean() < 1.87


@needs_shared
def test_flu_forecast_on_one_day(tmp_path, monkeypatch):
    sections = in_some_regions("flu-forecast", "forecasts", tmp_path, monkeypatch, ["06", "36", "48"])
    study = Study(**sections, backtest={"dates": [datetime.date(2024, 12, 11)]})
    assert ensemble.scores(ensemble.backtest(study, workers=1))["relative_wis"].iloc[0] < 1


@needs_shared
def test_rsv_season_gives_the_hubs_doses(tmp_path, monkeypatch):
    sections = in_some_regions("rsv-season", "hub", tmp_path, monkeypatch, ["06", "27", "US"])
    metrics = ensemble.solve(Study(**sections))["summary_by_region"].sel(region="US").isel(member=0)
    doses = pd.read_csv("infant-doses.csv").query("abbreviation == 'US'").groupby("Scenario")["Weekly_doses"].sum()
    assert metrics.sel(metric="immunised", scenario=["A", "C"]).values == pytest.approx(doses.values, rel=0.1)
    a, b, c, d, e = metrics.sel(metric="hospital_total").values
    assert a < min(b, c) and max(b, c) < d < e
