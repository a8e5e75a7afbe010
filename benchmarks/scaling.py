"""More members, more workers, and what one task costs a scheduler."""

import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import inputs
from harness import BIN, show, tsi


def sobol_study(folder, members):
    return inputs.saved(folder, "study", inputs.sobol(), design={"members": members})


@contextmanager
def cluster(folder, workers):
    """A scheduler and single-threaded worker processes, on loopback."""
    from distributed import Client

    file = Path(folder, f"scheduler-{workers}.json")
    common = ["--scheduler-file", file, "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * workers]
    processes = [subprocess.Popen([BIN / "dask", *command, *common], stderr=subprocess.DEVNULL) for command in commands]
    try:
        with Client(scheduler_file=file) as client:
            client.wait_for_workers(workers)
            yield client
    finally:
        for process in processes:
            process.kill()


def seconds_to_run(folder, **where):
    """Of `ensemble.run` on 131,072 members, once the workers have loaded the kernels."""
    import ensemble

    times = []
    for members in (4096, 131_072, 131_072):
        study = ensemble.Study.load(sobol_study(folder, members=members))
        start = time.perf_counter()
        ensemble.run(study, Path(folder, "workers.zarr"), overwrite=True, **where)
        times.append(time.perf_counter() - start)
    return min(times[1:])


def scheduler_seconds_per_task(client, tasks=5000):
    """The scheduler's own processor time, for tasks with our arguments that do nothing."""
    from ensemble.store.layout import versions

    before = client.run_on_scheduler(time.process_time)
    arguments = {"address": "/scratch/run.zarr", "identity": "0" * 16, "expected": versions()}
    client.gather(client.map(lambda task, **_: None, [(0, i, i + 1) for i in range(tasks)], pure=False, **arguments))
    return (client.run_on_scheduler(time.process_time) - before) / tasks


with tempfile.TemporaryDirectory() as folder:
    small, large = (tsi("run", sobol_study(folder, members=n), "-o", f"{folder}/{n}.zarr") for n in (10**5, 10**6))
    chunks = [path.stat().st_size for path in Path(folder, f"{10**6}.zarr").rglob("*") if path.is_file()]
    show("1,000,000 members over 100,000", f"{large.seconds / small.seconds:.1f} ({large.seconds:.0f} s)")
    show("their peak memory", f"{large.gigabytes:.2f} GB against {small.gigabytes:.2f} GB")
    show("files in the larger store", f"{len(chunks)}, {sum(chunks) / 1e6:.0f} MB in all")
    one, two = (seconds_to_run(folder, workers=workers) for workers in (1, 2))
    show("two threads against one", f"{one / two:.2f}")
    with cluster(folder, 1) as client:
        one = seconds_to_run(folder, client=client)
    with cluster(folder, 2) as client:
        show("two processes against one", f"{one / seconds_to_run(folder, client=client):.2f}")
        show("scheduler time per task", f"{1e3 * scheduler_seconds_per_task(client):.2f} ms")
