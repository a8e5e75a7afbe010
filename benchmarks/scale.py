"""Answers from 3 GB of cubes and from ten times as many, in bytes and seconds: python benchmarks/scale.py [FOLDER]

It needs 45 GB of disk. Bytes are those that the processes ask the system for, whether or not they are in its cache.
"""

import logging
import sys
import tempfile
import threading
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import inputs
import psutil
from distributed import Client
from harness import best, show

import ensemble
from ensemble.process import configure

QUANTILES = [0.05, 0.5, 0.95]
MEMBERS = 8192


class Cost(NamedTuple):
    seconds: float
    processor: float
    read: float
    written: float


def cost_of(question):
    """What a question costs this process."""

    def so_far():
        counters = psutil.Process().io_counters()
        return time.perf_counter(), time.process_time(), counters.read_chars, counters.write_chars

    before = so_far()
    question()
    return Cost(*(after - earlier for after, earlier in zip(so_far(), before, strict=True)))


def stored(folder, members, **output):
    study = ensemble.Study(**inputs.sobol() | {"design": {"members": members}, "output": output})
    ensemble.run(study, path := Path(folder, f"{members}.zarr"))
    return path


@contextmanager
def processes(count):
    """Yield a client of so many worker processes, and a list whose entry is the most memory that any has had."""
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with Client(n_workers=count, **options) as client:
        workers = [psutil.Process(pid) for pid in client.run(lambda: psutil.Process().pid).values()]
        peak, stop = [0], threading.Event()

        def watch():
            while not stop.wait(0.05):
                peak[0] = max(peak[0], *(worker.memory_info().rss for worker in workers))

        (watcher := threading.Thread(target=watch)).start()
        try:
            yield client, peak
        finally:
            stop.set()
            watcher.join()


def by_group(results, **workers):
    return lambda: ensemble.cube(results, QUANTILES, by_group=True, **workers)


def of_3_gb(path):
    results = ensemble.open(path)
    cubes = results["density"].nbytes
    ensemble.age_profile(results, 1)  # which imports all that is needed
    questions = {
        "one day's profile": lambda: ensemble.age_profile(results, 90, QUANTILES),
        "quantiles of the cube": lambda: ensemble.cube(results, QUANTILES),
        "quantiles by group": by_group(results),
        "one member's cube": lambda: results["density"].isel(member=700).values,
    }
    for label, question in questions.items():
        cost = cost_of(question)
        moved = f"{cost.read / cubes:.3f} times the cubes read", f"{cost.written / 1e6:.0f} MB written"
        show(label, *moved, f"{cost.seconds:.1f} s", f"{cost.processor:.1f} s of processor")
    entries = list(path.rglob("*"))
    size = sum(entry.stat().st_size for entry in entries)
    of_cubes = len(list((path / "density").rglob("*"))) / cubes
    show("files and folders for each GB", f"{1e9 * len(entries) / size:.0f}, or {1e9 * of_cubes:.0f} of the cubes")


def on_processes(small, large):
    seconds = {}
    for count in (1, 2):
        with processes(count) as (client, _):
            seconds[count] = best(by_group(ensemble.open(small), client=client), 2)
    show(
        "quantiles by group, two worker processes against one",
        f"{seconds[1] / seconds[2]:.2f} times as fast ({seconds[2]:.1f} s)",
    )
    with processes(2) as (client, peak):
        ensemble.age_profile(ensemble.open(small), 1, client=client)
        tenfold = cost_of(by_group(ensemble.open(large), client=client)).seconds
    show("ten times the members", f"{tenfold / seconds[2]:.1f} times the time", f"{peak[0] / 1e9:.2f} GB in a worker")


def opening(folder):
    paths = [stored(folder, members, series=["r_effective"], every=73, cube=False) for members in (1000, 1_000_000)]
    few, many = (best(lambda path=path: ensemble.open(path)) for path in paths)
    show("opening a million members, against a thousand", f"{many - few:.2f} s more ({many:.2f} s)")


if __name__ == "__main__":
    configure()
    warnings.simplefilter("ignore", ensemble.StudyWarning)
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as folder:
        of_3_gb(small := stored(folder, MEMBERS))
        opening(folder)
        on_processes(small, stored(folder, 10 * MEMBERS))
