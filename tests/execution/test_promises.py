"""What the manual promises of stores, of their drivers, and of the functions that solve a study."""

import json
import math
import os
import pickle
import re
import shutil
import signal
import time
import zipfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from support import ROOT, said, simple, uniform

import ensemble
from ensemble import InputError, RunError
from ensemble.execution import changes, driver, findings, memory, task, workers
from ensemble.execution.interrupts import Interrupts, handler_kept
from ensemble.model.accuracy.audit import Audit
from ensemble.model.grid import Plan
from ensemble.store import backtests, fits
from ensemble.store.attributes import in_a_trees_root, in_memory
from ensemble.store.claims import BACKTEST, FIT, RUN, claimed, root_attributes
from ensemble.store.layout import Layout, RunTask, identity_of, versions
from ensemble.store.metadata import layout_from
from ensemble.store.progress import Progress, progress_of
from ensemble.store.sealing import check_node, checksum, intact, load_checked, save_checked
from ensemble.store.storage import Folder, storage_at
from ensemble.store.store import Delivery, Receipt, Store
from ensemble.study.study import definition_of

PLAN = Plan(1.0, cells=30, error=1e-4)
NO_SERIES = {"series": [], "cube": False}


def small(members=70, **sections):
    """In tasks of 64 members."""
    base = {
        "time": {"days": 20},
        "parameters": {"seed": uniform(10, 90)},
        "initial": {"incidence": "seed"},
        "design": {"method": "random", "members": members},
        "solver": {"step": 1, "tolerance": 0.01},
        "output": {"series": ["infected"], "cube": False},
    }
    return simple(**base | sections)


def noisy(draws, replicates):
    return small(draws, noise={"replicates": replicates})


def layout_of(study, plan=PLAN):
    return Layout.new(definition_of(study), plan)


def edit(path, change):
    data = json.loads(path.read_text())
    change(data)
    path.write_text(json.dumps(data))


def flip(path):
    data = path.read_bytes()
    path.write_bytes(bytes([data[0] ^ 1]) + data[1:])


def unpacked(name, folder):
    with zipfile.ZipFile(ROOT / f"tests/fixtures/{name}.zip") as archive:
        archive.extractall(folder)
    return min(folder.rglob("zarr.json"), key=lambda path: (len(path.parts), path)).parent


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


class Listener(workers.Watcher):
    def __init__(self):
        self.plan, self.runs = None, []

    def planned(self, *plan):
        self.plan = plan

    def finished(self, runs):
        self.runs.append(runs)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("promises") / "run"
    ensemble.run(small(), path, workers=1)
    return path


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.fixture
def folder(tmp_path):
    return Folder(str(tmp_path / "store"))


# Layouts


@pytest.mark.parametrize(
    "members, days, cells, output, batch",
    [
        (3071, 100, 30, NO_SERIES, 64),  # a short run has 24 tasks or more
        (3072, 100, 30, NO_SERIES, 128),
        (2**18 - 1, 100, 30, NO_SERIES, 8192),
        (2**18, 100, 30, NO_SERIES, 512),  # a long one has 2,000, if each is worth its files
        (2_047_999, 100, 30, NO_SERIES, 512),
        (2_048_000, 100, 30, NO_SERIES, 1024),
        (149_999, 1000, 1000, NO_SERIES, 4096),
        (150_000, 1000, 1000, NO_SERIES, 128),  # long by its work
        (150_000, 1000, 9000, NO_SERIES, 128),  # lags beyond the end cost nothing
        (200_000, 1000, 30, {"series": ["infected", "removed", "infections"]}, 4096),  # 24 kB each, in 128 MiB
    ],
)
def test_the_size_of_a_task_follows_from_the_study(members, days, cells, output, batch):
    assert layout_of(small(members, time={"days": days}, output=output), Plan(1.0, cells=cells)).batch == batch


def test_separate_regions_share_a_task_among_fewer_members():
    regions = {"size": {"regions": {"a": 1e6, "b": 2e6, "c": 3e6}}}
    assert layout_of(small(population=regions)).batch == 16


@pytest.mark.parametrize("cube, bins, members", [(True, 10, 64), (4, 10, 4), (5, 10, 8), (True, 20_000, 32)])
def test_a_file_of_the_cube_is_no_larger_than_is_needed_or_than_128_mib(cube, bins, members):
    assert layout_of(small(output={"cube": cube}), replace(PLAN, bins=bins)).file_formats["density"].shape[0] == members


def test_every_scenario_has_its_early_members_run_first():
    assert layout_of(small(scenarios={"a": {}, "b": {}})).tasks() == [(0, 0, 64), (1, 0, 64), (0, 64, 70), (1, 64, 70)]


def test_a_stored_plan_keeps_every_setting_and_the_pilots_own_error():
    plan = Plan(0.5, 7, 3.0, 11, 2e-4, 0.25, 2, "float32", 1e-6, ((1, 2), (3,)), True)
    for audited, estimate in ((5e-4, 5e-4), (1e-4, 2e-4)):
        layout = replace(layout_of(small(), plan), findings={"audit": {"error": audited}, "writers": []})
        attrs = json.loads(json.dumps(layout.attributes()))
        assert (attrs["error_estimate"], attrs["step"], attrs["precision"]) == (estimate, 0.5, "float32")
        again = layout_from(attrs, "store")
        assert (again.plan, again.findings) == (plan, layout.findings)
    attrs = layout_of(small(), Plan(1.0)).attributes()
    assert attrs["error_estimate"] is None and math.isnan(layout_from(attrs, "store").plan.error)


@pytest.mark.parametrize("version", [2, 3])
def test_no_setting_of_a_run_changes_unnoticed(version):
    attrs = replace(layout_of(small()), format_version=version).attributes()
    assert layout_from(attrs, "store").format_version == version
    other = definition_of(small(71)).json
    for change in ({"tau_step": 9}, {"step": 0.5}, {"run": attrs["run"] | {"batch": 32}}, {"study": other}):
        with pytest.raises(InputError, match="is damaged"):
            layout_from(attrs | change, "store")
    with pytest.raises(InputError, match=r"format version 5.*up to 4"):
        layout_from(attrs | {"format_version": 5}, "store")


def test_a_store_labels_its_arrays(results):
    assert results.attrs["title"] == "A small ensemble"
    assert results["tau"].values[:3].tolist() == [0, results.attrs["tau_step"], 2 * results.attrs["tau_step"]]
    assert (results["density"].attrs["units"], results["infected"].attrs["units"]) == ("people per day", "people")
    assert (results["summary"].dtype, results["parameters"].dtype, results["status"].dtype) == ("f8", "f8", "i1")
    flags = results["status"].attrs
    meanings = dict(zip(flags["flag_values"], flags["flag_meanings"].split(), strict=True))
    assert (meanings[-1], meanings[0], meanings[7]) == ("not_run", "solved", "not_finite")


def test_attributes_come_back_from_netcdfs_types():
    given = {"converged": np.int8(0), "by_region": 1, "warnings": "one", "rounds": "as_of_7", "writers": '{"a": 1}'}
    attrs = in_memory(given | {"audit": None, "run": b'{"b": 2}', "error_estimate": None, "step": np.float64(0.5)})
    assert math.isnan(attrs.pop("error_estimate")) and type(attrs.pop("step")) is float
    assert (repr(attrs.pop("converged")), repr(attrs.pop("by_region"))) == ("False", "True")
    assert attrs == {"warnings": ["one"], "rounds": ["as_of_7"], "writers": [{"a": 1}], "audit": {}, "run": {"b": 2}}
    stored = in_a_trees_root({"a": None, "b": math.nan, "c": 0, "converged": True, "fitted": {"r0": 1}})
    assert json.dumps(stored) == json.dumps({"c": 0, "converged": 1, "fitted": '{"r0": 1}'})


# Damage


@pytest.mark.parametrize("resized", [lambda data: data[:-1], lambda data: data + b"\0"], ids=["shorter", "longer"])
def test_a_chunk_of_the_wrong_size_loses_its_task_alone(copy, resized):
    chunk = copy / "infected/c.0.1.0.0"
    chunk.write_bytes(resized(chunk.read_bytes()))
    with pytest.raises(InputError, match="6 of 70 runs are missing"):
        ensemble.open(copy)
    assert ensemble.open(copy, allow_incomplete=True)["status"].values.tolist() == [[0] * 64 + [-1] * 6]


def test_a_resumed_run_reports_what_is_left_and_writes_the_same_bytes(copy, original):
    (copy / "summary/c.0.1.0").write_bytes(b"cut")
    driver.drive(definition_of(small()), copy, listener := Listener(), workers=1)
    size = 64 * (21 * 8 + 8 + 3 * 8 + 1) + 4 * 4  # the series, a parameter, the metrics, the status; their checksums
    assert (listener.plan, listener.runs) == ((70, 64, size), [6])
    assert (copy / "summary/c.0.1.0").read_bytes() == (original / "summary/c.0.1.0").read_bytes()


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: (path / "status/receipts/0.1.json").unlink(),
        lambda path: (path / "status/receipts/0.1.json").write_text('{"origin": 1}'),
        lambda path: edit(path / "status/receipts/0.1.json", lambda receipt: receipt.update(origin="another")),
        lambda path: flip(path / "status/c.0.1"),
        lambda path: shutil.copy(path / "status/c.0.0", path / "status/c.0.1"),
    ],
    ids=["no receipt", "a broken receipt", "another run's receipt", "a flipped bit", "another task's status"],
)
def test_a_status_counts_only_with_its_own_receipt(copy, damage):
    damage(copy)
    progress = progress_of(Store.open(copy))
    assert (progress.pending, progress.lost) == ([(0, 64, 70)], {"status/c.0.1": (0, 64, 70)})
    assert (progress.missing, progress.failed, list(progress.receipts)) == (6, 0, [(0, 0, 64)])


def test_lost_metadata_is_refused_even_where_missing_members_are_allowed(copy):
    flip(copy / "member/c.0")
    (copy / "summary/zarr.json").unlink()
    edit(copy / "status/zarr.json", lambda node: node["attributes"].update(origin="another"))
    assert progress_of(Store.open(copy)).lost == dict.fromkeys(["member/c.0", "summary/zarr.json", "status/zarr.json"])
    with pytest.raises(InputError, match=r"member/c\.0 is missing or damaged"):
        ensemble.open(copy, allow_incomplete=True)


def test_a_flipped_bit_says_how_to_mend_it_and_other_errors_pass(copy):
    flip(copy / "summary/c.0.0.0")
    with pytest.raises(RunError, match="tsi status --verify"), intact():
        Store.open(copy).read("summary")
    with pytest.raises(ValueError, match="another"), intact():
        raise ValueError("another")


@pytest.mark.parametrize(
    "change",
    [
        {"data_type": "float16"},
        {"data_type": {"name": "structured"}},
        {"storage_transformers": [{"name": "other"}]},
        {"codecs": [{"name": "bytes"}, {"name": "gzip"}]},
    ],
)
def test_an_array_of_a_foreign_kind_is_refused(original, change):
    node = json.loads((original / "summary/zarr.json").read_text())
    with pytest.raises(InputError, match="never writes"):
        check_node(json.dumps(node | change).encode(), "store", "summary/zarr.json")


def test_what_is_not_a_sound_store_is_named_for_what_it_is(copy, tmp_path):
    (copy / "zarr.json").write_text("{")
    for path, message in (
        (tmp_path / "absent", "there is no store here"),
        (tmp_path, "is not a tsi-ensemble store"),
        (copy / "zarr.json", "is not a tsi-ensemble store"),
        (copy, "is damaged; restore that file"),
        ("", "must be the path"),
        ("other://store", "must be a folder or an s3"),
    ):
        with pytest.raises(InputError, match=message):
            ensemble.open(path)
    with pytest.raises(InputError, match="is damaged; restore that file"):
        ensemble.run(small(), copy, overwrite=True)


# Files


def test_a_failed_write_leaves_the_old_file_and_nothing_else(folder, monkeypatch):
    folder.write("a/b", b"ol", b"d")
    monkeypatch.setattr(os, "replace", raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        folder.write("a/b", b"newer")
    assert (folder.read("a/b"), folder.sizes(), folder.sizes("a")) == (b"old", {"a/b": 3}, {"a/b": 3})
    assert folder.read("a") is None and folder.read("a/b/c") is None


def test_removing_a_link_spares_what_it_points_to(tmp_path):
    storage = Folder(str(tmp_path))
    storage.write("mine/notes", b"kept")
    (tmp_path / "link").symlink_to(tmp_path / "mine")
    storage.remove("link")
    assert storage.names() == ["mine"] and storage.read("mine/notes") == b"kept"


def test_a_worker_finds_a_store_that_was_named_from_elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    sent = pickle.dumps([storage_at("run"), storage_at("~/run")])
    monkeypatch.chdir(ROOT)
    assert [each.address for each in pickle.loads(sent)] == [str(tmp_path / "run"), str(tmp_path / "home/run")]


def test_what_a_driver_killed_at_its_start_leaves_is_no_obstacle(folder):
    folder.write_and_sync({"zarr.lock": b"", "zarr.1f.partial": b""})
    with claimed(folder, RUN, definition_of(small()), False) as claim:
        assert claim.earlier is None
    assert folder.names() == []
    folder.write("mine.partial", b"")
    assert not folder.is_vacant()


def test_temporary_files_of_the_last_hour_stay_while_workers_may_be_writing(copy):
    for name, age in (("recent", 3500), ("old", 3700)):
        (path := copy / f"summary/{name}.partial").touch()
        os.utime(path, (time.time() - age,) * 2)
    driver.drive(definition_of(small()), copy, workers.Watcher(), client=raising(AssertionError))
    assert [path.name for path in copy.rglob("*.partial")] == ["recent.partial"]
    driver.drive(definition_of(small()), copy, workers.Watcher())
    assert not list(copy.rglob("*.partial"))


def test_saved_work_comes_back_only_if_it_is_sound(folder):
    assert fits.load_checkpoint(folder) == (None, False)
    save_checked(folder, fits.CHECKPOINT, b"work")
    assert fits.load_checkpoint(folder) == (b"work", False) and fits.has_traces(folder)
    folder.write(fits.CHECKPOINT, b"word", checksum(b"work"))
    assert load_checked(folder, fits.CHECKPOINT) is None
    assert fits.load_checkpoint(folder) == (None, True) and not fits.has_traces(folder)


# Overwriting and extending


def test_an_overwrite_of_the_same_study_starts_afresh(copy):
    before = ensemble.open(copy)
    driver.drive(definition_of(small()), copy, listener := Listener(), workers=1, overwrite=True)
    assert listener.plan[:2] == (70, 0) and not (copy / "zarr.overwriting").exists()
    with pytest.raises(InputError, match="was overwritten"):
        before["summary"].load()


def test_an_interrupted_overwrite_goes_on_only_for_the_same_study_and_software(copy, monkeypatch):
    def discards(study, overwrite=True):
        with pytest.raises(KeyboardInterrupt), claimed(Folder(str(copy)), RUN, definition_of(study), overwrite) as it:
            answer = it.discards
            raise KeyboardInterrupt
        return answer

    assert discards(small()) and not discards(small(), overwrite=False)
    monkeypatch.setattr(driver, "on_threads", raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        ensemble.run(small(output=NO_SERIES), copy, overwrite=True)
    assert not (copy / "infected").exists() and not (copy / "summary/c").exists()
    assert not discards(small(output=NO_SERIES)) and discards(small())
    monkeypatch.setattr("ensemble.store.claims.versions", lambda: {"numpy": "0"})
    assert discards(small(output=NO_SERIES))


def test_members_not_yet_run_are_nan_to_plain_xarray(folder):
    store = Store(folder, layout_of(small()))
    store.write_metadata(root=True)
    task.run_task(store, RunTask(0, 64, 70))
    plain = xr.open_zarr(folder.address, chunks=None)
    assert plain["status"].values.tolist() == [[-1] * 64 + [0] * 6]
    assert (plain["summary"].isnull() == (plain["member"] < 64)).all()


@pytest.mark.parametrize("draws, replicates", [(4, 2), (3, 3), (9, 2), (3, 9)])
def test_neither_draws_nor_replicates_may_fall(draws, replicates):
    sizes = f"holds 12 members, and design.members with noise.replicates now gives {draws * replicates}"
    with pytest.raises(InputError, match=f"{sizes}; a store cannot shrink"):
        changes.continued(layout_of(noisy(4, 3)), definition_of(noisy(draws, replicates)), "store")


def test_a_design_that_cannot_gain_draws_can_gain_replicates():
    few, more = (noisy(4, count).update({"design.method": "lhs"}) for count in (2, 3))
    assert changes.continued(layout_of(few), definition_of(more), "store").study.members == 12


def test_each_extension_keeps_every_members_draw_and_replicate():
    layout, pairs = layout_of(noisy(2, 2)), []
    for draws, replicates in ((2, 2), (2, 3), (3, 3), (4, 5), (4, 5)):
        layout = changes.continued(layout, definition_of(noisy(draws, replicates)), "store")
        now = list(zip(*layout.study.sampler.replicates.of(np.arange(layout.study.members)), strict=True))
        assert now[: len(pairs)] == pairs and sorted(now) == list(np.ndindex(draws, replicates))
        pairs = now


def test_libraries_that_draw_other_members_are_refused(original):
    layout = Store.open(original).layout
    assert layout.first_draws == Store.open(original).read("parameters", 0, 0).tolist()
    with pytest.raises(InputError, match="draws other members"):
        changes.continued(replace(layout, first_draws=[layout.first_draws[0] * (1 + 1e-8)]), layout.study, "store")


def test_an_extension_needs_room_only_for_what_it_adds(copy, monkeypatch):
    monkeypatch.setattr(Folder, "free_bytes", lambda _: 0)
    assert ensemble.run(small(71), copy, workers=1).sizes["member"] == 71
    with pytest.raises(InputError, match="the run would write"):
        ensemble.run(small(5000), copy)


def test_a_task_of_a_replaced_store_writes_nothing(copy):
    store = Store.open(copy)
    delivery = Delivery(Store(store.storage, store.layout.with_study(definition_of(small(80)))), RunTask(0, 64, 80))
    before = {key: store.storage.read(key) for key in store.storage.sizes()}
    with pytest.raises(RunError, match="replaced or extended"):
        delivery.write("summary", np.zeros((16, 3)))
    with pytest.raises(RunError, match="replaced or extended"):
        delivery.commit(np.zeros(16, np.int8), [])
    assert {key: store.storage.read(key) for key in store.storage.sizes()} == before


@pytest.mark.parametrize(
    "name, index, factor, message",
    [
        ("infected", (3, -1), 1.009, "agree to 9e-03"),
        ("infected", (3, -1), 0.989, "differ from this version's by 1.1e-02"),
        ("infected", (0, 0), math.nan, "differ from this version's by nan"),
        ("summary", (1, 0), 1.02, "differ from this version's by 2.0e-02"),
        ("summary", (1, 1), 1.03, "differ from this version's by 3.0e-02"),
        ("summary", (1, 2), 1.5, "agree to 0e+00"),  # the day of a flat peak may move
        ("status", 2, None, "differ from this version's by inf"),
    ],
)
def test_an_upgrade_is_judged_by_its_worst_series_total_or_peak(original, monkeypatch, name, index, factor, message):
    def altered(layout, members, series):
        again = task.solved_again(layout, members, series)
        if members.start == 64 and name == "status":
            again.status[index] = 6
        elif members.start == 64:
            again.arrays[name][index] *= factor
        return again

    monkeypatch.setattr(changes, "solved_again", altered)
    monkeypatch.setattr(changes, "versions", lambda: versions() | {"scipy": "99"})
    store = Store.open(original)
    expected = f"was begun with scipy {versions()['scipy']} (now 99)"
    if "agree" in message:
        assert f"{expected}; replayed members {message}" in changes.check_upgrade(store, progress_of(store))
    else:
        with pytest.raises(InputError, match=re.escape(f"{expected}, whose members {message}")):
            changes.check_upgrade(store, progress_of(store))


def test_an_upgrade_replays_the_first_and_last_tasks_of_other_software(store, monkeypatch):
    def noting(layout, members, series):
        replayed.append(members)
        return task.solved_again(layout, members, series)

    replayed, opened = [], Store.open(store)
    monkeypatch.setattr(changes, "solved_again", noting)
    progress = progress_of(opened)
    assert changes.check_upgrade(opened, progress) is None
    for foreign in ((0, 0, 64), (0, 64, 128), (0, 128, 192), (1, 192, 200)):
        progress.receipts[foreign] = replace(progress.receipts[foreign], versions={"numpy": "0"})
    assert changes.check_upgrade(opened, progress)
    assert sorted(replayed) == [(0, 0, 4), (0, 128, 132), (1, 192, 196)]


# Findings


@pytest.mark.parametrize("earlier, latest, kept", [(3e-3, 2e-3, 3e-3), (1e-3, 2e-3, 2e-3), (1e-3, None, 1e-3)])
def test_a_store_keeps_its_worst_audit(original, monkeypatch, earlier, latest, kept):
    store = Store.open(original)
    store = Store(store.storage, replace(store.layout, findings={"audit": {"error": earlier}}))
    monkeypatch.setattr(findings, "audit", lambda *_: latest and Audit(4, latest, "baseline", 1))
    assert findings.of(store, progress_of(store))["audit"]["error"] == kept


@pytest.mark.parametrize(
    "pilot, audited, count", [(0.01, 0.011, 1), (0.001, 0.01, 0), (0.02, 0.04, 0), (0.02, 0.041, 1)]
)
def test_an_audit_warns_unless_the_pilot_has_said_as_much(pilot, audited, count):
    audit = {"runs": 4, "error": audited, "scenario": "baseline", "member": 2}
    layout = replace(layout_of(small(), replace(PLAN, error=pilot)), findings={"audit": audit})
    assert len(findings.warnings(layout, Progress(np.zeros((1, 70)), [], {}, {}))) == count


def test_a_bad_audit_is_recorded_and_warned_of_in_memory_and_at_every_run_of_a_store(copy, monkeypatch):
    for module in ("ensemble.api.runs", "ensemble.execution.findings"):
        monkeypatch.setattr(f"{module}.audit", lambda *_: Audit(4, 0.5, "baseline", 7))
    for path in (None, copy, copy):
        results, (message,) = said(ensemble.run, small(72), path, workers=1)
        assert "member 7 in baseline has an error of 5.0e-01" in message
        assert results.attrs["error_estimate"] == results.attrs["audit"]["error"] == 0.5


def test_a_run_killed_before_its_audit_gets_one(copy, original):
    edit(copy / "zarr.json", lambda root: [root["attributes"].pop(key) for key in ("audit", "writers")])
    store, _ = driver.drive(definition_of(small()), copy, workers.Watcher())
    assert store.layout.findings == Store.open(copy).layout.findings == Store.open(original).layout.findings
    assert store.layout.findings["writers"] == [{"versions": versions(), "members": {"baseline": [[0, 70]]}}]


def test_the_audit_is_given_each_scenarios_own_metrics(store, results, monkeypatch):
    given, opened = [], Store.open(store)
    for module in ("ensemble.api.runs", "ensemble.execution.findings"):
        monkeypatch.setattr(f"{module}.audit", lambda *arguments: given.append([arguments[3](i) for i in (0, 1)]))
    findings.of(opened, progress_of(opened))
    ensemble.run(store.parent / "study.toml", workers=1)
    np.testing.assert_array_equal(given, [results["summary"].values] * 2)


def test_epidemics_that_come_back_are_counted_over_tasks_and_the_first_is_named(folder):
    store = Store(folder, layout_of(small(200, scenarios={"a": {}, "b": {}})))
    folder.write("status/zarr.json", json.dumps(store.layout.identity).encode())
    regrown = {RunTask(0, 0, 64): [], RunTask(1, 128, 192): [0], RunTask(1, 64, 128): [9, 5, 30]}
    for each, members in regrown.items():
        Delivery(store, each).commit(np.zeros(64, np.int8), members)
    receipts = {each: Receipt.read(folder, store.layout, each) for each in regrown}
    (message,) = findings.warnings(store.layout, Progress(np.zeros((2, 200)), [], {}, receipts))
    assert message.startswith("in 4 of 400 runs, such as member 69 in b, the infected fall below one person")


def test_in_memory_the_first_epidemic_that_comes_back_is_named():
    def message(members, regrown):
        request = memory.Request(definition_of(small()), PLAN, ["a", "b"], members, [], 0)
        solved = SimpleNamespace(status=np.zeros(2 * len(members)), reasons={}, regrown=regrown)
        return said(memory.warn_of, request, solved)[1][0]

    assert message(range(3), [5, 4]).startswith("in 2 of 6 runs, such as member 1 in b, the infected fall")
    assert message(range(2), [1]).startswith("in 1 of 4 runs, such as member 1 in a, the infected fall")
    assert message(range(7, 8), [1]).startswith("in b, the infected fall")


def test_failures_are_counted_and_explained_in_their_own_scenario(tmp_path):
    study = small(
        12,
        parameters={"seed": uniform(10, 90), "less": 0},
        initial={"incidence": "seed - less"},
        scenarios={"sound": {}, "faulty": {"parameters": {"less": 40}}},
    )
    stored, messages = said(ensemble.run, study, tmp_path / "run", workers=1)
    bad = np.flatnonzero(stored["parameters"].sel(scenario="faulty", parameter="seed").values < 40)
    assert 1 < len(bad) < 12
    assert re.match(rf"faulty: {len(bad)} failed .*members {bad[0]}, {bad[1]}.*In member {bad[0]}, init", messages[-1])
    assert not [message for message in messages if message.startswith("sound")]
    message = said(ensemble.run, study)[1][-1]
    assert re.match(rf"{len(bad)} of 24 runs failed .*In member {bad[0]} in faulty, initial", message)
    with pytest.raises(InputError, match="initial"):
        ensemble.replay(stored, int(bad[0]), scenario="faulty")
    with pytest.raises(InputError, match="initial"):
        ensemble.solve(study, {"seed": 30})


def test_the_pilots_warnings_reach_every_way_of_solving(tmp_path):
    study = small(2, interventions={"idle": {"factor": "seed / seed"}}, solver={"step": 1, "tolerance": 1e-7})
    for function, *arguments in ((ensemble.solve,), (ensemble.run,), (ensemble.run, tmp_path / "run")):
        messages = "\n".join(said(function, study, *arguments)[1])
        assert "interventions.idle: it never acts" in messages and "solver: the error at a step" in messages


# Drivers and workers


@pytest.mark.parametrize(
    "error, cause", [(MemoryError(), "out of memory; use fewer workers"), (OSError("no room"), "no room")]
)
def test_a_failure_to_mark_the_last_task_stops_the_run_and_says_how_to_go_on(copy, monkeypatch, error, cause):
    (copy / "status/c.0.1").unlink()
    monkeypatch.setattr(Delivery, "commit", raising(error))
    with pytest.raises(RunError, match=f"the run stopped: {cause}. Finished batches are kept"):
        ensemble.run(small(), copy)


def test_work_that_never_reached_the_store_is_an_error(copy, monkeypatch):
    (copy / "status/c.0.1").unlink()
    monkeypatch.setattr(Delivery, "commit", lambda *_: None)
    with pytest.raises(RunError, match="6 runs that workers finished are not in the store"):
        ensemble.run(small(), copy)


def test_a_worker_takes_only_the_drivers_store_and_versions(copy):
    (copy / "status/c.0.1").unlink()
    identity = Store.open(copy).layout.identity
    with pytest.raises(RunError, match="cannot see the store"):
        task.run_remotely((0, 64, 70), str(copy), "another", versions())
    with pytest.raises(RunError, match="of zarr, and the driver has 0;"):
        task.run_remotely((0, 64, 70), str(copy), identity, versions() | {"zarr": "0"})
    task.run_remotely((0, 64, 70), str(copy), identity, versions())
    assert not progress_of(Store.open(copy)).pending


def test_an_interrupt_waits_for_the_outermost_hold_and_handlers_are_put_back():
    interrupts, steps = Interrupts(), []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with interrupts.handling(), pytest.raises(KeyboardInterrupt), interrupts.held():
            with interrupts.held():
                signal.raise_signal(signal.SIGINT)
            steps.append("outer")
        with handler_kept():
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        assert steps == ["outer"] and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with Interrupts().handling():
            assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    "function, options, message",
    [
        (ensemble.run, {"workers": 0}, "workers must be 1 or more"),
        (ensemble.solve, {"workers": 0}, "workers must be 1 or more"),
        (ensemble.fit, {"workers": 0}, "workers must be 1 or more"),
        (ensemble.backtest, {"workers": 0}, "workers must be 1 or more"),
        (ensemble.run, {"workers": 2, "client": SimpleNamespace(scheduler=None)}, "cannot go with a client"),
        (ensemble.run, {"client": SimpleNamespace(scheduler=None)}, "client needs a store"),
        (ensemble.fit, {"client": object()}, "must be a dask Client"),
        (ensemble.solve, {"series": ["infected", "infectd"]}, "unknown series 'infectd'"),
    ],
)
def test_options_that_cannot_be_met_are_refused(function, options, message):
    with pytest.raises(InputError, match=message):
        function(small(), **options)


def test_the_number_of_workers_reaches_the_threads(copy, monkeypatch):
    asked, pool, on_threads = [], workers.ThreadPoolExecutor, memory.simulate_on_threads
    monkeypatch.setattr(workers, "ThreadPoolExecutor", lambda count: asked.append(count) or pool(count))
    monkeypatch.setattr(memory, "simulate_on_threads", lambda *given: asked.append(given[-1]) or on_threads(*given))
    (copy / "status/c.0.1").unlink()
    ensemble.run(small(), copy, workers=3)
    ensemble.run(small(), workers=5)
    ensemble.solve(small(), {"seed": [20, 30]}, workers=7)
    assert asked[-3:] == [3, 5, 7]


class Ended:
    """A dask future that has ended."""

    def __init__(self, status="finished", outcome=None):
        self.status, self.is_released = status, False
        self.result = self.exception = lambda: outcome

    def add_done_callback(self, callback):
        callback(self)

    def release(self):
        self.is_released = True


def cluster_of(futures, *keep_up):
    return workers.Cluster(SimpleNamespace(map=lambda *_, **__: futures), *keep_up)


def test_a_cluster_hears_what_is_left_and_the_watcher_what_is_done(original):
    store, left = Store.open(original), []
    futures = [Ended(), Ended()]
    workers.on_client(store, store.layout.tasks(), cluster_of(futures, left.append), listener := Listener(), 1)
    assert (left, listener.runs) == ([2, 1], [64, 6]) and all(future.is_released for future in futures)


@pytest.mark.parametrize(
    "status, error, message",
    [
        ("cancelled", None, "it cancelled the run"),
        ("error", ImportError("no numba"), r"cannot load tsi-ensemble \(no numba\)"),
        ("error", RunError("its own words"), "its own words"),
    ],
)
def test_a_failed_task_stops_a_cluster_and_frees_the_rest(status, error, message):
    futures = [Ended(outcome="first"), Ended(status, error), Ended()]
    outcomes = workers.results_of(task.run_remotely, [1, 2, 3], cluster_of(futures), Listener(), 1, fetch=True)
    assert next(outcomes) == (0, "first")
    with pytest.raises(RunError, match=message):
        next(outcomes)
    assert all(future.is_released for future in futures)


# In memory


def test_results_may_take_half_of_the_free_memory(monkeypatch):
    request = memory.Request(definition_of(small()), PLAN, ["a", "b"], range(10**6), ["infected"], 0)
    needed = 2 * 10**6 * (21 * 8 + 8 + 3 * 8 + 1)
    monkeypatch.setattr(memory, "free_memory", lambda: 2 * needed)
    request.check_fits()
    monkeypatch.setattr(memory, "free_memory", lambda: 2 * needed - 1)
    with pytest.raises(InputError, match=r"would take 402\.0 MB, and 804\.0 MB of memory is free"):
        request.check_fits()
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "free_memory", lambda: 0)
    with pytest.raises(InputError, match="would take"):
        ensemble.solve(small())


def test_solve_computes_what_is_asked_whatever_the_study_keeps():
    assert set(ensemble.solve(small())) == {"infected", "summary", "parameters", "status"}
    asked = ensemble.solve(small(), {"seed": [20, 30]}, series=["removed", "susceptible"], cube=True)
    assert list(asked)[:3] == ["susceptible", "removed", "density"] and asked["density"].notnull().all()
    assert asked["parameters"].values.ravel().tolist() == [20, 30]
    assert set(ensemble.solve(small(), series=[])) == {"summary", "parameters", "status"}


def test_a_sweep_with_cubes_beyond_one_task_is_the_same_in_a_store_and_in_memory(tmp_path):
    study = small(
        time={"days": 20, "start": "2024-02-27"},
        parameters={"seed": uniform(10, 90), "more": 0},
        initial={"incidence": "seed + more"},
        scenarios={"plain": {}, "swept": {}},
        sweep={"more": [7, 3], "scenarios": ["swept"]},
        output={"series": ["infected"], "cube": 66},
    )
    stored = ensemble.run(study, tmp_path / "run", workers=1).load()
    xr.testing.assert_equal(ensemble.run(study), stored)
    np.testing.assert_array_equal(
        stored.coords["more"], stored["parameters"][:, 0].sel(parameter="more") * [np.nan, 1, 1]
    )
    assert (stored["density"].notnull() == (stored["member"] < 66)).all()
    last = stored["scenario"].values[-1]
    again = ensemble.replay(stored, 65, scenario=last)
    xr.testing.assert_equal(again[list(stored)], stored.sel(scenario=[last], member=[65]))


def test_replay_takes_the_members_of_the_run_and_draws_again_what_the_results_lack(original):
    results = ensemble.open(original).load()
    for member in (-1, 70):
        with pytest.raises(InputError, match="from 0 to 69"):
            ensemble.replay(results, member)
    with pytest.raises(InputError, match="replay takes a Dataset from"):
        ensemble.replay(ensemble.solve(small()), 0)
    blank = results.assign(parameters=results["parameters"] * np.nan)
    for part in (results.isel(member=[0]), results.drop_vars("parameters"), results.isel(parameter=[]), blank):
        assert ensemble.replay(part, 69)["infected"].equals(results["infected"].sel(member=[69]))
    changed = ensemble.replay(results.assign(parameters=results["parameters"] * 2), 69)
    assert changed["parameters"].item() == 2 * results["parameters"][0, 69].item()


def test_a_noisy_member_is_the_same_stored_replayed_or_solved(tmp_path):
    stored = ensemble.run(noisy(2, 3), tmp_path / "run", workers=1).load()
    xr.testing.assert_equal(ensemble.run(noisy(2, 3)), stored)
    assert len(np.unique(stored["infected"][0], axis=0)) == 6
    for member in (1, 5):
        xr.testing.assert_equal(ensemble.replay(stored, member)[list(stored)], stored.isel(member=[member]))
    firsts = stored.isel(member=stored["replicate"].values == 0)
    solved = ensemble.solve(noisy(2, 3), {"seed": firsts["parameters"].values.ravel()})
    assert (solved["draw"].values.tolist(), solved["replicate"].values.tolist()) == ([0, 1], [0, 0])
    np.testing.assert_array_equal(solved["infected"], firsts["infected"])


# Fits and backtests


@pytest.fixture
def stored_fit(tmp_path):
    return unpacked("fit-3", tmp_path)


def test_a_fits_root_vouches_for_what_was_found_and_lets_users_add_to_it(stored_fit):
    root = json.loads((stored_fit / "zarr.json").read_text())
    for key in ("title", "study", "versions", "fitted", "step", "error_estimate", "failed", "converged", "warnings"):
        assert not fits.is_sealed(root | {"attributes": root["attributes"] | {key: "other"}}), key
    assert fits.is_sealed(root | {"attributes": root["attributes"] | {"note": "mine"}})
    edit(stored_fit / "posterior/r0/zarr.json", lambda node: node["attributes"].update(note="other"))
    assert fits.damaged(Folder(str(stored_fit))) == ["posterior/r0/zarr.json"]


def test_a_fit_with_a_damaged_root_is_replaced_only_on_request(stored_fit):
    storage, study = Folder(str(stored_fit)), definition_of(small())
    (stored_fit / "zarr.json").write_text("{")
    with pytest.raises(InputError, match="fit the study again with --overwrite"), claimed(storage, FIT, study, False):
        pass
    with claimed(storage, FIT, study, True) as claim:
        assert claim.earlier == {} and claim.discards
    for kind in (RUN, BACKTEST):
        message = f"holds a fit, which is not a {kind.name}"
        with pytest.raises(InputError, match=message), claimed(storage, kind, study, True):
            pass


def test_a_fit_that_has_only_begun_is_neither_finished_nor_a_run(folder):
    fits.begin(folder, identity_of(definition_of(small())) | {"kind": "fit", "converged": True})
    with pytest.raises(InputError, match="the fit is unfinished"):
        ensemble.open(folder.address)
    with pytest.raises(InputError, match="holds a fit, and not a run"):
        Store.open(folder)


def test_a_fit_replaces_all_of_the_last_and_keeps_its_checkpoint_until_it_converges(folder):
    study = small(parameters={"seed": uniform(10, 90), "z": uniform(0, 1), "a": uniform(0, 1)})
    draws = xr.Dataset({name: (("chain", "draw"), [[1.0, 2.0]]) for name in ("seed", "z", "a")})
    folder.write_and_sync({"checkpoint.npz": b"", "predictions/old": b"", "notes.txt": b""})
    for converged, kept in ((False, {"checkpoint.npz"}), (True, set())):
        attrs = identity_of(definition_of(study)) | {"kind": "fit", "converged": converged}
        fits.write(folder, xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), "posterior": draws}))
        assert set(folder.names()) == {"zarr.json", "posterior", "notes.txt"} | kept
    opened = ensemble.open(folder.address)
    assert list(opened["posterior"].data_vars) == ["seed", "z", "a"] and math.isnan(opened.attrs["error_estimate"])
    assert not {"checksums", "sha256"} & set(opened.attrs)


def forecast(value):
    return xr.DataTree.from_dict({"seen": xr.Dataset({"counts": ("row", [value, 2.0])})})


@pytest.fixture
def rounds(folder):
    attrs = {"kind": "backtest", "rounds": ["as_of_7", "as_of_14"], "warnings": []}
    backtests.write_root(folder, identity_of(definition_of(small())) | attrs)
    folder.write_and_sync({"tasks/as_of_7/a": b"", "tasks/as_of_14/b": b"", "as_of_7/stale": b""})
    backtests.write_vintage(folder, "as_of_7", forecast(1.0))
    return folder


def test_a_sound_chunk_of_another_date_does_not_pass_for_a_dates_own(rounds):
    backtests.write_vintage(rounds, "as_of_14", forecast(3.0))
    own, other = (rounds.read(f"{label}/seen/counts/c/0") for label in ("as_of_7", "as_of_14"))
    assert len(own) == len(other) and backtests.vintage_attributes(rounds, "as_of_7")
    rounds.write_and_sync({"as_of_7/seen/counts/c/0": other})
    assert backtests.vintage_attributes(rounds, "as_of_7") is None


def test_a_backtest_opens_in_part_only_on_request_and_only_if_a_date_is_whole(rounds):
    assert list(rounds.sizes("tasks")) == ["tasks/as_of_14/b"] and rounds.read("as_of_7/stale") is None
    with pytest.raises(InputError, match="is incomplete: as_of_14 is missing"):
        ensemble.open(rounds.address)
    opened = ensemble.open(rounds.address, allow_incomplete=True)
    assert list(opened.children) == ["as_of_7"] and not opened["as_of_7"].attrs and "sha256" not in opened.attrs
    backtests.write_vintage(rounds, "as_of_7", forecast(3.0).assign({"more": forecast(4.0)["seen"].copy()}))
    with pytest.raises(InputError, match="was overwritten"):
        opened["as_of_7/seen/counts"].load()
    backtests.discard_vintages(rounds)
    assert set(rounds.names()) == {"zarr.json", "tasks"}
    with pytest.raises(InputError, match="is incomplete: as_of_7, as_of_14"):
        ensemble.open(rounds.address, allow_incomplete=True)


def test_a_date_is_not_whole_with_a_flipped_bit_or_a_changed_attribute(rounds):
    backtests.write_vintage(rounds, "as_of_14", forecast(3.0))
    flip(Path(rounds.address, "as_of_7/seen/counts/c/0"))
    assert list(backtests.unfinished_vintages(rounds, root_attributes(rounds))) == ["as_of_7"]
    root = json.loads(rounds.read("as_of_14/zarr.json"))
    root["attributes"]["budget"] = 1
    rounds.write("as_of_14/zarr.json", json.dumps(root).encode())
    assert backtests.vintage_attributes(rounds, "as_of_14") is None


def test_a_backtests_root_vouches_for_its_study_dates_and_warnings(rounds):
    attrs = root_attributes(rounds)
    for change in ({"rounds": ["as_of_7"]}, {"warnings": ["other"]}, {"title": "other"}, {"study": "{}"}):
        with pytest.raises(InputError, match="is damaged; run tsi backtest again"):
            backtests.unfinished_vintages(rounds, attrs | change)
    with pytest.raises(InputError, match="upgrade"):
        backtests.unfinished_vintages(rounds, attrs | {"format_version": 5})
    with pytest.raises(InputError, match="holds a backtest, and not a run"):
        Store.open(rounds)
    rounds.write("zarr.json", b"{")
    with claimed(rounds, BACKTEST, definition_of(small()), False) as claim:
        assert claim.earlier == {} and not claim.discards


@pytest.mark.parametrize("function", [ensemble.fit, ensemble.backtest], ids=["fit", "backtest"])
def test_fit_and_backtest_pass_on_their_options_and_their_warnings(function, monkeypatch):
    calls, client = [], SimpleNamespace(scheduler=None)
    attrs = {"kind": function.__name__, "warnings": ["first", "second"], "rounds": []}
    tree = xr.DataTree(xr.Dataset(attrs=identity_of(definition_of(small())) | attrs))
    monkeypatch.setattr(f"{function.__module__}.drive", lambda *given: calls.append(given) or tree)
    assert said(function, small(), "path", workers=3, overwrite=True)[1] == ["first", "second"]
    said(function, small(), client=client)
    assert (calls[0][1], *calls[0][3:]) == ("path", 3, None, True)
    with calls[1][4]() as cluster:
        assert cluster.client is client and calls[1][5] is False


def test_a_chunk_that_is_gone_with_its_store_is_not_read_as_fill_values(rounds):
    opened = ensemble.open(rounds.address, allow_incomplete=True)
    backtests.discard_vintages(rounds)
    with pytest.raises(InputError, match="was overwritten or removed"):
        opened["as_of_7/seen/counts"].load()
