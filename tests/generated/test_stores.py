"""Kill, damage, extend, overwrite and resume each kind of store. What opens is always right, and work is never lost."""

import re
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from unittest import mock

import hypothesis
import pytest
import xarray as xr
from generator import quietly, recipe_of
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from support import command

import ensemble
from ensemble import InputError, RunError
from ensemble.store.storage import Folder

# What each kind's study may be changed by without starting again.
GROWTH = {
    "run": [{"design.members": 130}, {"design.members": 200}],
    "fit": [{"fit.budget": 10**6}, {"fit.budget": 10**7}],
    "backtest": [{"backtest.dates": [13, 20]}, {"backtest.dates": [13, 20, 27], "fit.budget": 10**7}],
}
VARIANTS = {"first": {}, "second": {"initial.incidence": 2100}, "impossible": {"initial.incidence": "-RNOUGHT"}}


class Killed(BaseException):
    pass


@cache
def study_of(kind, variant, size):
    changes = GROWTH[kind][size] | VARIANTS[variant] | {"output.cube": 2, "output.series": ["infections"]}
    return quietly(recipe_of([]).study(with_data=True).update, changes)


@cache
def in_memory(kind, variant, size):
    return quietly(getattr(ensemble, kind), study_of(kind, variant, size), workers=1)


def assert_same(opened, wanted):
    if isinstance(wanted, xr.Dataset):
        xr.testing.assert_equal(opened[list(wanted)].reset_coords(drop=True), wanted.reset_coords(drop=True))
        return
    assert set(opened.children) == set(wanted.children)
    for node in wanted.subtree:
        for name, values in node.data_vars.items():
            xr.testing.assert_equal(opened[node.path][name].variable, values.variable)


class Stores(RuleBasedStateMachine):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        self.path = Path(tempfile.mkdtemp()) / "store.zarr"
        self.holds = set()  # the variants and sizes that the store may be of
        self.is_whole = False
        self.is_damaged = False

    def teardown(self):
        shutil.rmtree(self.path.parent)

    def make(self, variant, size, overwrite=False, writes=None):
        """Work on the store, and die at any write after so many. Return the keys that were written."""
        written = []
        write = Folder.write

        def mortal(folder, key, *parts):
            if len(written) == writes:
                raise Killed
            written.append(key)
            write(folder, key, *parts)

        with mock.patch.object(Folder, "write", mortal), suppress(Killed):
            study = study_of(self.kind, variant, size)
            quietly(getattr(ensemble, self.kind), study, self.path, workers=1, overwrite=overwrite)
            self.holds, self.is_whole = {(variant, size)}, True
            return written
        self.holds, self.is_whole = self.holds | {(variant, size)}, False
        return written

    def files(self):
        return {path: path.read_bytes() for path in sorted(self.path.rglob("*")) if path.is_file()}

    @property
    def is_sound(self):
        return self.is_whole and not self.is_damaged

    @initialize(writes=st.none() | st.integers(0, 40))
    def begin(self, writes):
        self.make("first", 0, writes=writes)

    @precondition(lambda self: not self.is_damaged)
    @rule(size=st.integers(0, 1), writes=st.none() | st.integers(0, 40))
    def resume_or_extend(self, size, writes):
        variant, held = max(self.holds)
        self.make(variant, max(size, held), writes=writes)

    @precondition(lambda self: self.is_sound)
    @rule(share=st.floats(0, 1))
    def overwrite_with_a_kill_and_the_same_command(self, share):
        self.make("second", 1, overwrite=True)
        whole = self.make("first", 1, overwrite=True)
        before = self.make("second", 1, overwrite=True, writes=int(share * len(whole)))
        self.opens_right_or_not_at_all()
        if not self.is_whole:
            after = self.make("second", 1, overwrite=True)
            finished = [key for key in before if re.fullmatch(r"status/c\..*|as_of_[^/]*/zarr.json", key)]
            assert self.is_whole and not set(finished) & set(after)

    @precondition(lambda self: self.is_sound)
    @rule(variant=st.sampled_from(["second", "impossible"]))
    def be_refused(self, variant):
        variant = "first" if (variant, max(self.holds)[1]) in self.holds else variant
        before = self.files()
        with pytest.raises(InputError, match=r"initial\.incidence"):
            self.make(variant, 1, overwrite=variant == "impossible")
        assert self.files() == before

    @precondition(lambda self: self.is_sound)
    @rule(kind=st.sampled_from(list(GROWTH)))
    def refuse_another_kind(self, kind):
        if kind != self.kind:
            before = self.files()
            with pytest.raises(InputError, match=f"holds a {self.kind}|not a {kind}"):
                quietly(getattr(ensemble, kind), study_of(kind, "first", 0), self.path, overwrite=True)
            assert self.files() == before

    @precondition(lambda self: self.is_sound)
    @rule(
        share=st.floats(0, 1, exclude_max=True), of_root=st.booleans(), harm=st.sampled_from(["delete", "cut", "edit"])
    )
    def damage_and_mend(self, share, of_root, harm):
        files = self.files()
        path = self.path / "zarr.json" if of_root else list(files)[int(share * len(files))]
        data = files[path]
        if harm == "delete":
            path.unlink()
        elif harm == "cut":
            path.write_bytes(data[: int(share * len(data))])
        elif of_root:  # still JSON, but without a date that it had, or with another study
            path.write_bytes(
                data.replace(b'"as_of_2024-09-14", ', b"") if self.kind == "backtest" else data.replace(b"1.9", b"2.9")
            )
        elif path.suffix != ".json":
            path.write_bytes(data[:-5] + bytes([data[-5] ^ 1]) + data[-4:])
        self.is_damaged = True
        self.opens_right_or_not_at_all()
        try:
            command("status", self.path, "--verify")
            self.make(*max(self.holds))
        except InputError as error:
            assert "damaged" in str(error)
            path.write_bytes(data)
        self.is_damaged = False

    @invariant()
    def opens_right_or_not_at_all(self):
        try:
            opened = ensemble.open(self.path).load()
        except (InputError, RunError, ValueError) as error:
            assert not self.is_sound and (isinstance(error, InputError | RunError) or "checksum" in str(error))
            return
        failures = []
        for held in self.holds:
            try:
                return assert_same(opened, in_memory(self.kind, *held))
            except AssertionError as failure:
                failures.append(failure)
        raise failures[0]


@pytest.mark.parametrize("kind", GROWTH)
def test_a_store_survives_whatever_happens_to_it(kind, request):
    seeds = request.config.getoption("seeds")
    phases = [hypothesis.Phase.generate]  # to shrink a failure would take many minutes
    settings = hypothesis.settings(
        max_examples=3, stateful_step_count=8, phases=phases, suppress_health_check=list(hypothesis.HealthCheck)
    )
    machine = hypothesis.seed(seeds[0] if seeds else 0)(lambda: Stores(kind))
    run_state_machine_as_test(machine, settings=settings)
