import json
import shutil
import warnings
import zipfile

import numpy as np
import pytest
import xarray as xr
from support import ROOT, assert_same_results, write_study

import ensemble
from ensemble import InputError, RunError, Study
from ensemble.execution.task import run_task
from ensemble.store.storage import Folder
from ensemble.store.store import Store


def load(folder, *replacements):
    return Study.load(write_study(folder, *replacements))


def written(store):
    return {path: path.stat().st_mtime_ns for path in store.rglob("*") if path.is_file()}


def test_plain_xarray_opens_the_store_without_a_warning(store):
    with warnings.catch_warnings(action="error"):
        results = xr.open_zarr(store).load()
    assert (
        results["density"].dims == ("scenario", "member", "time", "group", "tau")
        and results["density"].dtype == np.float32
    )
    assert results["time"].dtype == float and str(results["date"][2].values)[:10] == "2021-03-05"
    assert not results["status"].any() and all(np.isfinite(values).all() for values in results.values())
    assert results["summary"].sel(metric="hospital_total").values == pytest.approx(
        results["hospital_new"].sum(["time", "group"]).values, rel=1e-5
    )
    assert (
        results.attrs["format_version"] == 4 and results.attrs["step"] == 1 and results.attrs["error_estimate"] < 1e-3
    )


def test_results_do_not_depend_on_workers_or_batches(store, results, tmp_path):
    ensemble.run(load(tmp_path), tmp_path / "run", workers=5)
    assert_same_results(store, tmp_path / "run")
    for member in (0, 77, 199):
        xr.testing.assert_equal(ensemble.replay(results, member), results.isel(member=[member]))


def test_replay_needs_only_the_store(results, tmp_path):
    small = ensemble.run(load(tmp_path, ("[design]", "[output]\nseries = []\ncube = 3\n[design]")), tmp_path / "run")
    (tmp_path / "study.toml").unlink()
    assert set(small) == {"density", "parameters", "summary", "status"} and "date" in small.coords
    assert small["density"][:, :3].equals(results["density"][:, :3]) and small["density"][:, 3:].isnull().all()
    xr.testing.assert_equal(ensemble.replay(small, 17), results.isel(member=[17]))


def test_failed_members_get_a_reason_and_the_others_finish(tmp_path):
    with pytest.warns(ensemble.StudyWarning, match=r"a probability is outside.*outcomes\.hospital\.probability"):
        results = ensemble.run(load(tmp_path, ("3 * risk", "25 * risk")), tmp_path / "run").load()
    bad = results["parameters"].sel(parameter="risk", drop=True) > 0.04
    assert bad.any() and (results["status"] == bad).all()
    for name in ("summary", "density", "infected"):
        assert (results[name].isnull() == bad).all()
    member = int(np.flatnonzero(~bad[0])[-1])
    xr.testing.assert_equal(ensemble.replay(results, member), results.isel(member=[member]))


def test_resuming_redoes_only_what_is_missing(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "run")
    (copy / "status/c.1.2").unlink()
    with pytest.raises(InputError, match="incomplete: 64 of 400"):
        ensemble.open(copy)
    before = written(copy)
    ensemble.run(load(tmp_path), copy)
    changed = [path.name for path, time in written(copy).items() if before.get(path) != time]
    assert {name for name in changed if not name.startswith("c.1.2")} == {"1.2.json", "all"} and "c.1.2" in changed
    assert_same_results(store, copy)


@pytest.mark.parametrize("key", ["infected/c.0.1.0.0", "status/c.0.1", "time/c.0", "density/zarr.json"])
@pytest.mark.parametrize("size", [None, 5], ids=["deleted", "cut short"])
def test_a_lost_file_is_mended(store, tmp_path, key, size):
    file = shutil.copytree(store, tmp_path / "run") / key
    file.unlink() if size is None else file.write_bytes(file.read_bytes()[:size])
    if size is None or "/c." in key:
        with pytest.raises(InputError, match="run the study again"):
            ensemble.open(tmp_path / "run")
    ensemble.run(load(tmp_path), tmp_path / "run")
    assert_same_results(store, tmp_path / "run")


@pytest.mark.parametrize(
    "design",
    [
        'method = "sobol"\nmembers = {}',
        'method = "random"\nmembers = {}',
        'method = "saltelli"\nbase = {}',
        'method = "morris"\ntrajectories = {}',
    ],
)
def test_extending_leaves_the_earlier_members_as_they_were(tmp_path, design):
    small, large = (load(tmp_path, ("members = 200", design.format(size))) for size in (21, 70))
    before = ensemble.run(small, tmp_path / "run").load()
    after = ensemble.run(large, tmp_path / "run")
    xr.testing.assert_equal(after.isel(member=slice(small.members)), before)
    ensemble.run(large, tmp_path / "fresh")
    assert_same_results(tmp_path / "run", tmp_path / "fresh")


@pytest.mark.parametrize(
    "change, message",
    [
        (("factor = 0.5", "factor = 0.4"), r"interventions\.lockdown\.factor \(from 0\.5 to 0\.4\)"),
        (("members = 200", "members = 100"), "cannot shrink"),
    ],
)
def test_a_changed_study_is_refused_and_the_store_untouched(store, tmp_path, change, message):
    before = written(store)
    with pytest.raises(InputError, match=message):
        ensemble.run(load(tmp_path, change), store)
    assert written(store) == before


def test_lhs_cannot_be_extended(tmp_path):
    ensemble.run(load(tmp_path, ("members = 200", 'method = "lhs"\nmembers = 4')), tmp_path / "run")
    with pytest.raises(InputError, match="lhs cannot be extended"):
        ensemble.run(load(tmp_path, ("members = 200", 'method = "lhs"\nmembers = 8')), tmp_path / "run")


def test_overwrite_replaces_only_a_store(store, tmp_path):
    with pytest.raises(InputError, match="is not a store"):
        ensemble.run(load(tmp_path), tmp_path, overwrite=True)
    copy = shutil.copytree(store, tmp_path / "run")
    (copy / "notes.txt").write_text("mine")
    stale = Store.open(copy)
    with pytest.raises(InputError, match="must be 0 or more"):
        ensemble.run(load(tmp_path, ("factor = 0.5", "factor = -1")), copy, overwrite=True)
    assert_same_results(store, copy)
    assert ensemble.run(load(tmp_path, ("= 200", "= 3")), copy, overwrite=True).sizes["member"] == 3
    assert (copy / "notes.txt").read_text() == "mine"
    with pytest.raises(RunError, match="replaced or extended"):  # as a worker left over from the first run would
        run_task(stale, stale.layout.tasks()[0])


def test_a_task_may_run_twice_and_a_second_driver_is_refused(store, tmp_path):
    again = Store.open(shutil.copytree(store, tmp_path / "run"))
    run_task(again, again.layout.tasks()[-1])
    assert_same_results(store, tmp_path / "run")
    with again.storage.locked(), pytest.raises(InputError, match="another run is writing"):
        ensemble.run(load(tmp_path), tmp_path / "run")


def test_a_run_too_big_for_the_disk_is_refused(store, tmp_path, monkeypatch):
    size = sum(path.stat().st_size for path in store.glob("*/c.*.*.*") if path.is_file())
    monkeypatch.setattr(Folder, "free_bytes", lambda _: 0.95 * size)
    with pytest.raises(InputError, match="the run would write"):
        ensemble.run(load(tmp_path), tmp_path / "run")
    assert not (tmp_path / "run").exists()
    monkeypatch.setattr(Folder, "free_bytes", lambda _: 1.05 * size)
    assert not ensemble.run(load(tmp_path), tmp_path / "run")["status"].any()


@pytest.mark.parametrize(
    "edit, message", [({"format_version": 99}, "format version 99.*upgrade"), ({"study": "{}"}, "is damaged")]
)
def test_a_newer_or_damaged_root_is_refused(store, tmp_path, edit, message):
    root = shutil.copytree(store, tmp_path / "run") / "zarr.json"
    metadata = json.loads(root.read_text())
    root.write_text(json.dumps(metadata | {"attributes": metadata["attributes"] | edit}))
    for action in (ensemble.open, lambda path: ensemble.run(load(tmp_path), path, overwrite=True)):
        with pytest.raises(InputError, match=message):
            action(root.parent)


@pytest.mark.filterwarnings("ignore:.*replayed members agree")
@pytest.mark.parametrize("fixture", sorted((ROOT / "tests/fixtures").glob("format-*.zip")), ids=lambda path: path.stem)
def test_a_store_of_each_released_format_opens_replays_extends_and_answers(fixture, tmp_path):
    zipfile.ZipFile(fixture).extractall(tmp_path)
    results = ensemble.open(tmp_path / "store.zarr").load()
    xr.testing.assert_allclose(ensemble.replay(results, 1), results.isel(member=[1]), rtol=1e-5)
    more = ensemble.run(Study.load(tmp_path / "study.toml").replace(design={"members": 70}), tmp_path / "store.zarr")
    xr.testing.assert_allclose(more.isel(member=[0, 1]), results, rtol=1e-5)
    density = xr.open_zarr(tmp_path / "store.zarr")["density"].astype(float).sum("group")
    assert np.allclose(ensemble.cube(more, [0.5])[..., 0], density.compute().median("member"), rtol=1e-12)


def test_events_have_the_date_of_the_last_day_that_they_cover(results, tmp_path):
    study = Study.load(write_study(tmp_path))
    for each in (results, ensemble.solve(study)):
        assert [str(each[name].values[1])[:10] for name in ("date", "event_date")] == ["2021-03-04", "2021-03-03"]
    weekly = ensemble.solve(study.update({"output.every": 7}))
    assert str(weekly["event_date"].values[1])[:10] == "2021-03-09"
