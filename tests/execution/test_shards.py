"""Sharded stores, against zarr's own reading of them, and with their files damaged."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import command, write_study

import ensemble
from ensemble.store import progress
from ensemble.store.shards import FileFormat, chunk_within
from ensemble.store.storage import Folder

SHARD = "density/c.1.2.0.0.0"


@pytest.fixture
def copy(store, tmp_path):
    return shutil.copytree(store, tmp_path / "run.zarr")


def test_zarr_reads_the_same_numbers_from_the_shards(store, results):
    assert zarr.open_array(store / "density").shards[2] == 2 * zarr.open_array(store / "density").chunks[2]
    xr.testing.assert_equal(xr.open_zarr(store).load(), results.compute())
    assert results["density"][1, 190:60:-7, 33:40].equals(xr.open_zarr(store)["density"].load()[1, 190:60:-7, 33:40])


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6)), min_size=2, max_size=3), st.integers(0, 99))
def test_any_box_is_read_from_a_shard_that_zarr_would_read_too(tmp_path_factory, sides, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("shard")
    shape, chunk_shape = tuple(map(max, sides)), tuple(map(min, sides))
    values, file_format = random.random(shape, np.float32), FileFormat(shape, chunk_shape, "float32", np.nan)
    array = zarr.create_array(
        folder,
        shape=shape,
        dtype="float32",
        chunks=chunk_shape,
        shards=file_format.shape if file_format.is_sharded else None,
        compressors=zarr.codecs.Crc32cCodec(),
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    (folder / (key := "c" + ".0" * len(shape))).write_bytes(b"".join(file_format.encoded(values, [])))
    assert np.array_equal(array[:], values) and (folder / key).stat().st_size == file_format.size
    box = tuple(slice(*sorted(random.choice(length + 1, 2, replace=False).tolist())) for length in shape)
    file_format.read_into(out := np.empty_like(values[box]), Folder(str(folder)), key, box)
    assert np.array_equal(out, values[box])


@pytest.mark.parametrize("members", [10**3, 10**5, 10**6])
def test_all_members_of_one_chunks_entries_fit_in_memory(members):
    _, *entries = chunk_within((256, 181, 16, 30), 4, members)
    assert members * 4 * np.prod(entries) <= 2**28 and entries[0] <= 181 / 40


def test_a_question_reads_what_it_needs_once(results, monkeypatch):
    read, sizes = Folder.read_part, []
    monkeypatch.setattr(Folder, "read_part", lambda *where: (sizes.append(len(data := read(*where))), data)[1])
    stored = results["density"].nbytes * 256 / 200  # since the last shard is filled out
    for ask, share in [(lambda: ensemble.age_profile(results, 9), 0.5), (lambda: ensemble.cube(results, [0.5]), 1)]:
        sizes.clear()
        ask()
        assert sum(sizes) == pytest.approx(share * stored, rel=0.02)


def flipped(data, position):
    return data[:position] + bytes([data[position] ^ 1]) + data[position + 1 :]


DAMAGE = {
    "missing": lambda data: None,
    "empty": lambda data: b"",
    "cut": lambda data: data[:-1],
    "halved": lambda data: data[: len(data) // 2],
    "longer": lambda data: data + b"\0",
    "a bit of a value": lambda data: flipped(data, 1000),
    "a bit of the index": lambda data: flipped(data, len(data) - 10),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_shard_damaged_after_opening_is_named_and_never_read_as_numbers(copy, damage):
    results, data = ensemble.open(copy), DAMAGE[damage]((copy / SHARD).read_bytes())
    (copy / SHARD).unlink() if data is None else (copy / SHARD).write_bytes(data)
    for ask in (lambda: ensemble.age_profile(results, 9), lambda: results["density"][1, 130].values):
        with pytest.raises(ensemble.RunError, match=f"{SHARD} is missing or damaged; run tsi status --verify"):
            ask()
    assert np.isfinite(results["density"][0]).all()


def test_a_large_store_opens_without_looking_at_its_files_and_is_still_checked(store, copy, monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "_MOST_LISTED", 10)
    (copy / SHARD).unlink()
    assert ensemble.summary(ensemble.open(copy)).equals(ensemble.summary(ensemble.open(store)))
    with pytest.raises(ensemble.RunError, match=SHARD):
        ensemble.cube(ensemble.open(copy))
    assert SHARD in command("status", copy, "--verify", "--workers", 2).stderr
    with pytest.raises(ensemble.InputError, match="incomplete"):
        ensemble.open(copy)
    ensemble.run(write_study(tmp_path), copy)
    assert (copy / SHARD).read_bytes() == (store / SHARD).read_bytes()


def test_a_record_of_completion_that_is_damaged_or_outgrown_is_not_believed(copy, monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "_MOST_LISTED", 10)
    record = (path := copy / "status/receipts/all").read_bytes()
    ensemble.run(write_study(tmp_path, ("= 200", "= 300")), copy)
    (copy / "status/c.0.4").unlink()
    for stale in (record, flipped(path.read_bytes(), 20), b""):
        path.write_bytes(stale)
        with pytest.raises(ensemble.InputError, match="incomplete"):
            ensemble.open(copy)


def test_a_foreign_codec_inside_a_shard_is_refused(copy):
    for path in (copy / "zarr.json", copy / "density/zarr.json"):
        head, sharding, tail = json.dumps(json.loads(path.read_text())).partition("sharding_indexed")
        path.write_text(head + sharding + tail.replace('"crc32c"', '"numcodecs.pickle"', 1))
    with pytest.raises(ensemble.InputError, match=r"codec|damaged"):
        ensemble.open(copy)
