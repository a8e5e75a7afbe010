"""A stored fit is never lost, never misread, and never runs code."""

import json
import os
import random
import shutil
import warnings
import zipfile

import numpy as np
import pytest
import xarray as xr
from support import ROOT, command, gamma, said, simple, tsi, uniform

import ensemble
from ensemble import InputError, RunError, StudyWarning
from ensemble.fitting.sampling import stages
from ensemble.store.storage import Folder


def small(parameter="r0", observation="seen", **sections):
    seen = {"series": "infections", "period": 7, "data": {"x": [7, 14, 21], "y": [400, 700, 900]}}
    base = {
        "time": {"days": 21, "start": "2024-01-01"},
        "parameters": {parameter: uniform(1, 2)},
        "disease": {"r0": parameter, "generation_interval": gamma(5, 4)},
        "observations": {observation: seen},
        "fit": {"draws": 100},
    }
    return simple(**base | sections)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "fit.zarr"
    ensemble.fit(small(), path)
    return path


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "fit.zarr")


def assert_whole(path, original):
    xr.testing.assert_identical(ensemble.open(path), ensemble.open(original))


def test_overwriting_keeps_the_old_fit_until_the_new_one_is_finished(copy, original, monkeypatch):
    with pytest.raises(InputError):
        ensemble.fit(small(observations=None), copy, overwrite=True)
    assert_whole(copy, original)
    other = small(parameters={"r0": uniform(1, 3)})
    advance = stages.advance

    def stopping(sites, state, spread):
        if state.stage > 1:
            raise KeyboardInterrupt
        return advance(sites, state, spread)

    with monkeypatch.context() as patch:
        patch.setattr(stages, "advance", stopping)
        patch.setattr("ensemble.fitting.checkpoints.SAVE_SECONDS", 0)
        with pytest.raises((KeyboardInterrupt, RunError)):
            ensemble.fit(other, copy, overwrite=True)
    assert_whole(copy, original)
    ensemble.fit(other, copy, overwrite=True)
    assert ensemble.open(copy).attrs["study"] != ensemble.open(original).attrs["study"]


def test_a_mistyped_scheduler_harms_no_fit(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/fit-2.zip").extractall(tmp_path)
    for name, options in (("fit.zarr", ["--overwrite"]), ("unconverged.zarr", [])):
        before = ensemble.open(tmp_path / name)
        failed = tsi("fit", tmp_path / "study.toml", "-o", tmp_path / name, "--scheduler", tmp_path / "no", *options)
        assert failed.returncode and "Traceback" not in failed.stderr
        xr.testing.assert_identical(ensemble.open(tmp_path / name), before)


PICKLED = {"zarr_format": 2, "shape": [1], "chunks": [1], "dtype": "|O", "filters": [{"id": "pickle"}]}


@pytest.mark.parametrize("in_root", [True, False])
@pytest.mark.parametrize("change", [PICKLED, {"codecs": [{"name": "numcodecs.pickle"}]}], ids=["format 2", "codec"])
@pytest.mark.parametrize("kind, array", [("fit", "posterior/r0"), ("run", "summary")])
def test_only_the_arrays_that_we_write_are_read(original, store, tmp_path, kind, array, change, in_root):
    path = shutil.copytree(original if kind == "fit" else store, tmp_path / "copy")
    file = path / "zarr.json" if in_root else path / array / "zarr.json"
    node = json.loads(file.read_text())
    if in_root:
        declared = json.loads((path / array / "zarr.json").read_text())
        node["consolidated_metadata"] = node.get("consolidated_metadata") or {"kind": "inline", "metadata": {}}
        node["consolidated_metadata"]["metadata"][array] = declared | change
    else:
        node |= change
    file.write_text(json.dumps(node))
    if kind == "run" and not in_root:  # a run is read through its root's copy of the metadata alone
        xr.testing.assert_equal(ensemble.open(path)[array], ensemble.open(store)[array])
        assert f"{array}/zarr.json" in command("status", path, "--verify").stderr
    else:
        with pytest.raises(InputError, match=r"never writes|damaged"):
            ensemble.open(path).load()


def test_no_changed_character_changes_a_fit_in_silence(copy, original):
    generator, expected, refused = random.Random(1), ensemble.open(original), 0
    files = sorted(file for file in copy.rglob("*") if file.is_file() and file.stat().st_size)
    for file in [copy / "zarr.json"] * 60 + generator.choices(files, k=40):
        data = file.read_bytes()
        storage = generator.choice([i for i, byte in enumerate(data) if byte not in b" \n"])
        file.write_bytes(data[:storage] + bytes([data[storage] ^ 1]) + data[storage + 1 :])
        try:
            xr.testing.assert_identical(ensemble.open(copy), expected)
        except InputError:
            refused += 1
        file.write_bytes(data)
    assert refused > 70


def test_status_takes_a_fit(copy):
    whole = command("status", copy, "--verify")
    assert whole.exit_code == 0 and "converged" in whole.stdout
    chunk = next((copy / "posterior/r0/c").rglob("0/0"))
    chunk.write_bytes(chunk.read_bytes()[:-1])
    damaged = command("status", copy, "--verify")
    assert damaged.exit_code == 1 and "posterior/r0/c/0/0" in damaged.stderr


def test_a_damaged_checkpoint_is_reported(tmp_path):
    with pytest.warns(StudyWarning, match="converge"):
        ensemble.fit(small(fit={"draws": 100, "budget": 1000}), tmp_path / "fit")
    (tmp_path / "fit/checkpoint.npz").write_bytes(b"half a file")
    assert "checkpoint.npz is damaged" in command("status", tmp_path / "fit").stderr
    with pytest.warns(StudyWarning, match="checkpoint.npz is damaged, so the fit starts again"):
        assert ensemble.fit(small(), tmp_path / "fit").attrs["converged"]


def test_a_checkpoint_that_cannot_be_deleted_is_only_warned_of(tmp_path, original, monkeypatch):
    remove = Folder.remove

    def refusing(storage, key):
        if key == "checkpoint.npz":
            raise PermissionError("access denied")
        remove(storage, key)

    monkeypatch.setattr(Folder, "remove", refusing)
    with pytest.warns(StudyWarning, match="the fit is whole"):
        ensemble.fit(small(), tmp_path / "fit")
    assert_whole(tmp_path / "fit", original)


@pytest.mark.parametrize(
    "study, named",
    [
        (lambda: small("draw"), "parameters.draw"),
        (lambda: small("Chain"), "parameters.Chain"),
        (lambda: small(observation="chain"), "observations.chain"),
        (lambda: small(parameters={"r0": "R0", "R0": uniform(1, 2)}), "parameters.(R0|r0)"),
    ],
)
def test_names_that_would_meet_are_refused_by_fit_alone(study, named):
    assert not ensemble.run(study().update({"design.members": 2}))["status"].any()
    with pytest.raises(InputError, match=f"{named}: would share its place"):
        ensemble.fit(study())


@pytest.mark.filterwarnings("ignore:.*far outside the fitted bands")
def test_an_observation_may_have_a_space_in_its_name(tmp_path):
    in_memory = ensemble.fit(small(observation="new cases"), tmp_path / "fit")
    xr.testing.assert_equal(ensemble.open(tmp_path / "fit"), in_memory)
    ensemble.report(ensemble.open(tmp_path / "fit"), tmp_path / "fit.html")
    assert "new cases" in (tmp_path / "fit.html").read_text().lower()


@pytest.mark.parametrize("opener", [ensemble.open, lambda path: xr.open_datatree(path, engine="zarr")])
def test_a_fit_goes_to_netcdf_and_back(original, tmp_path, opener):
    opener(original).to_netcdf(tmp_path / "fit.nc")
    again = xr.open_datatree(tmp_path / "fit.nc").load()
    assert ensemble.summary(again).equals(ensemble.summary(ensemble.open(original)))


def test_attributes_read_as_they_always_have(original, results):
    attrs = ensemble.open(original).attrs
    assert attrs["versions"]["numpy"] == results.attrs["versions"]["numpy"] == np.__version__
    assert list(attrs["fitted"]) == ["r0"] and attrs["converged"] == True and attrs["warnings"] == []  # noqa: E712


def test_any_results_go_to_netcdf(results, tmp_path):
    for name, each in {"stored": results.isel(member=[0, 1]), "solved": ensemble.solve(small())}.items():
        each.to_netcdf(tmp_path / f"{name}.nc")
        with xr.open_dataset(tmp_path / f"{name}.nc") as again:
            assert ensemble.summary(again.load()).equals(ensemble.summary(each))


def test_files_are_synced_through_a_handle_that_may_write(tmp_path, monkeypatch):
    """Windows refuses to sync any other."""
    import fcntl

    modes = []

    def fsync(handle):
        if not os.path.isdir(handle):
            modes.append(fcntl.fcntl(handle, fcntl.F_GETFL) & os.O_ACCMODE)

    monkeypatch.setattr(os, "fsync", fsync)
    ensemble.fit(small(), tmp_path / "fit")
    assert modes and os.O_RDONLY not in modes


@pytest.mark.parametrize("fixture", sorted((ROOT / "tests/fixtures").glob("fit-*.zip")), ids=lambda path: path.stem)
def test_a_fit_of_each_released_format_is_whole(fixture, tmp_path):
    zipfile.ZipFile(fixture).extractall(tmp_path)
    assert command("status", tmp_path / "fit.zarr", "--verify").exit_code == 0
    with warnings.catch_warnings(action="error", category=StudyWarning):
        runs = ensemble.run(tmp_path / "study.toml", draws=tmp_path / "fit.zarr")
    posterior = ensemble.open(tmp_path / "fit.zarr")["posterior"]
    assert sorted(runs["parameters"][0].sel(parameter="r0").values) == sorted(posterior["r0"].values.ravel())


def test_a_checkpoint_of_an_earlier_release_is_resumed(tmp_path):
    zipfile.ZipFile(ROOT / "tests/fixtures/unconverged-fit-3.zip").extractall(tmp_path)
    earlier = ensemble.open(tmp_path)
    study = ensemble.Study(**json.loads(earlier.attrs["study"])).update({"fit.budget": None})
    fit, messages = said(ensemble.fit, study, tmp_path, workers=1)
    assert not earlier.attrs["converged"] and fit.attrs["converged"]
    assert not [message for message in messages if "starts again" in message]


@pytest.mark.parametrize("fixture", sorted(ROOT.glob("tests/fixtures/backtest-*.zip")), ids=lambda path: path.stem)
def test_a_backtest_of_each_released_format_is_whole(fixture, tmp_path):
    zipfile.ZipFile(fixture).extractall(tmp_path)
    assert command("status", tmp_path / "backtest.zarr", "--verify").exit_code == 0
    scores, _ = said(ensemble.scores, ensemble.open(tmp_path / "backtest.zarr"))
    assert len(scores) and (scores["wis"] > 0).all()
