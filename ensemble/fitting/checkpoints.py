"""A fit on the disk while it is under way. Whatever fit was there stays whole until the new one is."""

import json
import time
from dataclasses import replace
from typing import Any

from ensemble.errors import warn
from ensemble.fitting.sampling.state import State
from ensemble.fitting.saving import from_bytes, to_bytes
from ensemble.store import fits
from ensemble.store.layout import versions
from ensemble.store.sealing import digest, save_checked
from ensemble.store.storage import Storage
from ensemble.study.comparing import essence_of_fit
from ensemble.study.definition import Definition

SAVE_SECONDS = 2
_SAVE_SHARE = 0.05  # the most of the time that saving may take


class Checkpoints:
    """Saves a fit's states now and then. Each checkpoint says which study and which software it is of."""

    def __init__(self, study: Definition, storage: Storage, attrs: dict[str, Any], holds_draws: bool) -> None:
        self._storage, self._attrs = storage, attrs
        essence = essence_of_fit(study)
        self._study_digest = digest(json.dumps(essence))
        essence["fit"] = essence.pop("fit")  # an early checkpoint of a study without [fit] has that section last
        self._known_digests = {self._study_digest, digest(json.dumps(essence))}
        self._software = json.dumps(versions())
        self._needs_root = not holds_draws
        self._next_save = time.monotonic() + SAVE_SECONDS

    def resumed(self, overwrite: bool) -> list[State] | None:
        """Return each part's saved state, if it is of this study. Unless `overwrite`, warn of any that is no use."""
        data, is_damaged = fits.load_checkpoint(self._storage)
        cause = f"its {fits.CHECKPOINT} is damaged" if is_damaged else ""
        if data is not None:
            try:
                study, software, states = from_bytes(data)
            except (KeyError, TypeError, ValueError):
                cause = "it was begun by another version, whose sampler differs"
            else:
                if study in self._known_digests and software == self._software:
                    return states
                if study in self._known_digests and not overwrite:
                    return [replace(state, is_stale=True) for state in states]
                cause = f"its {fits.CHECKPOINT} is of another study"
        if cause and not overwrite:
            warn(f"{self._storage.name}: {cause}, so the fit starts again")
        return None

    def save(self, states: list[State], only_if_due: bool = False) -> None:
        """Save the state of each part of the fit. If `only_if_due`, do so only if the last save was long enough ago."""
        began = time.monotonic()
        if only_if_due and began < self._next_save:
            return
        if self._needs_root:
            fits.begin(self._storage, self._attrs)
            self._needs_root = False
        save_checked(self._storage, fits.CHECKPOINT, to_bytes((self._study_digest, self._software, states)))
        self._next_save = began + max(SAVE_SECONDS, (time.monotonic() - began) / _SAVE_SHARE)
