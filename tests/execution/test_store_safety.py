"""A store never passes off one run's numbers as another's, and no upgrade or second driver harms it."""

import csv
import io
import json
import os
import shutil
import zipfile

import pytest
import xarray as xr
from support import ROOT, assert_same_results, simple, tsi, uniform, write_study

import ensemble
from ensemble import InputError, Study, StudyWarning
from ensemble.execution import task
from ensemble.model.grid import Plan
from ensemble.store.layout import Layout
from ensemble.store.storage import Folder
from ensemble.study.study import definition_of


def edit(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def test_results_of_an_overwritten_store_say_so(tmp_path):
    first = ensemble.run(simple(), tmp_path / "run")
    plain, loaded = xr.open_zarr(tmp_path / "run"), xr.open_zarr(tmp_path / "run").load()
    ensemble.run(simple(initial={"incidence": 1}), tmp_path / "run", overwrite=True)
    for use in (
        first["infections"].load,
        lambda: ensemble.summary(first),
        lambda: ensemble.summary(plain.isel(scenario=0)),
    ):
        with pytest.raises(InputError, match="was overwritten"):
            use()
    assert ensemble.summary(loaded)["value"][0] == pytest.approx(float(ensemble.solve(simple())["infections"].sum()))


def test_results_outlive_an_extension(store, results, tmp_path):
    before = ensemble.open(shutil.copytree(store, tmp_path / "run"))
    ensemble.run(Study.load(write_study(tmp_path, ("= 200", "= 210"))), tmp_path / "run")
    xr.testing.assert_equal(before, results)


@pytest.mark.parametrize("name", ["run[1].zarr", "a::b.zarr", "run*.zarr"])
def test_a_path_is_never_a_pattern(name, tmp_path):
    other = ensemble.run(simple(), tmp_path / "run1.zarr")
    for incidence in (1, 2):
        results = ensemble.run(simple(initial={"incidence": incidence}), tmp_path / name, overwrite=True)
    assert results["infected"].equals(ensemble.solve(simple(initial={"incidence": 2}))["infected"])
    assert other["infected"].equals(ensemble.solve(simple())["infected"])


def test_chunks_that_another_run_left_do_not_count(store, tmp_path, monkeypatch):
    shutil.copytree(store, tmp_path / "run")
    study = Study.load(write_study(tmp_path, ("factor = 0.5", "factor = 0.4")))
    ensemble.run(study, tmp_path / "fresh")
    monkeypatch.setattr(Folder, "remove", lambda *_: None)
    ensemble.run(study, tmp_path / "run", overwrite=True)
    assert_same_results(tmp_path / "run", tmp_path / "fresh")
    shutil.copy(store / "summary/c.1.0.0", tmp_path / "run/summary/c.1.0.0")
    assert "summary/c.1.0.0" in tsi("status", tmp_path / "run", "--verify").stderr


def test_every_chunk_is_synced_before_the_status_that_vouches_for_it(tmp_path, monkeypatch):
    synced, fsync, replace = set(), os.fsync, os.replace

    def checking(source, target):
        if "/status/c." in target:
            files = [path for path in (tmp_path / "run").glob("*/c.0.0.*") if path.is_file()]
            assert files and {path.stat().st_ino for file in files for path in (file, file.parent)} <= synced
        replace(source, target)

    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), synced.add(os.fstat(file).st_ino)))
    monkeypatch.setattr(os, "replace", checking)
    assert not ensemble.run(simple(), tmp_path / "run")["status"].any()


@pytest.mark.parametrize("key", ["infected/zarr.json", "zarr.json"])
def test_verify_checks_the_metadata(store, tmp_path, key):
    def swap(data):
        array = data["consolidated_metadata"]["metadata"]["infected"] if key == "zarr.json" else data
        array["codecs"][0]["configuration"]["endian"] = "big"

    edit(shutil.copytree(store, tmp_path / "run") / key, swap)
    verified = tsi("status", tmp_path / "run", "--verify")
    assert verified.returncode == 1 and f"damaged: {key}" in verified.stderr
    ensemble.run(Study.load(write_study(tmp_path)), tmp_path / "run")
    assert_same_results(store, tmp_path / "run")
    edit(tmp_path / "run/zarr.json", lambda data: data["attributes"].update(step=0.5))
    with pytest.raises(InputError, match="is damaged"):
        ensemble.open(tmp_path / "run")


def test_an_upgrade_goes_on_and_is_recorded(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/format-1.zip").extractall(tmp_path)
    study = Study.load(tmp_path / "study.toml").replace(design={"members": 70})
    with pytest.warns(StudyWarning, match="was begun with .*source.*replayed members agree"):
        assert ensemble.run(study, tmp_path / "store.zarr").attrs["format_version"] == 3


def test_who_wrote_which_members(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "run")
    edit(copy / "status/receipts/0.1.json", lambda data: data["versions"].update(numba="0.1"))
    (copy / "status/c.1.2").unlink()
    with pytest.warns(StudyWarning, match=r"numba 0\.1"):
        writers = ensemble.run(Study.load(write_study(tmp_path)), copy).attrs["writers"]
    assert [each["members"] for each in writers] == [
        {"open": [[0, 64], [128, 200]], "closed": [[0, 200]]},
        {"open": [[64, 128]]},
    ]


def test_a_version_that_gives_other_numbers_is_refused(tmp_path, monkeypatch):
    study, simulate_into = Study.load(write_study(tmp_path)), task.simulate_into

    def faulty(results, rows, *arguments):
        simulate_into(results, rows, *arguments)
        results.arrays["hospital"][rows] *= 1.01

    with monkeypatch.context() as patch:
        patch.setattr(task, "simulate_into", faulty)
        patch.setattr("ensemble.store.store.versions", lambda: {"tsi-ensemble": "0.0.1"})
        ensemble.run(study, tmp_path / "run")
    (tmp_path / "run/status/c.1.2").unlink()
    with pytest.raises(InputError, match=r"tsi-ensemble 0\.0\.1 .* differ from this version's by 9\.9e-03"):
        ensemble.run(study, tmp_path / "run")


def test_without_locks_only_old_temporary_files_are_removed(store, tmp_path, monkeypatch):
    copy = shutil.copytree(store, tmp_path / "run")
    live, dead = copy / "summary/c.0.0.0.a.partial", copy / "summary/c.0.0.0.b.partial"
    live.touch(), dead.touch(), os.utime(dead, (0, 0))
    monkeypatch.setattr(Folder, "_lock", lambda *_: None)
    ensemble.run(Study.load(write_study(tmp_path)), copy)
    assert live.exists() and not dead.exists()


def test_a_carriage_return_stays_inside_its_cell(tmp_path):
    study = write_study(tmp_path, ("[scenarios.open]", '[scenarios."a\\r=1+1"]'), ("= 200", "= 2"))
    ensemble.export(ensemble.run(study, tmp_path / "run"), tmp_path / "runs.csv")
    for text in ((tmp_path / "runs.csv").read_text(), tsi("summary", tmp_path / "run", "--format", "csv").stdout):
        assert {row[0] for row in csv.reader(io.StringIO(text))} == {"scenario", "a\n=1+1", "closed"}


def test_a_million_members_keep_a_thousand_cores_busy():
    study = simple(parameters={"a": uniform(0, 1)}, design={"members": 10**6}, output={"series": [], "cube": False})
    assert 1900 < len(Layout.new(definition_of(study), Plan(1.0, cells=30)).tasks()) < 5000
