"""The parts of a store and of its drivers, each by itself."""

import signal
from collections import Counter

import numpy as np
import pytest
from support import simple, uniform

from ensemble import InputError
from ensemble.execution.changes import continued
from ensemble.execution.clusters import ClusterFile
from ensemble.execution.interrupts import Interrupts
from ensemble.model.accuracy.pilot import pilot_of
from ensemble.store.layout import Layout
from ensemble.store.metadata import damaged_metadata, files_of, layout_from
from ensemble.store.progress import progress_of
from ensemble.store.sealing import checked, checksum
from ensemble.store.storage import Folder
from ensemble.store.store import Delivery, Store
from ensemble.study.comparing import differences
from ensemble.study.study import definition_of


def study_of(members, **sections):
    study = simple(
        parameters={"seed": uniform(10, 90)},
        initial={"incidence": "seed"},
        design={"method": "random", "members": members},
        solver={"step": 1},
        **sections,
    )
    return definition_of(study)


def layout_of(study):
    return Layout.new(study, pilot_of(study).plan)


@pytest.fixture
def empty_store(tmp_path):
    store = Store(Folder(str(tmp_path)), layout_of(study_of(150, output={"cube": 3})))
    store.write_metadata(root=True)
    return store


def test_the_checksum_is_the_standards_crc32c():
    assert checksum(b"123456789") == (0xE3069283).to_bytes(4, "little")  # the published check value
    assert checked(b"123456789" + checksum(b"123456789")) == "839206e3"
    assert checked(b"123456780" + checksum(b"123456789")) is None


@pytest.mark.parametrize("members, cube", [(1, True), (64, False), (65, 3), (150, 70), (5000, True)])
def test_tasks_cover_every_member_once_and_share_no_chunk(members, cube):
    layout = layout_of(study_of(members, output={"cube": cube}))
    tasks = layout.tasks()
    assert [member for task in tasks for member in range(task.start, task.stop)] == list(range(members))
    writers = Counter(key for task in tasks for key in layout.files(task))
    assert set(writers.values()) == {1}
    with_cubes = range(members if cube is True else int(cube))
    cube_keys = {key for key in writers if key.startswith("density/")}
    assert cube_keys == {layout.key("density", 0, member) for member in with_cubes}


def test_a_layout_comes_back_from_its_attributes(empty_store):
    layout = empty_store.layout
    assert layout_from(layout.attributes(), "store").attributes() == layout.attributes()
    with pytest.raises(InputError, match="damaged"):
        layout_from(layout.attributes() | {"step": 0.5}, "store")


def test_changed_metadata_is_named(empty_store):
    storage, files = empty_store.storage, files_of(empty_store.layout)
    assert damaged_metadata(storage, files) == []
    storage.write("summary/zarr.json", files["summary/zarr.json"].replace(b"float64", b"float32"))
    assert damaged_metadata(storage, files) == ["summary/zarr.json"]
    storage.write("zarr.json", files["zarr.json"].replace(b'"int8"', b'"int32"'))
    assert damaged_metadata(storage, files) == ["zarr.json", "summary/zarr.json"]


def test_a_task_is_done_only_while_it_is_committed_and_has_its_chunks(empty_store):
    layout = empty_store.layout
    *others, last = layout.tasks()
    size = last.stop - last.start
    delivery = Delivery(empty_store, last)
    for name in layout.variables.keys() - {"status", "density"}:
        delivery.write(name, np.full((size, *layout.shape(name)[2:]), 7, layout.variables[name].dtype))
    assert progress_of(empty_store).pending == [*others, last]

    delivery.commit(np.r_[2, np.zeros(size - 1)].astype(np.int8), regrown=[])
    progress = progress_of(empty_store, verify=True)
    assert (progress.pending, progress.missing, progress.failed) == (others, last.start, 1)
    assert np.all(empty_store.read("summary", 0, slice(last.start, None)) == 7)

    key = layout.key("summary", 0, last.start)
    empty_store.storage.remove(key)
    assert progress_of(empty_store).lost == {key: last}


def test_differences_name_each_key_and_how_it_changed():
    old = {"time": {"days": 70, "start": "2021"}, "groups": {"a": 1, "b": 2}, "sizes": [1], "title": "same"}
    new = {"time": {"days": 80}, "groups": {"b": 2, "a": 1}, "sizes": [2], "title": "same", "noise": {}}
    assert list(differences(old, new, "")) == [
        "time.days (from 70 to 80)",
        "time.start (removed)",
        "groups (their order)",
        "sizes",
        "noise (added)",
    ]


def test_a_layout_grows_but_never_shrinks():
    layout = layout_of(study_of(100))
    assert continued(layout, study_of(100), "store") is layout
    grown = continued(layout, study_of(101), "store")
    assert (grown.study.members, grown.batch, grown.origin) == (101, layout.batch, layout.origin)
    assert grown.identity != layout.identity
    with pytest.raises(InputError, match="cannot shrink"):
        continued(layout, study_of(99), "store")


def test_a_held_interrupt_is_raised_afterwards_and_only_once():
    interrupts = Interrupts()
    steps = []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with interrupts.handling():
            with pytest.raises(KeyboardInterrupt), interrupts.held():
                signal.raise_signal(signal.SIGINT)
                steps.append("submitted")
            signal.raise_signal(signal.SIGINT)
            steps.append("cancelled")
    finally:
        signal.signal(signal.SIGINT, before)
    assert steps == ["submitted", "cancelled"]


def test_grid_engine_is_asked_for_its_cores_and_for_memory_per_core():
    job = {"kind": "sge", "cores": 4, "memory": "8GiB"}
    assert ClusterFile(**job).job_options()["job_extra_directives"] == ["-pe smp 4", "-l mem_free=2048M"]
    given = ["-pe mpi 4", "-l mem_free=1G"]
    assert ClusterFile(**job, directives=given).job_options()["job_extra_directives"] == given
