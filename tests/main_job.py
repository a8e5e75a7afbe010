"""From counts to a report and to files, as a user does it. scripts/lowest-versions runs this by itself."""

import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import ensemble


def test_from_counts_to_answers(tmp_path):
    def tsi(command):
        program = Path(sys.executable).with_name("tsi")
        done = subprocess.run([program, *command.split()], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr

    tsi("example counts")
    study = ensemble.Study.load(tmp_path / "counts/study.toml").update({"fit.draws": 400, "design.members": 128})
    study.save(tmp_path / "study.toml")
    tsi("fit study.toml -o fit.zarr")
    tsi("run study.toml --draws fit.zarr -o run.zarr")
    fit, runs = ensemble.open(tmp_path / "fit.zarr"), ensemble.open(tmp_path / "run.zarr")
    with pytest.warns(ensemble.StudyWarning):  # that it is approximate, and ignores revisions
        backtest = ensemble.backtest(
            study.update({"fit.method": "approximate", "backtest.dates": [47]}), tmp_path / "b"
        )

    for name, results, load, answer in (
        ("fit", fit, xr.load_datatree, ensemble.summary),
        ("run", runs, xr.load_dataset, ensemble.summary),
        ("backtest", backtest, xr.load_datatree, ensemble.scores),
    ):
        results.to_netcdf(tmp_path / f"{name}.nc")
        assert answer(load(tmp_path / f"{name}.nc")).equals(answer(results))
        ensemble.report(results, tmp_path / f"{name}.html")
        assert "<img" in (tmp_path / f"{name}.html").read_text()
    ensemble.export(runs, tmp_path / "admissions.parquet", series="admissions")
    with pytest.warns(ensemble.StudyWarning, match="of a selection"):
        medians = ensemble.cube(ensemble.select(runs, "r0 > 0"), [0.5])
    assert medians.equals(ensemble.cube(xr.open_zarr(tmp_path / "run.zarr"), [0.5]))
