"""The one way in which a run, a fit or a backtest takes a store: to begin it, to go on in it, or to overwrite it."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ensemble.errors import InputError, listed
from ensemble.store import backtests, fits
from ensemble.store.layout import versions
from ensemble.store.metadata import CURE, MARKER, check_format, study_from
from ensemble.store.sealing import ROOT, damaged_root, digest
from ensemble.store.storage import Storage
from ensemble.study.comparing import differences, essence_of_backtest, essence_of_fit, essence_of_run
from ensemble.study.definition import Definition

ELSEWHERE = "choose another path, or pass --overwrite to discard it"
_OVERWRITING = "zarr.overwriting"  # names the study and the software of an overwrite that has begun and not ended


@dataclass(frozen=True)
class StoreKind:
    """A kind of store."""

    name: str  # which is also its command's
    essence: Callable[[Definition], dict[str, Any]]  # what a study must keep, to go on in one
    has_traces: Callable[[Storage], bool]  # whether files other than the root show that one is there
    vouches_for_study: Callable[[dict[str, Any]], bool]  # whether a root's seal holds for the study in it
    cure: str  # for a damaged root
    mends_root: bool = False  # whether its other files can say which study they are of


RUN = StoreKind(
    "run",
    essence_of_run,
    has_traces=lambda storage: storage.mentions(MARKER, "identity"),
    vouches_for_study=lambda root: True,  # as reading its study checks that
    cure=CURE,
)
FIT = StoreKind("fit", essence_of_fit, fits.has_traces, fits.is_sealed, fits.CURE)
BACKTEST = StoreKind(
    "backtest",
    essence_of_backtest,
    has_traces=lambda storage: any(
        backtests.vintage_attributes(storage, label) for label in backtests.labels_in(storage)
    ),
    vouches_for_study=backtests.vouches_for_study,
    cure=backtests.CURE,
    mends_root=True,
)
_KINDS = (RUN, FIT, BACKTEST)


def _root_of(storage: Storage) -> tuple[StoreKind | None, dict[str, Any] | None]:
    """Return the kind of store at an address, if it is one of ours, and its root, unless that cannot be read."""
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        root = json.loads(storage.read(ROOT) or b"")
        attrs = root["attributes"]
        if isinstance(attrs["study"], str) and type(attrs["format_version"]) is int:
            return {kind.name: kind for kind in _KINDS}[attrs.get("kind", RUN.name)], root
    return next((kind for kind in _KINDS if kind.has_traces(storage)), None), None


def root_attributes(storage: Storage) -> dict[str, Any]:
    """Return the attributes of the run, the fit or the backtest at an address."""
    kind, root = _root_of(storage)
    if kind is None:
        cause = "there is no store here; check the path" if storage.is_vacant() else "is not a tsi-ensemble store"
        raise InputError(f"{storage.name}: {cause}")
    if root is None:
        raise damaged_root(storage.name, kind.cure)
    return root["attributes"]


@dataclass(frozen=True)
class Claim:
    """What a driver has found at an address that it may work in."""

    storage: Storage
    study: Definition
    overwrite: bool  # as the user asked
    earlier: dict[str, Any] | None = None  # the attributes of the store that is there. They are empty if it is damaged.

    @property
    def _intent(self) -> bytes:
        """The digest of the study and the software, by which an interrupted overwrite is known again."""
        return digest(json.dumps([self.study.json, versions()])).encode()

    @cached_property
    def discards(self) -> bool:
        """Whether the store that is there must go. It stays if it is the unfinished work of this very overwrite."""
        if not self.overwrite or self.earlier is None:
            return False
        return self.earlier.get("study") != self.study.json or self.storage.read(_OVERWRITING) != self._intent

    def mark_begun(self) -> None:
        """Record that all in the store is now of this study, so that the same command resumes after a kill."""
        if self.overwrite:
            self.storage.write(_OVERWRITING, self._intent)


def _claim(storage: Storage, kind: StoreKind, study: Definition, overwrite: bool) -> Claim:
    """Return what a folder holds. Refuse all but this kind of store, and another study's unless `overwrite`."""
    if storage.is_vacant():
        return Claim(storage, study, overwrite)
    found, root = _root_of(storage)
    if found is not kind:
        there = f"holds a {found.name}, which" if found else "exists and"
        wanted = "store" if kind is RUN and not found else kind.name
        raise InputError(f"{storage.name}: {there} is not a {wanted}, so it is never overwritten; choose another path")
    if root is not None:
        check_format(root["attributes"], storage.name)
    if root is None or not kind.vouches_for_study(root):
        if kind is RUN or not (overwrite or kind.mends_root):  # a run's root lists what there is to discard
            raise damaged_root(storage.name, kind.cure)
        return Claim(storage, study, overwrite, earlier={})
    if not overwrite:
        stored = study_from(root["attributes"], storage.name)
        if changes := list(differences(kind.essence(stored), kind.essence(study), "")):
            cause = f"holds a {kind.name} of another study, which differs in {listed(changes, 6)}"
            raise InputError(f"{storage.name}: {cause}; {ELSEWHERE}")
    return Claim(storage, study, overwrite, root["attributes"])


@contextmanager
def claimed(
    storage: Storage,
    kind: StoreKind,
    study: Definition,
    overwrite: bool,
    check: Callable[[Claim], object] = lambda _: None,
    has_other_writers: bool = False,
) -> Iterator[Claim]:
    """Lock a folder for a study, once it has passed all the checks, and the driver's own `check`.

    `has_other_writers` says that a scheduler may still have workers who write for an earlier driver.
    """
    check(_claim(storage, kind, study, overwrite))  # before the folder is made
    with storage.locked() as is_alone:
        claim = _claim(storage, kind, study, overwrite)  # again, now that no other driver can change it
        storage.remove_partial_files(is_alone and not has_other_writers)
        yield claim
        if storage.read(_OVERWRITING) is not None:
            storage.remove(_OVERWRITING)
