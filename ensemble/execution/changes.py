"""Whether a study may go on in a store that a smaller form of itself, or other software, began."""

from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, listed
from ensemble.execution.task import solved_again
from ensemble.status import Status
from ensemble.store.claims import ELSEWHERE
from ensemble.store.layout import Layout, RunTask, first_draws, versions
from ensemble.store.progress import Progress
from ensemble.store.store import Store
from ensemble.study import catalogue
from ensemble.study.definition import Definition
from ensemble.study.draws.designs import EXTENDABLE
from ensemble.study.values.walking import plain

_REPLAYED = 4  # members of each scenario


class _Size(NamedTuple):
    draws: int
    replicates: int

    @classmethod
    def of(cls, study: Definition) -> "_Size":
        return cls(study.sampler.size, study.sampler.replicates.count)


def continued(layout: Layout, study: Definition, name: str) -> Layout:
    """Return the layout of the store `name`, extended if the study has more members. Refuse fewer, or other draws."""
    design = study.spec.design
    stored, wanted = _Size.of(layout.study), _Size.of(study)
    keys = f"design.{design.size_key}"
    if study.spec.noise:
        keys += " with noise.replicates"
    sizes = f"holds {layout.study.members:,} members, and {keys} now gives {study.members:,}"
    if wanted.draws < stored.draws or wanted.replicates < stored.replicates:
        raise InputError(f"{name}: {sizes}; a store cannot shrink, so {ELSEWHERE}")
    if wanted.draws > stored.draws and design.method not in EXTENDABLE:
        cause = f"{design.method} cannot be extended ({listed(EXTENDABLE)} can)"
        raise InputError(f"{name}: {sizes}; {cause}, so {ELSEWHERE}")
    if not np.allclose(first_draws(study), layout.first_draws, rtol=1e-9, atol=0):
        raise InputError(f"{name}: this NumPy or SciPy draws other members than those stored; use the store's versions")
    if wanted == stored:
        return layout
    if noise := layout.study.spec.noise:
        earlier = [*(noise.earlier or ()), tuple(stored)]
        study = study.replace(noise=plain(study.spec.noise) | {"earlier": earlier})
    return layout.with_study(study)


def check_upgrade(store: Store, progress: Progress) -> str | None:
    """Replay some members before other software adds to a store. Refuse if they differ, or return a warning."""
    layout, receipts = store.layout, progress.receipts
    if not receipts:
        return None
    writers = [*(receipt.versions for receipt in receipts.values()), layout.versions]
    earlier = next((writer for writer in writers if writer != versions()), None)
    if not earlier:
        return None
    foreign = [task for task, receipt in receipts.items() if receipt.versions != versions()] or list(receipts)
    representatives = set(layout.study.spec.representatives)
    foreign = [task for task in foreign if layout.study.scenarios[task.scenario] in representatives] or foreign[:1]
    first_tasks = {task.scenario: task for task in reversed(foreign)}
    last_tasks = {task.scenario: task for task in foreign}
    error = max(_replay_error(store, task) for task in {*last_tasks.values(), *first_tasks.values()})
    changed = [
        f"{name} {earlier.get(name)} (now {now})" for name, now in versions().items() if earlier.get(name) != now
    ]
    written = f"{store.storage.name}: was begun with {listed(changed)}"
    if not error <= layout.study.spec.solver.tolerance:
        cure = "finish it with those versions, or run it again with --overwrite or at another path"
        kept = "its finished members can still be read, with --allow-incomplete"
        raise InputError(f"{written}, whose members differ from this version's by {error:.1e}; {cure}; {kept}")
    return f"{written}; replayed members agree to {error:.0e}, so the run goes on, and records who wrote which"


def _replay_error(store: Store, task: RunTask) -> float:
    """Return the largest relative difference of a task's first members, solved again, from the stored ones."""
    spec = store.layout.study.spec
    replayed = task._replace(stop=min(task.start + _REPLAYED, task.stop))
    members = slice(replayed.start, replayed.stop)
    comparable = {*catalogue.group_series(spec), *catalogue.reproduction_numbers(spec)}
    series = [name for name in catalogue.kept_series(spec) if name in comparable]
    again = solved_again(store.layout, replayed, series)
    stored = {name: store.read(name, task.scenario, members) for name in [*series, "summary", "status"]}
    solved = stored.pop("status") == Status.SOLVED
    if np.any(again.status[solved] != Status.SOLVED):
        return np.inf
    pairs = [(again.arrays[name], stored[name]) for name in series]
    metrics = catalogue.metrics(spec).values()
    totals_and_peaks = [i for i, kind in enumerate(metrics) if kind.is_built_in and kind.take in ("total", "peak")]
    pairs += [(again.arrays["summary"][:, i], stored["summary"][:, i]) for i in totals_and_peaks]
    worst = 0.0
    for new, old in ((new[solved], old[solved]) for new, old in pairs):
        within = tuple(range(1, new.ndim))
        worst = np.max(abs(new - old).max(within) / np.maximum(abs(old).max(within), 1e-9), initial=worst)
    return float(worst)
